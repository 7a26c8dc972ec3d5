"""`v4l2d install` and `v4l2d uninstall`."""
