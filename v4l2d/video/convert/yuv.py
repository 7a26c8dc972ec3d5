"""Changing the format or range of Y'CbCr, and mirroring, with libyuv. `recipe.can_repack` says which pairs it takes.

A change takes several of libyuv's passes. They run over one strip of rows at a time, so that what lies between them
stays in the CPU's cache. The strips are few, since each call has to win the GIL back.
"""

import ctypes
from collections.abc import Callable, Iterator
from ctypes import c_void_p
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

from v4l2d.video.recipe import PACKED, RGB, STRIP_PIXELS, YUV_CONSTANTS, Shape
from v4l2d.video.view import Turn

from . import libav, optional
from .picture import Picture

_Plane = tuple[c_void_p, int]  # The address of a strip's first row, and the stride.
_Call = tuple[Any, ...]  # The name of a function, and its arguments.
_Calls = Callable[[list[_Plane], list[_Plane], int], Iterator[_Call]]  # From planes to planes, for so many rows.

_CONVERTERS = {
    ("yuyv422", "yuv422p"): "YUY2ToI422",
    ("uyvy422", "yuv422p"): "UYVYToI422",
    ("yuv422p", "yuyv422"): "I422ToYUY2",
    ("yuv422p", "uyvy422"): "I422ToUYVY",
    ("yuv420p", "yuyv422"): "I420ToYUY2",
    ("yuv420p", "uyvy422"): "I420ToUYVY",
    ("yuyv422", "bgra"): "YUY2ToARGB",  # These two know only BT.601 in limited range.
    ("uyvy422", "bgra"): "UYVYToARGB",
    ("yuv422p", "bgra"): "I422ToARGBMatrix",
    ("yuv420p", "bgra"): "I420ToARGBMatrix",
    ("nv12", "bgra"): "NV12ToARGBMatrix",
    ("bgra", "bgr24"): "ARGBToRGB24",
    ("bgra", "rgb24"): "ARGBToRAW",
    ("bgra", "rgba"): "ARGBToABGR",
}
_MIRRORS = {1: "MirrorPlane", 2: "MirrorUVPlane", 3: "RGB24Mirror", 4: "ARGBMirror"}  # By the bytes of a pixel.
_FUNCTIONS = (
    *("CopyPlane", "InterpolatePlane", "MergeUVPlane", "SplitUVPlane", "ARGBShuffle", "ARGBPolynomial"),
    *_MIRRORS.values(),
    *_CONVERTERS.values(),
)
_MOST_PLANS = 32
# For each byte of four pairs of pixels, where it comes from when the two lumas of a pair change places.
_LUMA_SWAPS = {
    name: bytes(pair + place for pair in range(0, 16, 4) for place in places)
    for name, places in (("yuyv422", (2, 1, 0, 3)), ("uyvy422", (0, 3, 2, 1)))
}
# To limited range, as a blend with a flat grey: its level, and its share in 256. That is within a level of exact.
_LUMA_BLEND, _CHROMA_BLEND = (114, 36), (128, 31)
# To full range: the coefficients of a cubic, each for four bytes. libyuv rounds down.
_LUMA_CUBIC, _CHROMA_CUBIC = (
    (ctypes.c_float * 16)(*[offset + 0.5] * 4, *[gain] * 4)
    for offset, gain in ((-16 * 255 / 219, 255 / 219), (128 - 128 * 255 / 224, 255 / 224))
)


@cache
def library() -> Any:
    """None if the system has no libyuv."""
    return optional.load("libyuv", (*_FUNCTIONS, *YUV_CONSTANTS.values()))


class _Pass(NamedTuple):
    calls: _Calls
    result: Shape
    skips_luma: bool = False  # It changes only chroma. The next pass reads luma where it was.


class Repacker:
    """Writes nothing outside the rows of its result, whatever their length and alignment."""

    def __init__(self, source: Shape, result: Shape, turn: Turn) -> None:
        self._passes = _Passes(source, result, turn).passes
        strips = -(-source.width * source.height // STRIP_PIXELS) if len(self._passes) > 1 else 1
        self._rows = -(-source.height // (2 * strips)) * 2
        self._strips = [Picture.allocate(each.result._replace(height=self._rows)) for each in self._passes[:-1]]
        self._plans: dict[bytes, list[Callable[[], object]]] = {}  # A stream goes round the same few buffers.

    def run(self, source: Picture, result: Picture) -> None:
        key = b"".join((source.addresses, source.strides, result.addresses, result.strides))
        if key not in self._plans:
            if len(self._plans) >= _MOST_PLANS:
                self._plans.clear()
            self._plans[key] = [partial(getattr(library(), name), *rest) for name, *rest in self._calls(source, result)]
        for call in self._plans[key]:
            call()

    def _calls(self, source: Picture, result: Picture) -> Iterator[_Call]:
        width, height = source.shape.size
        strips = [_planes(strip, 0) for strip in self._strips]
        for top in range(0, height, self._rows):
            rows, planes, last = min(self._rows, height - top), _planes(source, top), _planes(result, top)
            for each, target in zip(self._passes, (*strips, last), strict=True):
                yield from each.calls(planes, target, rows)
                if each.skips_luma and target is last:
                    yield "CopyPlane", *planes[0], *last[0], width, rows
                planes = [planes[0], *target[1:]] if each.skips_luma else target


class _Passes:
    """The way from one shape to another."""

    def __init__(self, source: Shape, result: Shape, turn: Turn) -> None:
        self.passes: list[_Pass] = []
        self._last = source
        if turn.across:
            self._mirror(is_upended=turn.down)
        if result != source and result.format in RGB:
            self._to_rgb(result)
        elif result != source:
            self._to_ycbcr(result)

    def _add(self, calls: Callable[..., Iterator[_Call]], skips_luma: bool = False, **changes: Any) -> None:
        """`calls` also gets the shape that it starts from."""
        source, self._last = self._last, self._last._replace(**changes)
        self.passes.append(_Pass(partial(calls, source), self._last, skips_luma))

    def _convert(self, format: str) -> None:
        if format != self._last.format:
            self._add(partial(_convert, _CONVERTERS[self._last.format, format]), format=format)

    def _mirror(self, is_upended: bool) -> None:
        """The first pass is a third quicker if it reads all memory in one direction.

        Mirroring reads each row backwards, which suits an upended picture. An upright one takes another pass first.
        """
        if self._last.format in PACKED:
            passes = (_reverse_pairs, _swap_lumas) if is_upended else (_swap_lumas, _reverse_pairs)
            for calls in passes:
                self._add(calls)
            return
        if not is_upended:
            self._add(_copy_planes)
        self._add(_mirror_planes)

    def _to_rgb(self, result: Shape) -> None:
        if self._last.format in PACKED and (self._last.matrix, self._last.range) != ("bt601", "limited"):
            self._convert("yuv422p")
        self._convert("bgra")
        self._convert(result.format.replace("0", "a"))

    def _to_ycbcr(self, result: Shape) -> None:
        if self._last.format in PACKED:
            self._convert("yuv422p")
        if self._last.format == "nv12" and result.format != "nv12":
            self._add(_split_chroma, skips_luma=True, format="yuv420p")
        if self._last.format == "yuv422p" and result.format in ("yuv420p", "nv12"):
            self._add(_average_chroma_rows, skips_luma=True, format="yuv420p")
        if self._last.format == "yuv420p" and result.format == "nv12":
            self._add(_merge_chroma, skips_luma=True, format="nv12")
        if self._last.range != result.range:
            self._add(_to_limited_range if result.range == "limited" else _to_full_range, range=result.range)
        self._convert(result.format)


def _planes(picture: Picture, top: int) -> list[_Plane]:
    """From row `top` on."""
    return [
        (c_void_p((picture.addresses[index] or 0) + rows * picture.strides[index]), picture.strides[index])
        for index, (_, rows) in enumerate(_sizes(picture.shape, top))
    ]


def _sizes(shape: Shape, rows: int) -> list[tuple[int, int]]:
    """The bytes in a row of each plane, and how many of its rows go with so many of the picture."""
    lengths, down = filter(None, libav.row_bytes(shape.format, shape.width)), libav.chroma_shifts(shape.format)[1]
    return [(length, rows >> down if index else rows) for index, length in enumerate(lengths)]


def _convert(function: str, shape: Shape, source: list[_Plane], result: list[_Plane], rows: int) -> Iterator[_Call]:
    matrix = [getattr(library(), YUV_CONSTANTS[shape.matrix, shape.range])] if function.endswith("Matrix") else []
    yield function, *(part for plane in (*source, *result) for part in plane), *matrix, shape.width, rows


def _reverse_pairs(shape: Shape, source: list[_Plane], result: list[_Plane], rows: int) -> Iterator[_Call]:
    yield "ARGBMirror", *source[0], *result[0], shape.width // 2, rows


def _swap_lumas(shape: Shape, source: list[_Plane], result: list[_Plane], rows: int) -> Iterator[_Call]:
    yield "ARGBShuffle", *source[0], *result[0], _LUMA_SWAPS[shape.format], shape.width // 2, rows


def _copy_planes(shape: Shape, source: list[_Plane], result: list[_Plane], rows: int) -> Iterator[_Call]:
    for index, (length, count) in enumerate(_sizes(shape, rows)):
        yield "CopyPlane", *source[index], *result[index], length, count


def _mirror_planes(shape: Shape, source: list[_Plane], result: list[_Plane], rows: int) -> Iterator[_Call]:
    for index, (length, count) in enumerate(_sizes(shape, rows)):
        pixel_bytes = 2 if index and shape.format == "nv12" else length // shape.width or 1
        yield _MIRRORS[pixel_bytes], *source[index], *result[index], length // pixel_bytes, count


def _split_chroma(shape: Shape, source: list[_Plane], result: list[_Plane], rows: int) -> Iterator[_Call]:
    yield "SplitUVPlane", *source[1], *result[1], *result[2], shape.width // 2, rows // 2


def _merge_chroma(shape: Shape, source: list[_Plane], result: list[_Plane], rows: int) -> Iterator[_Call]:
    yield "MergeUVPlane", *source[1], *source[2], *result[1], shape.width // 2, rows // 2


def _average_chroma_rows(shape: Shape, source: list[_Plane], result: list[_Plane], rows: int) -> Iterator[_Call]:
    for (address, stride), plane in zip(source[1:], result[1:], strict=True):
        even, odd = (address, 2 * stride), (c_void_p((address.value or 0) + stride), 2 * stride)
        yield "InterpolatePlane", *even, *odd, *plane, shape.width // 2, rows // 2, 128


def _to_limited_range(shape: Shape, source: list[_Plane], result: list[_Plane], rows: int) -> Iterator[_Call]:
    for index, (length, count) in enumerate(_sizes(shape, rows)):
        grey, share = _CHROMA_BLEND if index else _LUMA_BLEND
        yield "InterpolatePlane", *source[index], _flat_row(grey, length), 0, *result[index], length, count, share


@lru_cache(maxsize=8)
def _flat_row(level: int, length: int) -> bytes:
    return bytes([level]) * length


def _to_full_range(shape: Shape, source: list[_Plane], result: list[_Plane], rows: int) -> Iterator[_Call]:
    for index, (length, count) in enumerate(_sizes(shape, rows)):
        cubic = _CHROMA_CUBIC if index else _LUMA_CUBIC
        yield "ARGBPolynomial", *source[index], *result[index], cubic, length // 4, count
