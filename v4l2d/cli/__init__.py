"""`v4l2dctl`, written on the public client."""
