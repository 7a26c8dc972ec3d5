"""Pixel formats, the framing of compressed video, and conversion."""
