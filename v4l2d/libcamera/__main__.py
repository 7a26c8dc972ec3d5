"""Moves to the system's Python, for which the distribution builds the bindings. It runs this file as a script."""

import importlib.util
import os
import sys
from pathlib import Path

_PYTHON_VARIABLE = "V4L2D_LIBCAMERA_PYTHON"


def _load_own_package() -> None:
    """By its path: the rest of the daemon's environment may be built for another Python."""
    spec = importlib.util.spec_from_file_location("v4l2d", Path(__file__).parent.parent / "__init__.py")
    assert spec and spec.loader
    sys.modules["v4l2d"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules["v4l2d"])


if __package__:
    python = os.environ.get(_PYTHON_VARIABLE) or "/usr/bin/python3"
    try:
        os.execvp(python, [python, "-I", __file__])
    except OSError as error:
        if os.environ.get(_PYTHON_VARIABLE):
            sys.exit(f"{_PYTHON_VARIABLE} names {python}, which cannot be run: {error.strerror}.")
else:
    _load_own_package()

from v4l2d.libcamera.service import main  # noqa: E402

main()
