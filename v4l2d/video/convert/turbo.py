"""The work on JPEG that libjpeg-turbo does better than FFmpeg. Importing this loads simplejpeg and NumPy."""

import mmap
import weakref
from contextlib import suppress
from typing import Any

import numpy
import simplejpeg

from v4l2d.video.layout import SLACK
from v4l2d.video.recipe import Shape
from v4l2d.video.view import Turn

from .picture import Picture

_PIXEL_FORMATS = {"rgb24": "RGB", "bgr24": "BGR", "bgr0": "BGRX", "rgb0": "RGBX", "bgra": "BGRX", "rgba": "RGBX"}
_STRIP = 256 << 10  # Bytes. The passes over one strip stay in the CPU's second cache.
_U8 = [numpy.array(value, "u1") for value in range(256)]  # NumPy would convert a scalar in every call.
_MOST_REFUSALS, _RETRY_INTERVAL = 5, 100


class TurboDecoder:
    """Halves the sides `reduction` times, so that each pixel is the mean of those that it stands for.

    It refuses a picture of another size, and one with any flaw.
    """

    def __init__(self, width: int, height: int, reduction: int) -> None:
        self._size = width, height
        self._shape = Shape("bgr24", -(-width >> reduction), -(-height >> reduction))
        self._scale = {"min_width": self._shape.width, "min_height": self._shape.height, "min_factor": 1 << reduction}
        self._spare: list[mmap.mmap] = []
        self._unflipped: mmap.mmap | None = None
        self._refusals = 0  # In a row.

    def decode(self, data: bytes | memoryview) -> Picture | None:
        width, height = self._shape.size
        memory = self._spare.pop() if self._spare else mmap.mmap(-1, width * height * 3 + SLACK, mmap.MAP_PRIVATE)
        picture = Picture.within(self._shape, memory, [0], [width * 3])
        picture.owner = memoryview(memory)  # It lives for as long as the picture, or any part of it, is in use.
        weakref.finalize(picture.owner, self._spare.append, memory).atexit = False
        return picture if self.decode_into(data, "BGR", memory) else None

    def decode_flipped(self, data: bytes | memoryview, pixel_format: str, turn: Turn, memory: mmap.mmap) -> bool:
        """Like `decode_into`. Rows are mirrored as plain bytes, so the channels are decoded in reverse."""
        if not any(turn):
            return self.decode_into(data, pixel_format, memory)
        is_grey, unflipped = pixel_format == "GRAY", self._unflipped or mmap.mmap(-1, len(memory), mmap.MAP_PRIVATE)
        self._unflipped = unflipped
        if not self.decode_into(data, pixel_format[::-1] if turn.across and not is_grey else pixel_format, unflipped):
            return False
        length = self._shape.width * (1 if is_grey else len(pixel_format))
        word = 8 if turn.across and not length % 8 else 1
        shape = self._shape.height, length // word
        rows = numpy.ndarray(shape, f"<u{word}", unflipped)[:: -1 if turn.down else 1, :: -1 if turn.across else 1]
        numpy.copyto(numpy.ndarray(shape, f">u{word}", memory), rows)
        return True

    def decode_into(self, data: bytes | memoryview, pixel_format: str, memory: mmap.mmap) -> bool:
        """Writes rows with no padding. False if libjpeg-turbo refuses the frame."""
        # Some cameras have the same flaw in every frame, and a refusal can cost as much as a success.
        is_worth_trying = self._refusals < _MOST_REFUSALS or self._refusals % _RETRY_INTERVAL == 0
        with suppress(ValueError, LookupError):  # The second for a subsampling that simplejpeg has no name for.
            if is_worth_trying and simplejpeg.decode_jpeg_header(data)[1::-1] == self._size:
                rows = simplejpeg.decode_jpeg(data, pixel_format, fastupsample=True, buffer=memory, **self._scale)
                if rows.shape[1::-1] == self._shape.size:
                    self._refusals = 0
                    return True
        self._refusals += 1
        return False


class TurboEncoder:
    """Takes RGB, or BT.601 as planar 4:2:0 in either range."""

    def __init__(self, shape: Shape, quality: int, may_overwrite: bool) -> None:
        self._quality = quality
        self._may_overwrite = may_overwrite
        self._copy = Picture.allocate(shape)  # Its pages take no memory until they are written.
        self._gains = numpy.empty(_STRIP, "u1")

    def __call__(self, picture: Picture) -> bytes:
        width, height = picture.shape.size
        if name := _PIXEL_FORMATS.get(picture.shape.format):
            pixels = _rows(picture, 0, width * len(name), height).reshape(height, width, len(name))
            return bytes(simplejpeg.encode_jpeg(pixels, self._quality, name, "420"))
        if picture.shape.range == "limited":
            if not self._may_overwrite:
                picture.copy_to(self._copy)
                picture = self._copy
            for index in range(3):
                self._expand(numpy.frombuffer(picture.plane(index), "u1"), is_luma=index == 0)
        sizes = [(width, height), *[(-(-width // 2), -(-height // 2))] * 2]
        planes = [_rows(picture, index, *size) for index, size in enumerate(sizes)]
        return bytes(simplejpeg.encode_jpeg_yuv_planes(*planes, self._quality))

    def _expand(self, plane: Any, is_luma: bool) -> None:
        """To JPEG's full range, within one level: 255/219 is 1 + 1/6, and 255/224 is 1 + 1/7.

        This stays in bytes, and so takes half the time of swscale's 16 bits.
        """
        for start in range(0, len(plane), _STRIP):
            strip = plane[start : start + _STRIP]
            gains = self._gains[: len(strip)]
            if is_luma:
                strip.clip(_U8[16], _U8[235], out=strip)
                strip -= _U8[16]
                strip += numpy.floor_divide(strip, _U8[6], out=gains)
            else:
                strip.clip(_U8[16], _U8[239], out=strip)
                strip += numpy.floor_divide(strip, _U8[7], out=gains)
                strip -= _U8[18]


def _rows(picture: Picture, index: int, length: int, count: int) -> Any:
    return numpy.ndarray((count, length), "u1", picture.plane(index), strides=(picture.strides[index], 1))
