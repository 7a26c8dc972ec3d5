"""`v4l2dctl snapshot`"""

import itertools
import sys
import time
from argparse import Namespace
from contextlib import closing
from pathlib import Path

from v4l2d import errors
from v4l2d.client.objects import request_snapshot
from v4l2d.common import names

from .output import report
from .picture_options import STANDARD_OUTPUT, check_standard_output, picture_options, warn_of_mismatch
from .selection import chosen_device, chosen_node
from .writers import RawWriter

_TYPES = {".png": "png", ".jpg": "jpeg", ".jpeg": "jpeg", "": "jpeg"}


def snapshot(options: Namespace) -> None:
    if options.output == STANDARD_OUTPUT:
        check_standard_output(options)
    suffix = Path(options.output or "").suffix
    kind = options.type or _TYPES.get(suffix.lower())
    if kind is None:
        raise errors.InvalidArgument(f"A snapshot cannot be a {suffix} file. Name it .jpg or .png, or give --type.")
    wanted = picture_options(options)
    device = chosen_device(options)
    node = chosen_node(options, device, names.VIDEO_CAPTURE)
    picture, taken = request_snapshot(node, wanted | {"type": kind})
    warn_of_mismatch(wanted, node, taken["width"], taken["height"])
    if options.output == STANDARD_OUTPUT:
        sys.stdout.buffer.write(picture)
        return
    path = Path(options.output) if options.output else _new_name(".png" if kind.lower() == "png" else ".jpg")
    with closing(RawWriter(str(path.absolute()))) as writer:
        writer.write_bytes(picture)
    report(options, {"id": device.id, "file": str(path), "bytes": len(picture)}, f"Saved {path}")


def _new_name(suffix: str) -> Path:
    stem = time.strftime("snapshot-%Y%m%d-%H%M%S")
    paths = (Path(f"{stem}{f'-{number}' if number else ''}{suffix}") for number in itertools.count())
    return next(path for path in paths if not path.exists())
