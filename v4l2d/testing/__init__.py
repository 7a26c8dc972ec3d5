"""Simulated cameras for the tests of a camera program. docs/testing.md is the manual."""

from typing import TYPE_CHECKING

__all__ = ["Cameras"]

if TYPE_CHECKING:
    from .cameras import Cameras
else:

    def __getattr__(name: str) -> object:
        """pytest imports this package in every run, also in those that need no camera."""
        if name != "Cameras":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from .cameras import Cameras

        return Cameras
