"""Cameras that a helper process drives through libcamera. The daemon never loads that library."""
