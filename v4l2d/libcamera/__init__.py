"""The helper process that drives a camera through libcamera. It needs only the standard library and the bindings."""
