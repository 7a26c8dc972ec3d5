"""A tester's own pictures, from files and arrays."""

import os
from typing import Any

from v4l2d import errors
from v4l2d.common.text import printable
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
    import av

    try:
        # As an open file, so that FFmpeg takes no name for a URL or a pattern.
        with open(path, "rb") as file, av.open(file, "r") as container:  # noqa: PTH123
            frame = next(container.decode(video=0)).reformat(format="rgb24")
    except (av.FFmpegError, OSError, IndexError, StopIteration) as error:
        cause = error.strerror if type(error).__module__ == "builtins" and isinstance(error, OSError) else ""
        raise errors.InvalidArgument(
            f"Cannot read the picture {printable(os.fspath(path))}: {cause or 'it is no image that FFmpeg knows'}."
        ) from None
    return Slide(frame.width, frame.height, packed_planes(frame, "RGB3"))


def _from_array(picture: Any) -> Slide:
    try:
        view = memoryview(picture.__array__() if hasattr(picture, "__array__") else picture)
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
