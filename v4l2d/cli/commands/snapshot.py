"""`v4l2dctl snapshot`, and the flags for a picture, which `capture` has too."""

import itertools
import math
import os
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from v4l2d import client, errors
from v4l2d.cli.files import STANDARD_OUTPUT, replace_file
from v4l2d.cli.output import print_json, say, warn
from v4l2d.cli.recording.names import FileNames
from v4l2d.cli.recording.progress import TICK, Interruption
from v4l2d.cli.recording.retention import Retention
from v4l2d.cli.recording.stamps import iso, stamped, wall_time
from v4l2d.cli.selection import chosen_device, chosen_node
from v4l2d.client.connection import one_connection
from v4l2d.client.grant import is_same_rate
from v4l2d.client.objects import Features, request_snapshot
from v4l2d.client.options import wait_for
from v4l2d.common import names

IMAGE_TYPES = {".png": "png", ".jpg": "jpeg", ".jpeg": "jpeg"}
_SHORTEST_PAUSE = 10.0  # Between closer pictures the camera stays on, since it needs time to find its exposure.
_T = TypeVar("_T")


class Album:
    """Where the pictures of one command go."""

    def __init__(self, pattern: str, is_series: bool, options: Namespace) -> None:
        self._names = FileNames(pattern, is_series and pattern != STANDARD_OUTPUT)
        self._retention = Retention(self._names, options)
        self._latest = Path(options.latest) if options.latest else None
        self._last_problem = ""
        self._names.resume(self._retention.is_on)

    def save(self, picture: bytes) -> dict[str, Any]:
        """Returns the facts for `--json`."""
        taken = wall_time(time.monotonic_ns())
        if self._names.last == STANDARD_OUTPUT:
            sys.stdout.buffer.write(picture)
        else:
            self._retention.prune()  # First, since the disk may be full.
            self._names.save(picture := stamped(picture, taken), taken.timestamp())
            self._retention.prune(Path(self._names.last))
        if self._latest:
            self._replace_latest(self._latest, picture)
        return {"file": self._names.last, "bytes": len(picture), "start": iso(taken)}

    def _replace_latest(self, path: Path, picture: bytes) -> None:
        """The series matters more, so a failure is only a warning."""
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            replace_file(path, picture)
        except OSError as error:
            if error.strerror != self._last_problem:
                self._last_problem = error.strerror or ""
                warn(f"Cannot write {path}: {error.strerror}.")


def snapshot(options: Namespace) -> None:
    if options.output == STANDARD_OUTPUT:
        check_standard_output(options)
    suffix = Path(options.output or "").suffix
    kind = options.type or (IMAGE_TYPES.get(suffix.lower()) if suffix else "jpeg")
    if kind is None:
        raise errors.InvalidArgument(f"A snapshot cannot be a {suffix} file. Name it .jpg or .png, or give --type.")
    if options.count == 0:
        raise errors.InvalidArgument("--count takes a number from 1 up.")
    if (options.seconds or (options.count or 0) > 1) and not options.interval:
        raise errors.InvalidArgument("Several pictures need --interval, such as --interval 10s.")
    check_latest(options, kind.lower().replace("jpg", "jpeg"))
    wanted = picture_options(options) | {"type": kind, "quality": options.quality}
    pattern = options.output or "snapshot-%Y%m%d-%H%M%S" + (".png" if kind.lower() == "png" else ".jpg")
    album = Album(pattern, bool(options.interval or not options.output), options)
    with ExitStack() as stack:

        def first_picture(node: Features) -> bytes:
            with ExitStack() as on_failure:
                if options.interval and options.interval < _SHORTEST_PAUSE:
                    mode: dict[str, Any] = {key: wanted[key] for key in ("width", "height", "fps", "io")}
                    on_failure.enter_context(node.capture(**mode, queue=1, reconnect=True))
                picture = take_picture(node, wanted)[0]
                stack.push(on_failure.pop_all())
            return picture

        device, node, picture = start(first_picture, options)
        save = partial(_save, device.id, album, options)
        if options.interval:
            _take_series(node, wanted, picture, save, options)
        else:
            save(picture)


def start(request: Callable[[Features], _T], options: Namespace) -> tuple[client.Device, Features, _T]:
    """Find the camera and make the first request. With `--wait`, go on trying while it is absent or busy."""

    def attempt() -> tuple[client.Device, Features, _T]:
        with one_connection():
            device = chosen_device(options)
            node = chosen_node(options, device, names.VIDEO_CAPTURE)
            return device, node, request(node)

    return wait_for(attempt, options.wait)


def check_latest(options: Namespace, kind: str) -> None:
    if not options.latest:
        return
    if IMAGE_TYPES.get(Path(options.latest).suffix.lower()) != kind:
        suffix = ".png" if kind == "png" else ".jpg"
        raise errors.InvalidArgument(f"--latest writes a {suffix} file here. Name it like latest{suffix}.")
    if os.path.realpath(options.latest) == os.path.realpath(options.output or "-"):
        raise errors.InvalidArgument("--latest would replace the file of -o. Give it another name.")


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


def take_picture(node: Features, wanted: dict[str, Any]) -> tuple[bytes, dict[str, Any]]:
    picture, taken = request_snapshot(node, wanted)
    warn_of_mismatch(wanted, node, taken["width"], taken["height"])
    return picture, taken


def _take_series(
    node: Features, wanted: dict[str, Any], picture: bytes, save: Callable[[bytes], None], options: Namespace
) -> None:
    """Each picture is due a whole number of intervals after the first. After the first, one that fails is skipped."""
    interruption, began, interval = Interruption(), time.monotonic(), options.interval
    beat, last_error = 0, ""
    for count in itertools.count(1):
        save(picture)
        picture = b""
        while not picture:
            beat = max(beat + 1, math.ceil((time.monotonic() - began) / interval))
            if count == options.count or beat * interval >= (options.seconds or math.inf):
                return
            while not interruption.happened and (left := began + beat * interval - time.monotonic()) > 0:
                time.sleep(min(left, TICK))
            if interruption.happened:
                return
            try:
                picture, last_error = request_snapshot(node, wanted)[0], ""
            except errors.Error as error:
                if str(error) != last_error:
                    last_error = str(error)
                    with suppress(OSError):
                        warn(f"A picture is skipped. {error}")


def _save(device_id: str, album: Album, options: Namespace, picture: bytes) -> None:
    saved = album.save(picture)
    if options.json:
        print_json({"id": device_id, **saved}, one_line=bool(options.interval))
    elif options.output != STANDARD_OUTPUT:
        say(f"Saved {saved['file']}")
    sys.stdout.flush()
