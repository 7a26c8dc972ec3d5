"""Compressing a picture as JPEG or PNG. Importing this loads PyAV."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import av

from . import ffmpeg
from .picture import Picture
from .recipe import Shape

Encoder = Callable[[Picture], bytes | memoryview]

_JPEG_QUANTISER = "3"


def encoder_for(fourcc: str, shape: Shape, has_turbo: bool, may_overwrite: bool) -> Encoder:
    """With `may_overwrite`, nothing else reads the pictures that the encoder gets."""
    if has_turbo:
        from .turbo import TurboEncoder

        return TurboEncoder(shape, may_overwrite)
    return _FfmpegEncoder(fourcc, shape)


class _FfmpegEncoder:
    def __init__(self, fourcc: str, shape: Shape) -> None:
        name, pixel_format = ("mjpeg", "yuvj420p") if fourcc == "MJPG" else ("png", shape.format)
        self._codec = ffmpeg.codec(name, "w", pixel_format, *shape.size)
        self._codec.time_base = Fraction(1, 30)
        if name == "mjpeg":
            self._codec.options = {"qmin": _JPEG_QUANTISER, "qmax": _JPEG_QUANTISER}
        self._frame: Any = av.VideoFrame(*shape.size, pixel_format)
        self._frame.pts = 0
        self._input = Picture.of_frame(shape, self._frame)

    def __call__(self, picture: Picture) -> memoryview:
        picture.copy_to(self._input)
        self._frame.pts += 1
        return memoryview(self._codec.encode(self._frame)[0])
