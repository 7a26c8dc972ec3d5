"""`v4l2dctl feed`: reading a video or a picture, fitting it to a camera, and keeping its pace."""
