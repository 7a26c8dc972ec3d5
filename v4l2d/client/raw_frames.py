"""Checking the frames that a program gives to a `VirtualCamera`, so that a mistake costs it only that call."""

import math
import numbers
from functools import lru_cache
from typing import Any

from v4l2d import errors
from v4l2d.common.protocol import LARGEST_SIDE
from v4l2d.common.source import wire
from v4l2d.common.source.wire import FrameFormat
from v4l2d.common.text import listed, shown
from v4l2d.video import convertible, pixels
from v4l2d.video.layout import check_raw_size

from .objects import Device

_BY_FFMPEG_NAME = {convertible.FFMPEG_NAMES[fourcc]: fourcc for fourcc in reversed(convertible.FEEDABLE)}


def describe(format: str, width: int, height: int, fps: float, encoding: str, colour_range: str) -> FrameFormat:
    fourcc = isinstance(format, str) and (
        pixels.find_fourcc(format, convertible.FEEDABLE) or _BY_FFMPEG_NAME.get(format)
    )
    if not fourcc:
        raise errors.InvalidArgument(
            f"A virtual camera cannot take the format {shown(format)}. "
            f"Decode the frames first, into one of: {listed(_BY_FFMPEG_NAME)}, rgba, bgra."
        )
    for name, side in (("width", width), ("height", height)):
        if not isinstance(side, numbers.Integral) or not 2 <= int(side) <= LARGEST_SIDE:
            raise errors.InvalidArgument(f"{name} must be a whole number from 2 to {LARGEST_SIDE}, not {shown(side)}.")
    if not isinstance(fps, numbers.Real) or not wire.SLOWEST <= float(fps) <= wire.FASTEST:
        raise errors.InvalidArgument(f"fps must be a number from {wire.SLOWEST} to {wire.FASTEST}, not {shown(fps)}.")
    for name, value, choices in (("encoding", encoding, wire.ENCODINGS), ("range", colour_range, wire.RANGES)):
        if value not in ("", *choices):
            raise errors.InvalidArgument(f"{name} cannot be {shown(value)}. The choices are: {listed(choices)}.")
    check_raw_size(fourcc, int(width), int(height), LARGEST_SIDE**2)
    return FrameFormat(fourcc, int(width), int(height), float(fps), encoding, colour_range)


def check_fits(frames: FrameFormat, camera: Device) -> None:
    assert camera.virtual
    largest_area = max(camera.virtual.width * camera.virtual.height, wire.LARGEST_SCALED_AREA)
    check_raw_size(frames.format, frames.width, frames.height, largest_area)


def check_timestamp(timestamp_ns: int) -> None:
    if not isinstance(timestamp_ns, int | numbers.Integral) or not 0 <= int(timestamp_ns) < 2**64:
        raise errors.InvalidArgument(f"timestamp_ns must be from time.monotonic_ns(), not {shown(timestamp_ns)}.")


@lru_cache(8)
def shape_of(fourcc: str, width: int, height: int) -> tuple[int, ...]:
    """As OpenCV has it: the planes of a planar format lie below each other."""
    shapes = pixels.SHAPES[fourcc]
    if len(shapes) == 1 and shapes[0].bits > 8:
        return height, width, shapes[0].bits // 8
    return sum(shape.row_bytes(width) * shape.rows(height) for shape in shapes) // width, width


def as_buffer(picture: Any) -> Any:
    """A `Frame` or an image of Pillow's has no buffer interface, but NumPy can make an array of it."""
    if getattr(picture, "mode", "") in ("P", "CMYK", "YCbCr"):  # Their numbers would pass for grey, RGBA and RGB.
        picture = picture.convert("RGB")
    if hasattr(picture, "__array__") or hasattr(picture, "__array_interface__"):
        import numpy

        return numpy.asarray(picture)
    return picture


def checked_view(frame: Any, frames: FrameFormat) -> memoryview:
    shape = shape_of(frames.format, frames.width, frames.height)
    size, rows = math.prod(shape), shape[0]
    frame = as_buffer(frame)
    try:
        view = memoryview(frame)
    except (TypeError, ValueError):
        problem = f"{type(frame).__name__} is neither. Convert it with numpy.array(frame, numpy.uint8)"
    else:
        if view.format != "B":
            problem = (
                f"this one holds {getattr(frame, 'dtype', None) or view.format}. Scale it to 0 to 255, and convert it"
            )
        elif view.shape in (shape, (size,), (rows, size // rows), (*shape, 1)):
            return view
        else:
            has = f"{view.nbytes} bytes" if view.ndim == 1 else f"the shape {view.shape}"
            problem = f"this one has {has}. Resize or convert it, or call set_format()"
    raise errors.InvalidArgument(
        f"A frame of {frames.format} at {frames.width}x{frames.height} is an array of uint8 with the shape {shape}, "
        f"or {size} bytes, but {problem}."
    )


def as_bytes(view: memoryview) -> memoryview:
    """An array with gaps or reversed axes has to be copied. NumPy does that faster than a memoryview."""
    if view.c_contiguous:
        return view.cast("B")
    array: Any = view.obj
    is_whole_array = hasattr(array, "dtype") and array.shape == view.shape and array.strides == view.strides
    return memoryview(array.copy() if is_whole_array else view.tobytes()).cast("B")
