"""A tester's own pictures, from files and arrays."""

import os
from contextlib import closing
from pathlib import Path
from typing import Any

from v4l2d import errors
from v4l2d.client.raw_frames import as_buffer
from v4l2d.common import usual
from v4l2d.simulator.slideshow import Slide, packed_planes

_WANTED = "A picture is the path of an image file, or an array of uint8 shaped (height, width, 3) or (height, width)"


def read_slides(pictures: object) -> list[Slide]:
    """Of one picture, or of a list."""
    if not isinstance(pictures, list | tuple):
        pictures = [pictures]
    if not pictures:
        raise errors.InvalidArgument("The list of pictures is empty. Give at least one.")
    return [_from_file(each) if isinstance(each, str | os.PathLike) else _from_array(each) for each in pictures]


def _from_file(path: str | os.PathLike[str]) -> Slide:
    from v4l2d.cli.playback.media import Media  # These two load PyAV.
    from v4l2d.video.fitting import upright_rgb

    with closing(Media(str(Path(path).absolute()), usual.FPS)) as media:
        frame = upright_rgb(media.first_frames[0])
    return Slide(frame.width, frame.height, packed_planes(frame, "RGB3"))


def _from_array(picture: Any) -> Slide:
    try:
        view = memoryview(picture := as_buffer(picture))
    except (TypeError, ValueError):
        raise errors.InvalidArgument(f"{_WANTED}, not {type(picture).__name__}.") from None
    shape = view.shape or ()
    if view.format != "B" or len(shape) < 2 or shape[2:] not in ((), (3,)) or 0 in shape:
        kind = getattr(picture, "dtype", type(picture).__name__)
        raise errors.InvalidArgument(f"{_WANTED}, not {kind} shaped {shape}.")
    if shape[2:]:
        return Slide(shape[1], shape[0], view.tobytes())
    rgb = bytearray(3 * view.nbytes)
    rgb[0::3] = rgb[1::3] = rgb[2::3] = view.tobytes()
    return Slide(shape[1], shape[0], bytes(rgb))
