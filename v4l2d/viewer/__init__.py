"""`v4l2dctl view`: a Qt window, written on the public client."""
