"""What carries out the steps of a recipe: swscale, FFmpeg's filters, and the stretching of 16-bit values."""

import bisect
import ctypes
import weakref
from typing import Any

from v4l2d.video.recipe import Shape

from . import libav
from .picture import Picture

_BILINEAR, _POINT, _FULL_CHROMA, _ACCURATE_ROUNDING = 0x2, 0x10, 0x2000, 0x40000
_MATRICES = {"bt709": 1, "bt601": 5, "smpte240m": 7, "bt2020": 9}
_UNITY = 1 << 16
_SAMPLES = 4096
_GOLDEN_RATIO = 0.618034
_OUTLIERS = 0.02  # At each end. A thermal camera's telemetry rows are less than that.
_NARROWEST = 16
_WHITE = 0xFFFF
_DRIFT = 0.1


class Scaler:
    """One pass of swscale. Its bilinear filter is as wide as the reduction, so it leaves no aliasing."""

    def __init__(self, source: Shape, result: Shape, blends: bool = True) -> None:
        self._context = context = libav.allocated(libav.sws_alloc_context())
        weakref.finalize(self, libav.sws_free_context, context).atexit = False
        self._rows = source.height
        # Steps within grey or RGB leave the range alone.
        has_range = bool(source.matrix or result.matrix)
        source_is_full, result_is_full = (shape.range == "full" or not has_range for shape in (source, result))
        options = {
            "srcw": source.width,
            "srch": source.height,
            "src_format": libav.pixel_format(source.format),
            "src_range": source_is_full,
            "dstw": result.width,
            "dsth": result.height,
            "dst_format": libav.pixel_format(result.format),
            "dst_range": result_is_full,
            "sws_flags": _flags(source, result) if blends else _POINT | _ACCURATE_ROUNDING,
        }
        # swscale chooses its code at the start, and it has to know the ranges by then.
        for name, value in options.items():
            libav.check(libav.opt_set_int(context, name.encode(), value, 0), f"set {name}")
        libav.check(libav.sws_init_context(context, None, None), f"convert {source} to {result}")
        matrix = libav.sws_get_coefficients(_MATRICES[source.matrix or result.matrix or "bt601"])
        libav.sws_set_colorspace_details(context, matrix, source_is_full, matrix, result_is_full, 0, _UNITY, _UNITY)

    def run(self, source: Picture, result: Picture) -> None:
        status = libav.sws_scale(
            self._context, source.addresses, source.strides, 0, self._rows, result.addresses, result.strides
        )
        libav.check(status, "scale a picture")


def _flags(source: Shape, result: Shape) -> int:
    if result.matrix and not source.matrix:  # The short cut from BGR ignores the range.
        return _BILINEAR | _ACCURATE_ROUNDING
    is_vectorised = source.format in ("yuv420p", "yuv422p") and source.size == result.size
    if source.matrix and not result.matrix and not (is_vectorised and not source.width % 2 and not source.height % 2):
        return _BILINEAR | _ACCURATE_ROUNDING | _FULL_CHROMA if result.format != "gray" else _BILINEAR
    return _BILINEAR


class Filters:
    """A chain of FFmpeg's filters that runs on the caller's thread, and is freed with its last reference."""

    def __init__(self, source: Shape, result: Shape, chain: str) -> None:
        self._result = result
        graph = ctypes.c_void_p(libav.allocated(libav.graph_alloc()))
        self._in, self._out = libav.frame_alloc(), libav.frame_alloc()
        weakref.finalize(self, _free, graph, self._in, self._out).atexit = False
        libav.allocated(self._out)

        frame = libav.allocated(self._in).contents
        # FFmpeg copies a frame that owns no buffer. So this one gets a tiny one, and `run` points it at each picture.
        frame.width, frame.height, frame.format = 2, 2, libav.pixel_format(source.format)
        libav.check(libav.frame_get_buffer(self._in, 0), "allocate a picture")
        frame.width, frame.height = source.size

        size = f"{source.width}x{source.height}"
        text = f"buffer@in=video_size={size}:pix_fmt={source.format}:time_base=1,{chain},format={source.format}"
        libav.check(libav.opt_set_int(graph, b"threads", 1, 0), "turn off its threads")
        libav.check(libav.graph_parse(graph, f"{text},buffersink@out".encode(), None, None, None), f"parse {chain}")
        libav.check(libav.graph_config(graph, None), f"set up {chain}")
        self._source, self._sink = (libav.graph_get_filter(graph, name) for name in (b"buffer@in", b"buffersink@out"))

    def run(self, picture: Picture) -> Picture:
        """The result lasts until the next run, and no longer than this object or `picture`."""
        libav.frame_unref(self._out)
        given = self._in.contents
        given.data[:4], given.linesize[:4] = picture.addresses[:], picture.strides[:]
        libav.check(libav.buffersrc_write_frame(self._source, self._in), "take a picture")
        libav.check(libav.buffersink_get_frame(self._sink, self._out), "filter a picture")
        frame = self._out.contents
        return Picture(self._result, frame.data[:4], frame.linesize[:4], (self, picture))


def _free(graph: ctypes.c_void_p, *frames: Any) -> None:
    for frame in frames:
        libav.frame_free(ctypes.byref(frame))
    libav.graph_free(ctypes.byref(graph))


class Stretcher:
    """Makes 16-bit pictures visible. Depth and thermal cameras use a narrow part of the 65,536 values."""

    def __init__(self, source: Shape, result: Shape, always: bool) -> None:
        """Unless `always`, a picture that spans half of all values is taken for an ordinary one, and left alone."""
        self._shapes = source, result
        self._always = always
        self._limits = (0, 0)
        self._filters: Filters | None = None

    def run(self, picture: Picture) -> Picture:
        low, high = value_range(picture)
        if high - low > _WHITE // 2 and not self._always:
            low, high = 0, _WHITE
        # Following every change would flicker, and a new table costs more than a frame.
        drift = max(abs(low - self._limits[0]), abs(high - self._limits[1]))
        if self._filters is None or drift > _DRIFT * (high - low):
            self._limits, self._filters = (low, high), None  # Free the old graph before the next is built.
            self._filters = Filters(*self._shapes, f"lut=c0='clip((val-{low})*255/{high - low}+0.5,0,255)'")
        return self._filters.run(picture)


def value_range(picture: Picture) -> tuple[int, int]:
    """The values for black and white, from samples. 0 and 65,535 mean "no measurement", and do not count."""
    width, height = picture.shape.size
    plane, stride = picture.plane(0), picture.strides[0]
    step = width * height // _SAMPLES | 1
    values: list[int] = []
    for row in range(height):  # Each row starts elsewhere, so that no row or column weighs more than its share.
        first = int(row * _GOLDEN_RATIO * step) % step
        values += plane[row * stride : row * stride + width * 2].cast("H")[first::step]
    values.sort()
    values = values[bisect.bisect_right(values, 0) : bisect.bisect_left(values, _WHITE)]
    if not values:
        return 0, _WHITE
    outliers = int(len(values) * _OUTLIERS)
    low, high = values[outliers], values[-1 - outliers]
    if high - low < _NARROWEST:  # Noise alone is not spread from black to white.
        low = max((low + high - _NARROWEST) // 2, 0)
        high = low + _NARROWEST
    return low, high
