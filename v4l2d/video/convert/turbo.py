"""Decoding and encoding JPEG with libturbojpeg.

This uses the functions of TurboJPEG 2, which version 3 still has.
"""

import ctypes
import mmap
from ctypes import byref, c_int, c_ulong, c_void_p
from functools import cache
from typing import Any

from v4l2d.video.recipe import JpegDecoding, Shape

from . import libav, optional
from .picture import Picture, address_of

_FUNCTIONS = (
    *("tjInitDecompress", "tjDecompressHeader3", "tjDecompress2", "tjDecompressToYUVPlanes", "tjDestroy"),
    *("tjInitCompress", "tjBufSize", "tjCompress2", "tjCompressFromYUVPlanes", "tjGetErrorStr2"),
)
_420 = 2  # TJSAMP
_PLANAR_FORMATS = {(0, 1): "yuv444p", (1, 1): "yuv422p", (_420, 1): "yuv420p", (3, 2): "gray"}  # By TJSAMP and TJCS.
_PIXEL_FORMATS = {"rgb24": 0, "bgr24": 1, "rgb0": 2, "rgba": 7, "bgr0": 3, "bgra": 8, "gray": 6}  # TJPF
_BOTTOM_UP, _REPEAT_CHROMA, _NO_REALLOC, _ACCURATE_DCT = 0x2, 0x100, 0x400, 0x1000
_STOP_ON_WARNING, _LIMIT_SCANS = 0x2000, 0x8000
_LARGEST_MCU = 32


@cache
def library() -> Any:
    """None if the system has no libturbojpeg."""
    if turbo := optional.load("libturbojpeg", _FUNCTIONS):
        turbo.tjInitDecompress.restype = turbo.tjInitCompress.restype = _Handle
        turbo.tjBufSize.restype, turbo.tjGetErrorStr2.restype = c_ulong, ctypes.c_char_p
    return turbo


class _Handle(c_void_p):
    """One for each picture, since a handle would use a corrupt frame's tables for later frames that bring none."""

    def __enter__(self) -> "_Handle":
        libav.allocated(self.value)
        return self

    def __exit__(self, *_: object) -> None:
        library().tjDestroy(self)


class _Loan:
    """It lives for as long as a picture, or any part of it, is in use. Then the memory is spare again."""

    def __init__(self, room: Picture, spare: list[Picture]) -> None:
        self._room, self._spare = room, spare

    def __del__(self) -> None:
        self._spare.append(self._room)


class TurboDecoder:
    """It refuses a picture of another size, one with a rare subsampling, and one with any flaw."""

    def __init__(self, width: int, height: int, decoding: JpegDecoding) -> None:
        self._size = width, height
        self._reduced = -(-width >> decoding.reduction), -(-height >> decoding.reduction)
        self._packed = decoding.packed
        self._spare: list[Picture] = []

    def decode(self, data: bytes) -> Picture | None:
        turbo, (width, height), flags = library(), self._reduced, _STOP_ON_WARNING | _LIMIT_SCANS | _REPEAT_CHROMA
        with turbo.tjInitDecompress() as handle:
            jpeg, header = (handle, data, c_ulong(len(data))), [c_int() for _ in range(4)]
            if turbo.tjDecompressHeader3(*jpeg, *map(byref, header)):
                return None
            full_width, full_height, subsampling, colour_space = (field.value for field in header)
            planar = _PLANAR_FORMATS.get((subsampling, colour_space))
            if not planar or (full_width, full_height) != self._size:
                return None
            name = self._packed or planar
            picture = self._take(Shape(name, width, height, "" if name in _PIXEL_FORMATS else "bt601"))
            if self._packed:
                pixels = c_void_p(picture.addresses[0]), width, picture.strides[0], height, _PIXEL_FORMATS[name]
                failed = turbo.tjDecompress2(*jpeg, *pixels, flags)
            else:
                failed = turbo.tjDecompressToYUVPlanes(*jpeg, picture.addresses, width, picture.strides, height, flags)
        return None if failed else picture

    def free_pictures(self) -> None:
        """Those in use are freed when their use ends."""
        self._spare = []

    def _take(self, shape: Shape) -> Picture:
        room = self._spare.pop() if self._spare else None
        if room is None or room.shape.format != shape.format:
            # The library is not told how much room there is. So there is enough for its padding to whole blocks, and
            # for a lossless JPEG, which version 3 does not reduce. Pages take no memory until they are written.
            room = Picture.allocate(shape._replace(height=self._size[1] + _LARGEST_MCU))
        return Picture(shape, room.addresses, room.strides, _Loan(room, self._spare))


class TurboEncoder:
    """Takes RGB, or full-range BT.601 as planar 4:2:0 with even sides."""

    def __init__(self, shape: Shape, quality: int) -> None:
        self._quality = quality
        # For the worst case. Its pages take no memory until they are written.
        self._jpeg = mmap.mmap(-1, library().tjBufSize(*shape.size, _420), mmap.MAP_PRIVATE)

    def __call__(self, picture: Picture) -> bytes:
        turbo, (name, width, height, *_) = library(), picture.shape
        size, flags = c_ulong(len(self._jpeg)), _NO_REALLOC | _ACCURATE_DCT
        jpeg = byref(c_void_p(address_of(self._jpeg))), byref(size)
        with turbo.tjInitCompress() as handle:
            if name in _PIXEL_FORMATS:
                if picture.strides[0] < 0:
                    picture, flags = picture.upended(), flags | _BOTTOM_UP
                pixels = c_void_p(picture.addresses[0]), width, picture.strides[0], height, _PIXEL_FORMATS[name]
                failed = turbo.tjCompress2(handle, *pixels, *jpeg, _420, self._quality, flags)
            else:
                planes = picture.addresses, width, picture.strides, height, _420
                failed = turbo.tjCompressFromYUVPlanes(handle, *planes, *jpeg, self._quality, flags)
            if failed:
                raise RuntimeError(f"libturbojpeg could not encode a picture: {turbo.tjGetErrorStr2(handle).decode()}")
        return self._jpeg[: size.value]
