"""A V4L2 node as a source: probing it, its inputs and crop, and one run of its buffer queue."""
