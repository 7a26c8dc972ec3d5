"""`v4l2d install` and `v4l2d uninstall`."""

from .steps import install, uninstall

__all__ = ["install", "uninstall"]
