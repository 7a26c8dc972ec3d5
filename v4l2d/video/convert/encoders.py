"""Compressing a picture as JPEG or PNG. Importing this loads PyAV."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import av

from v4l2d.video.output import Output
from v4l2d.video.recipe import Shape

from . import ffmpeg
from .picture import Picture

Encoder = Callable[[Picture], bytes | memoryview]


def encoder_for(output: Output, shape: Shape, has_turbo: bool, may_overwrite: bool) -> Encoder:
    """With `may_overwrite`, nothing else reads the pictures that the encoder gets."""
    if has_turbo:
        from .turbo import TurboEncoder

        return TurboEncoder(shape, output.quality, may_overwrite)
    return _FfmpegEncoder(output, shape)


def _quantiser(quality: int) -> int:
    """FFmpeg's 1 to 31, in proportion to the factor that libjpeg takes for its tables."""
    percent = 5000 / quality if quality < 50 else 200 - 2 * quality
    return min(max(round(percent * 0.08), 1), 31)


class _FfmpegEncoder:
    def __init__(self, output: Output, shape: Shape) -> None:
        name, pixel_format = ("mjpeg", "yuvj420p") if output.fourcc == "MJPG" else ("png", shape.format)
        self._codec = ffmpeg.codec(name, "w", pixel_format, *shape.size)
        self._codec.time_base = Fraction(1, 30)
        if name == "mjpeg":
            self._codec.options = dict.fromkeys(("qmin", "qmax"), str(_quantiser(output.quality)))
        self._frame: Any = av.VideoFrame(*shape.size, pixel_format)
        self._frame.pts = 0
        self._input = Picture.of_frame(shape, self._frame)

    def __call__(self, picture: Picture) -> memoryview:
        picture.copy_to(self._input)
        self._frame.pts += 1
        return memoryview(self._codec.encode(self._frame)[0])
