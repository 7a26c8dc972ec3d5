"""JPEG encoding by libjpeg-turbo. Importing this loads simplejpeg and NumPy."""

from typing import Any

import numpy
import simplejpeg

from .picture import Picture

QUALITY = 80
_PIXEL_FORMATS = {"rgb24": "RGB", "bgr24": "BGR", "bgr0": "BGRX", "rgb0": "RGBX", "bgra": "BGRX", "rgba": "RGBX"}
_STRIP = 96 << 10  # Bytes. The passes over one strip stay in the CPU's second cache.
_BLACK = 16
# For each plane: the top of its limited range, and n such that full range is (1 + 1/n) times as wide.
_LIMITS = ((235, 6), (239, 7), (239, 7))


class TurboEncoder:
    """Takes RGB, or BT.601 as planar 4:2:0 in either range."""

    def __init__(self) -> None:
        self._expanders: list[_RangeExpander] = []

    def __call__(self, picture: Picture) -> bytes:
        width, height = picture.shape.size
        if name := _PIXEL_FORMATS.get(picture.shape.format):
            pixels = _rows(picture, 0, width * len(name), height).reshape(height, width, len(name))
            return bytes(simplejpeg.encode_jpeg(pixels, QUALITY, name, "420"))
        sizes = [(width, height), *[(-(-width // 2), -(-height // 2))] * 2]
        planes = [_rows(picture, index, *size) for index, size in enumerate(sizes)]
        if picture.shape.range == "limited":
            self._expanders = self._expanders or [
                _RangeExpander(*size, *limits) for size, limits in zip(sizes, _LIMITS, strict=True)
            ]
            planes = [expander.run(plane) for expander, plane in zip(self._expanders, planes, strict=True)]
        return bytes(simplejpeg.encode_jpeg_yuv_planes(*planes, QUALITY))


class _RangeExpander:
    """Limited range to JPEG's full range, within one level. It stays in bytes, which beats swscale's 16 bits."""

    def __init__(self, width: int, height: int, top: int, divisor: int) -> None:
        self._result = numpy.empty((height, width), "u1")
        self._rows = min(max(_STRIP // width, 1), height)
        self._black, self._top, self._gain = (
            numpy.full((self._rows, width), level, "u1") for level in (_BLACK, top, 0)
        )
        self._divisor, self._rounding = numpy.uint8(divisor), numpy.uint8(divisor - 4)

    def run(self, plane: Any) -> Any:
        for row in range(0, len(plane), self._rows):
            strip = self._result[row : row + self._rows]
            black, top, gain = (array[: len(strip)] for array in (self._black, self._top, self._gain))
            numpy.maximum(plane[row : row + self._rows], black, strip)
            numpy.minimum(strip, top, strip)
            numpy.subtract(strip, black, strip)
            numpy.add(strip, self._rounding, gain)
            numpy.floor_divide(gain, self._divisor, gain)
            numpy.add(strip, gain, strip)
        return self._result


def _rows(picture: Picture, index: int, length: int, count: int) -> Any:
    return numpy.ndarray((count, length), "u1", picture.plane(index), strides=(picture.strides[index], 1))
