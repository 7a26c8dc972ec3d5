"""Decoding and rendering, with FFmpeg and libjpeg-turbo. Importing a module of this package may load PyAV."""
