"""The work on JPEG that libjpeg-turbo does better than FFmpeg. Importing this loads simplejpeg and NumPy."""

import mmap
import weakref
from typing import Any

import numpy
import simplejpeg

from .layout import SLACK
from .picture import Picture
from .recipe import Shape

QUALITY = 80
_PIXEL_FORMATS = {"rgb24": "RGB", "bgr24": "BGR", "bgr0": "BGRX", "rgb0": "RGBX", "bgra": "BGRX", "rgba": "RGBX"}
_STRIP = 96 << 10  # Bytes. The passes over one strip stay in the CPU's second cache.
_BLACK = 16
# For each plane: the top of its limited range, and n such that full range is (1 + 1/n) times as wide.
_LIMITS = ((235, 6), (239, 7), (239, 7))


class ReducingDecoder:
    """Each of its pixels is the mean of those that it stands for."""

    def __init__(self, width: int, height: int, reduction: int) -> None:
        self._size = width, height
        self._shape = Shape("bgr24", -(-width >> reduction), -(-height >> reduction))
        self._factor = 1 << reduction
        self._spare: list[mmap.mmap] = []

    def decode(self, data: bytes | memoryview) -> Picture | None:
        """None for a picture of another size, and for the least flaw."""
        width, height = self._shape.size
        memory = self._spare.pop() if self._spare else mmap.mmap(-1, width * height * 3 + SLACK, mmap.MAP_PRIVATE)
        owner = memoryview(memory)
        weakref.finalize(owner, self._spare.append, memory).atexit = False
        try:
            if simplejpeg.decode_jpeg_header(data)[1::-1] != self._size:
                return None
            least = {"min_width": width, "min_height": height, "min_factor": self._factor}
            decoded = simplejpeg.decode_jpeg(data, "BGR", fastupsample=True, buffer=memory, **least)
        except (ValueError, LookupError):  # The second for a subsampling that it has no name for.
            return None
        shape = self._shape._replace(width=decoded.shape[1], height=decoded.shape[0])
        return Picture(shape, [decoded.ctypes.data], [shape.width * 3], owner)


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
            numpy.maximum(plane[row : row + self._rows], black, out=strip)
            numpy.minimum(strip, top, out=strip)
            numpy.subtract(strip, black, out=strip)
            numpy.add(strip, self._rounding, out=gain)
            numpy.floor_divide(gain, self._divisor, out=gain)
            numpy.add(strip, gain, out=strip)
        return self._result


def _rows(picture: Picture, index: int, length: int, count: int) -> Any:
    return numpy.ndarray((count, length), "u1", picture.plane(index), strides=(picture.strides[index], 1))
