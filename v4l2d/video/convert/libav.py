"""Binding the FFmpeg calls that PyAV does not offer. Importing this loads PyAV.

PyAV scales only into frames that it allocates, and its filter graphs keep a thread for each CPU until a garbage
collection. Only FFmpeg's public functions are used here, and of its structs only the first fields of AVFrame. Importing
this checks both, and raises `NotSupported` for an FFmpeg that differs.
"""

import ctypes
from ctypes import POINTER, c_char_p, c_int, c_int64, c_void_p
from functools import cache, lru_cache
from typing import Any

import av.filter.graph
import av.video.reformatter

from v4l2d import errors

Addresses = c_void_p * 4
Strides = c_int * 4


class AVFrame(ctypes.Structure):
    _fields_ = [
        ("data", c_void_p * 8),
        ("linesize", c_int * 8),
        ("extended_data", c_void_p),
        ("width", c_int),
        ("height", c_int),
        ("nb_samples", c_int),
        ("format", c_int),
    ]


# A look-up in an extension module also searches the libraries that it is linked to, be they a wheel's or the system's.
_LIBRARIES = [ctypes.CDLL(module.__file__) for module in (av.video.reformatter, av.filter.graph)]


def _unusable(cause: str) -> errors.NotSupported:
    libraries = ", ".join(f"{name} {av.library_versions[name][0]}" for name in ("libavutil", "libswscale"))
    return errors.NotSupported(
        f"Frames cannot be converted: the FFmpeg of PyAV {av.__version__} ({libraries}) {cause}. "
        "Install a PyAV from 14.0.1 to 18, and restart v4l2d."
    )


def _bind(name: str, result: Any, *arguments: Any) -> Any:
    function = next((getattr(library, name) for library in _LIBRARIES if hasattr(library, name)), None)
    if function is None:
        raise _unusable(f"has no {name}")
    function.restype, function.argtypes = result, arguments
    return function


_P = c_void_p
_get_pix_fmt = _bind("av_get_pix_fmt", c_int, c_char_p)
_get_chroma_shifts = _bind("av_pix_fmt_get_chroma_sub_sample", c_int, c_int, _P, _P)
_fill_linesizes = _bind("av_image_fill_linesizes", c_int, _P, c_int, c_int)
image_copy = _bind("av_image_copy", None, _P, _P, _P, _P, c_int, c_int, c_int)
opt_set_int = _bind("av_opt_set_int", c_int, _P, c_char_p, c_int64, c_int)
frame_alloc = _bind("av_frame_alloc", POINTER(AVFrame))
frame_get_buffer = _bind("av_frame_get_buffer", c_int, _P, c_int)
frame_unref = _bind("av_frame_unref", None, _P)
frame_free = _bind("av_frame_free", None, _P)

sws_alloc_context = _bind("sws_alloc_context", _P)
sws_init_context = _bind("sws_init_context", c_int, _P, _P, _P)
sws_get_coefficients = _bind("sws_getCoefficients", _P, c_int)
sws_set_colorspace_details = _bind("sws_setColorspaceDetails", c_int, _P, _P, c_int, _P, c_int, c_int, c_int, c_int)
sws_scale = _bind("sws_scale", c_int, _P, _P, _P, c_int, c_int, _P, _P)
sws_free_context = _bind("sws_freeContext", None, _P)

graph_alloc = _bind("avfilter_graph_alloc", _P)
graph_parse = _bind("avfilter_graph_parse_ptr", c_int, _P, c_char_p, _P, _P, _P)
graph_config = _bind("avfilter_graph_config", c_int, _P, _P)
graph_get_filter = _bind("avfilter_graph_get_filter", _P, _P, c_char_p)
graph_free = _bind("avfilter_graph_free", None, _P)
buffersrc_write_frame = _bind("av_buffersrc_write_frame", c_int, _P, _P)
buffersink_get_frame = _bind("av_buffersink_get_frame", c_int, _P, _P)


def check(status: int, action: str) -> None:
    if status < 0:
        raise RuntimeError(f"FFmpeg could not {action}: error {status}")


def allocated(pointer: Any) -> Any:
    if not pointer:
        raise MemoryError
    return pointer


def _check_frame_struct() -> None:
    """In a new AVFrame, `extended_data` points to `data` and `format` is -1, which shows where those fields lie."""
    pointer = allocated(frame_alloc())
    frame = pointer.contents
    is_as_declared = frame.extended_data == ctypes.addressof(frame) and frame.format == -1
    frame_free(ctypes.byref(pointer))
    if not is_as_declared:
        raise _unusable("has another layout of AVFrame")


_check_frame_struct()


@cache
def pixel_format(name: str) -> int:
    number: int = _get_pix_fmt(name.encode())
    check(number, f"find the pixel format {name}")
    return number


@cache
def chroma_shifts(name: str) -> tuple[int, int]:
    """The powers of two by which the second and third planes are narrower and shorter."""
    across, down = c_int(), c_int()
    _get_chroma_shifts(pixel_format(name), ctypes.byref(across), ctypes.byref(down))
    return across.value, down.value


@lru_cache(maxsize=64)
def row_bytes(name: str, width: int) -> tuple[int, ...]:
    """For each of four planes; 0 for those that the format does not have."""
    lengths = Strides()
    check(_fill_linesizes(lengths, pixel_format(name), width), f"lay out {name}")
    return tuple(lengths)
