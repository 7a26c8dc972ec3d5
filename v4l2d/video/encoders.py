"""Compressing a picture as JPEG or PNG. Importing this loads PyAV."""

import logging
import os
from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import Any

import av

from . import ffmpeg
from .picture import Picture
from .recipe import Shape

log = logging.getLogger(__name__)
Encoder = Callable[[Picture], bytes | memoryview]

_JPEG_QUANTISER = "3"


@cache
def turbo_encoder() -> Callable[[], Encoder] | None:
    """libjpeg-turbo takes half of FFmpeg's time. Its binding has no wheel for some machines, and needs NumPy."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Or NumPy starts a thread for each CPU, for good.
    try:
        from .turbo import TurboEncoder
    except (ImportError, RuntimeError) as error:  # NumPy raises the second on a CPU that is too old for it.
        log.info("FFmpeg encodes JPEG, since simplejpeg does not load: %s", " ".join(str(error).split()))
        return None
    return TurboEncoder


class FfmpegEncoder:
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
