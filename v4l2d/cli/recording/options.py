"""What the flags of `capture` and `snapshot`, and the name of their file, ask for together."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from v4l2d import errors
from v4l2d.cli.files import STANDARD_OUTPUT
from v4l2d.cli.output import warn
from v4l2d.client.grant import is_same_rate
from v4l2d.client.objects import Features
from v4l2d.common.protocol import LONGEST_QUEUE
from v4l2d.common.text import quoted

from .writers import CONTAINERS, IMAGE_TYPES, MOVIES

_JPEG_NAMES = ("mjpg", "mjpeg", "jpeg")
_COPIED = ("H264", "HEVC", "MJPG", "JPEG")  # The smallest first.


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


def _suffix(options: Namespace) -> str:
    return Path(options.output).suffix.lower()


def _wants_pictures(options: Namespace) -> bool:
    """With `--format mjpeg` and a plain name, a .jpg file takes all the frames as they come."""
    is_stream = (options.format or "").lower() in _JPEG_NAMES and "%" not in options.output
    return _suffix(options) == ".png" or (_suffix(options) in IMAGE_TYPES and not is_stream)


def wants_one_picture(options: Namespace) -> bool:
    return _wants_pictures(options) and options.frames in (None, 1) and not options.seconds


def wants_jpeg_series(options: Namespace) -> bool:
    return _wants_pictures(options) and not wants_one_picture(options)


def check_combination(options: Namespace) -> None:
    suffix, is_series = _suffix(options), wants_jpeg_series(options)
    if options.output == STANDARD_OUTPUT:
        check_standard_output(options)
    if options.transport == "pipe" and (suffix in CONTAINERS or options.segment or is_series):
        problem = "A pipe has no timestamps, which a video file or a series needs. Leave --transport out."
    elif options.segment and (options.output == STANDARD_OUTPUT or suffix in IMAGE_TYPES):
        problem = "--segment needs a video file, such as -o clip.mkv. For pictures, use `snapshot --interval`."
    elif is_series and suffix == ".png":
        problem = "A .png file takes one frame. Name it .jpg for a file for each frame, or use `snapshot --interval`."
    elif options.quality and not (wants_one_picture(options) or (suffix in MOVIES and not options.copy)):
        problem = "--quality is for one picture, or for a .mkv or .mp4 file without --copy. Leave it out."
    elif options.copy and (suffix == ".y4m" or wants_one_picture(options)):
        problem = "--copy needs a .mkv or .mp4 file, or a raw one such as .h264 or .mjpeg."
    elif options.copy and (options.flip or options.rotate or options.exact):
        problem = "--copy leaves the frames as they are. Leave out --copy, or --flip, --rotate and --exact."
    else:
        return
    raise errors.InvalidArgument(problem)


def capture_options(options: Namespace) -> dict[str, Any]:
    """The options of `Capture`."""
    return picture_options(options) | {
        "format": "mjpeg" if wants_jpeg_series(options) else options.format,
        "frames": options.frames,
        "reconnect": options.reconnect,
        "native": options.native or options.copy,
        "encoding": options.encoding,
        "range": options.range,
        "queue": LONGEST_QUEUE if options.queue is None else options.queue,
        "transport": options.transport or "shared",
    }


def copied_format(node: Features, wanted: dict[str, Any]) -> str:
    """The smallest of the camera's compressed formats that has the size."""
    own = {entry["format"]: entry["sizes"] for entry in node.formats()}
    if not (candidates := [fourcc for fourcc in _COPIED if fourcc in own]):
        raise errors.NotSupported(f"{node} sends neither H.264 nor MJPEG. Leave out --copy.")
    if named := wanted["format"]:
        if (fourcc := node.try_format(format=named).format) not in candidates:
            raise errors.InvalidArgument(f"--copy takes {' or '.join(candidates)} from {node}, not {quoted(named)}.")
        return fourcc
    sides = {(side, wanted[side]) for side in ("width", "height") if wanted[side]}
    has_size = (name for name in candidates for size in own[name] if all(size.get(key) == n for key, n in sides))
    return next(has_size, candidates[0])
