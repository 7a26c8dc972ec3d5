"""The V4L2 output file of each virtual camera, for unchanged producers."""
