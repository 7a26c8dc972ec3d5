"""The files that ship beside the code."""

from pathlib import Path

DEBIAN_ENVIRONMENT = Path("/usr/lib/v4l2d")  # The virtual environment of the Debian package.
_PACKAGE = Path(__file__).parents[1]


def data_directory(name: str) -> Path:
    """A wheel carries the top-level directories inside the package. A checkout has them next to it."""
    packaged = _PACKAGE / "data"
    return (packaged if packaged.is_dir() else _PACKAGE.parent) / name
