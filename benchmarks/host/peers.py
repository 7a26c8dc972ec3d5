"""What other programs call for the jobs that the daemon does."""

import ctypes
import mmap
from collections.abc import Callable

import cv2
import numpy

from v4l2d.video.output import Output

from .scene import HD

_TJSAMP_420, _TJPF_BGR, _TJFLAG_NOREALLOC, _TJFLAG_ACCURATEDCT = 2, 1, 0x400, 0x1000


def imdecode(frame: bytearray) -> numpy.ndarray:
    return cv2.imdecode(numpy.frombuffer(frame, "u1"), cv2.IMREAD_COLOR)


def libyuv_decoder() -> Callable[..., None]:
    """What Chromium and Firefox do with a 1080p JPEG, which may fill only the first `size` bytes of its memory."""
    decode, (width, height) = ctypes.CDLL("libyuv.so.0").MJPGToI420, HD
    planes = [
        each for side in (1, 2, 2) for each in (ctypes.create_string_buffer(width * height // side**2), width // side)
    ]

    def decoder(memory: mmap.mmap | bytearray, size: int = 0) -> None:
        assert decode(_pointer(memory), ctypes.c_size_t(size or len(memory)), *planes, *HD, *HD) == 0

    return decoder


def libyuv_to_bgr() -> Callable[[bytearray], None]:
    """From 1080p YUYV. libyuv has no single pass for that, so two go over each quarter of the rows."""
    library, (width, height) = ctypes.CDLL("libyuv.so.0"), HD
    rows, result = height // 4, bytearray(width * height * 3)
    between = ctypes.create_string_buffer(width * rows * 4), width * 4

    def convert(frame: bytearray) -> None:
        for top in range(0, height, rows):
            assert library.YUY2ToARGB(_pointer(frame, top * width * 2), width * 2, *between, width, rows) == 0
            assert library.ARGBToRGB24(*between, _pointer(result, top * width * 3), width * 3, width, rows) == 0

    return convert


class TurboJpeg:
    """Decodes and encodes 1080p as the daemon does: with the accurate DCT, and into 4:2:0 at the daemon's quality."""

    def __init__(self) -> None:
        self._library = ctypes.CDLL("libturbojpeg.so.0")
        self._library.tjInitCompress.restype = self._library.tjInitDecompress.restype = ctypes.c_void_p
        self._handle = ctypes.c_void_p(self._library.tjInitCompress())
        self._decoder = ctypes.c_void_p(self._library.tjInitDecompress())
        self._memory = ctypes.create_string_buffer(self._library.tjBufSize(*HD, _TJSAMP_420))
        self._jpeg = ctypes.byref(ctypes.c_void_p(ctypes.addressof(self._memory))), ctypes.byref(ctypes.c_ulong())
        self._settings = Output.quality, _TJFLAG_NOREALLOC | _TJFLAG_ACCURATEDCT

    def decode_planes(self, frame: bytearray) -> None:
        jpeg, planes = (_pointer(frame), ctypes.c_ulong(len(frame))), (self._memory, HD[0], 1, HD[1])
        assert self._library.tjDecompressToYUV2(self._decoder, *jpeg, *planes, _TJFLAG_ACCURATEDCT) == 0

    def encode_planes(self, frame: bytearray) -> None:
        planes = _pointer(frame), HD[0], 1, HD[1], _TJSAMP_420
        assert self._library.tjCompressFromYUV(self._handle, *planes, *self._jpeg, *self._settings) == 0

    def encode_bgr(self, image: numpy.ndarray) -> None:
        pixels = _pointer(image), HD[0], 0, HD[1], _TJPF_BGR
        assert self._library.tjCompress2(self._handle, *pixels, *self._jpeg, _TJSAMP_420, *self._settings) == 0


def _pointer(memory: mmap.mmap | bytearray | numpy.ndarray, offset: int = 0) -> object:
    return ctypes.byref(ctypes.c_char.from_buffer(memory, offset))
