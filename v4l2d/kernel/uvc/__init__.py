"""The USB Video Class, and what uvcvideo makes of it. The simulator plays it, and `v4l2dctl profile` reverses it."""
