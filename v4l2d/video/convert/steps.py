"""One pass of swscale, from one picture into another."""

import weakref

from v4l2d.video.recipe import Shape

from . import libav
from .picture import Picture

_BILINEAR, _POINT, _FULL_CHROMA, _ACCURATE_ROUNDING = 0x2, 0x10, 0x2000, 0x40000
_MATRICES = {"bt709": 1, "bt601": 5, "smpte240m": 7, "bt2020": 9}
_UNITY = 1 << 16


class Scaler:
    """Bilinear in swscale is a triangle filter as wide as the reduction, so it leaves no aliasing."""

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
