"""Uncompressed pictures, by their addresses, so that the libraries read and write them where they lie."""

import ctypes
import itertools
import mmap
from collections.abc import Iterable, Sequence
from typing import Any

from v4l2d.video.layout import PIXELS_AT_ONCE, SLACK
from v4l2d.video.recipe import Shape

from . import libav

_ALIGNMENT = 64
_VECTOR = 16
_AnyBytes = ctypes.c_ubyte * (1 << 30)  # One type for all sizes: ctypes would keep one for each.


class Picture:
    """`owner` keeps the memory alive. The memory has `SLACK` bytes to spare after the last plane."""

    __slots__ = ("addresses", "data_rows", "owner", "shape", "strides")

    def __init__(self, shape: Shape, addresses: Iterable[int | None], strides: Iterable[int], owner: object) -> None:
        self.shape = shape
        self.addresses = addresses if isinstance(addresses, libav.Addresses) else libav.Addresses(*addresses)
        self.strides = strides if isinstance(strides, libav.Strides) else libav.Strides(*strides)
        self.owner = owner
        self.data_rows = 0  # See `Layout`.

    @classmethod
    def allocate(cls, shape: Shape) -> "Picture":
        """In a mapping of its own, which goes back to the kernel with the picture."""
        lengths = filter(None, libav.row_bytes(shape.format, shape.width))
        spare = SLACK if shape.width % PIXELS_AT_ONCE else 0
        strides = [-(-(length + spare) // _ALIGNMENT) * _ALIGNMENT for length in lengths]
        sizes = (stride * _rows(shape, plane) for plane, stride in enumerate(strides))
        *offsets, size = itertools.accumulate(sizes, initial=0)
        return cls.within(shape, mmap.mmap(-1, size + SLACK, mmap.MAP_PRIVATE), offsets, strides)

    @classmethod
    def within(cls, shape: Shape, memory: mmap.mmap, offsets: Iterable[int], strides: Iterable[int]) -> "Picture":
        start = address_of(memory)
        return cls(shape, [start + offset for offset in offsets], strides, memory)

    @classmethod
    def of_frame(cls, shape: Shape, frame: Any) -> "Picture":
        """The planes of a PyAV frame, which the picture keeps alive."""
        planes = frame.planes
        return cls(shape, [plane.buffer_ptr for plane in planes], [plane.line_size for plane in planes], frame)

    @property
    def suits_vector_code(self) -> bool:
        """Without this alignment, swscale writes past the end of a row, or leaves out its last pixels."""
        is_aligned = not any((number or 0) % _VECTOR for number in (*self.addresses, *self.strides))
        return is_aligned and not self.shape.width % PIXELS_AT_ONCE

    def relabelled(self, shape: Shape) -> "Picture":
        return Picture(shape, self.addresses, self.strides, self.owner)

    def thinned(self, shape: Shape) -> "Picture":
        luma, *chroma = self.strides
        return Picture(shape, self.addresses, [luma, *(2 * stride for stride in chroma)], self.owner)

    def upended(self) -> "Picture":
        """Upside down with no copy: each plane starts at its last row, and its stride is negative."""
        addresses = [
            address and address + (_rows(self.shape, plane) - 1) * self.strides[plane]
            for plane, address in enumerate(self.addresses)
        ]
        return Picture(self.shape, addresses, [-stride for stride in self.strides], self.owner)

    def cropped(self, left: int, top: int, width: int, height: int) -> "Picture":
        if (width, height) == self.shape.size:
            return self
        margin = self.shape._replace(width=left, height=top)
        skipped = libav.row_bytes(margin.format, left)
        addresses = [
            address and address + _rows(margin, plane) * self.strides[plane] + skipped[plane]
            for plane, address in enumerate(self.addresses)
        ]
        return Picture(self.shape._replace(width=width, height=height), addresses, self.strides, self.owner)

    def seen_at(self, size: tuple[int, int]) -> "Picture":
        """Without its rows of data, unless the whole frame's size is asked for."""
        if not self.data_rows or size == self.shape.size:
            return self
        return self.cropped(0, 0, self.shape.width, self.shape.height - self.data_rows)

    def copy_to(self, other: "Picture") -> None:
        number = libav.pixel_format(self.shape.format)
        libav.image_copy(other.addresses, other.strides, self.addresses, self.strides, number, *self.shape.size)

    def plane(self, index: int) -> memoryview:
        """Its rows with their padding. The view does not keep the memory alive."""
        size = self.strides[index] * (_rows(self.shape, index) - 1)
        size += libav.row_bytes(self.shape.format, self.shape.width)[index]
        return _view(self.addresses[index] or 0, size)

    def fill(self, planes: Sequence[bytes | memoryview], strides: Sequence[int]) -> None:
        lengths = libav.row_bytes(self.shape.format, self.shape.width)
        for index, (data, step) in enumerate(zip(planes, strides, strict=True)):
            target, stride, length = self.plane(index), self.strides[index], lengths[index]
            for row in range(_rows(self.shape, index)):
                target[row * stride : row * stride + length] = data[row * step : row * step + length]


def address_of(memory: mmap.mmap) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(memory))


def _rows(shape: Shape, plane: int) -> int:
    return -(-shape.height >> libav.chroma_shifts(shape.format)[1]) if plane in (1, 2) else shape.height


def _view(address: int, size: int) -> memoryview:
    return memoryview(_AnyBytes.from_address(address)).cast("B")[:size]
