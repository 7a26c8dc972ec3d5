"""The kernel's V4L2 and media interfaces: layouts, calls and typed results."""
