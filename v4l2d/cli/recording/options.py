"""What `capture` and `snapshot` share: their options, and where their bytes go."""

import sys
from argparse import Namespace
from typing import Any

from v4l2d import errors
from v4l2d.cli.output import warn
from v4l2d.client.grant import is_same_rate


def picture_options(options: Namespace) -> dict[str, Any]:
    if options.size and (options.width or options.height):
        raise errors.InvalidArgument("Give either --size, or --width and --height.")
    width, height = options.size or (options.width, options.height)
    passed = {name: getattr(options, name) for name in ("format", "fps", "exact", "flip", "rotate", "io")}
    return {**passed, "width": width, "height": height}


def warn_of_mismatch(wanted: dict[str, Any], camera: object, width: int, height: int, fps: float = 0.0) -> None:
    """Say so if the size or the rate is not the one asked for. A rate of 0 is not known."""
    asked, got = [], []
    is_other_size = (wanted["width"] or width, wanted["height"] or height) != (width, height)
    if is_other_size:
        sides = {side: wanted[side] for side in ("width", "height") if wanted[side]}
        asked.append(("{width}x{height}" if len(sides) == 2 else "a {} of {}").format(*sides, *sides.values(), **sides))
        got.append(f"{width}x{height}")
    if fps and wanted["fps"] and not is_same_rate(fps, wanted["fps"]):
        asked.append(f"{wanted['fps']:g} fps")
        got.append(f"{fps:g} fps")
    if asked:
        may_convert = not (wanted["exact"] or wanted.get("native") or wanted.get("transport") == "dmabuf")
        exact = "--exact scales to that size; " if is_other_size else "--exact skips frames to that rate; "
        is_exact_a_way = may_convert and (is_other_size or fps > wanted["fps"])
        way_out = exact * is_exact_a_way + "`v4l2dctl formats` lists the camera's modes."
        warn(f"{camera} gives {' at '.join(got)}, not {' at '.join(asked)}. {way_out}")


def check_standard_output(options: Namespace) -> None:
    if sys.stdout.isatty():
        raise errors.InvalidArgument("Pictures are not written to a terminal. Give -o FILE, or pipe them to a program.")
    if options.json:
        raise errors.InvalidArgument("Standard output cannot take both the pictures and --json. Give -o FILE.")
