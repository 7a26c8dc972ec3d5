"""Sources whose frames come from another process, by the source protocol: virtual cameras and libcamera."""
