"""The three ways to get frames from a driver: user pointers, mmap and read()."""
