"""`python -m v4l2d.cli` is `v4l2dctl`, for a unit that knows only the interpreter's path."""

import sys

from .main import main

if __name__ == "__main__":
    sys.exit(main())
