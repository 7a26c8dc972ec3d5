"""Decoding and rendering, with FFmpeg, libturbojpeg and libyuv. Importing a module of this package may load PyAV."""
