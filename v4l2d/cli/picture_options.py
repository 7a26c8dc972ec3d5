"""What `capture` and `snapshot` share: their options, and where their bytes go."""

import sys
from argparse import Namespace
from typing import Any

from v4l2d import errors

STANDARD_OUTPUT = "-"


def picture_options(options: Namespace) -> dict[str, Any]:
    if options.size and (options.width or options.height):
        raise errors.InvalidArgument("Give either --size, or --width and --height.")
    width, height = options.size or (options.width, options.height)
    passed = {name: getattr(options, name) for name in ("format", "fps", "exact", "flip", "rotate", "io")}
    return {**passed, "width": width, "height": height}


def check_standard_output(options: Namespace) -> None:
    if sys.stdout.isatty():
        raise errors.InvalidArgument("Pictures are not written to a terminal. Give -o FILE, or pipe them to a program.")
    if options.json:
        raise errors.InvalidArgument("Standard output cannot take both the pictures and --json. Give -o FILE.")
