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


class TurboJpeg:
    """Encodes 1080p as the daemon does: in 4:2:0, with its quality and the accurate DCT."""

    def __init__(self) -> None:
        self._library = ctypes.CDLL("libturbojpeg.so.0")
        self._library.tjInitCompress.restype = ctypes.c_void_p
        self._handle = ctypes.c_void_p(self._library.tjInitCompress())
        self._memory = ctypes.create_string_buffer(self._library.tjBufSize(*HD, _TJSAMP_420))
        self._jpeg = ctypes.byref(ctypes.c_void_p(ctypes.addressof(self._memory))), ctypes.byref(ctypes.c_ulong())
        self._settings = Output.quality, _TJFLAG_NOREALLOC | _TJFLAG_ACCURATEDCT

    def encode_planes(self, frame: bytearray) -> None:
        planes = _pointer(frame), HD[0], 1, HD[1], _TJSAMP_420
        assert self._library.tjCompressFromYUV(self._handle, *planes, *self._jpeg, *self._settings) == 0

    def encode_bgr(self, image: numpy.ndarray) -> None:
        pixels = _pointer(image), HD[0], 0, HD[1], _TJPF_BGR
        assert self._library.tjCompress2(self._handle, *pixels, *self._jpeg, _TJSAMP_420, *self._settings) == 0


def _pointer(memory: mmap.mmap | bytearray | numpy.ndarray) -> object:
    return ctypes.byref(ctypes.c_char.from_buffer(memory))
