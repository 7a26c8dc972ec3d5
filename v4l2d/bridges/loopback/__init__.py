"""Shared cameras as v4l2loopback devices, for programs that insist on a character device."""
