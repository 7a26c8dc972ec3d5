"""A stream's format, and its frames."""

import mmap
import os
from _thread import RLock  # `threading` has the same lock, and would slow every program's start.
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import TYPE_CHECKING, Any, NoReturn, Self

from v4l2d import errors
from v4l2d.common import protocol

from .connection import reporting_shortages

if TYPE_CHECKING:
    from v4l2d.video.pixels import PlaneShape

_SIXTEEN_BIT = dict.fromkeys(("Y10", "Y12", "Y14", "Y16", "Z16"), "<u2") | {"Y16-BE": ">u2"}
_SIZE_OFFSET = 24  # In a frame message. From here on it describes the planes.


@cache
def _shapes(fourcc: str) -> "tuple[PlaneShape, ...]":
    from v4l2d.video import pixels  # It loads `fractions`, which a program that reads no pixels need not wait for.

    return pixels.SHAPES.get(fourcc, ())


@lru_cache(maxsize=16)
def _layout(description: bytes) -> tuple[protocol.Plane, ...]:
    return protocol.unpack_planes(bytes(_SIZE_OFFSET) + description)


@dataclass(frozen=True)
class Format:
    format: str
    width: int
    height: int
    fps: float
    frame_size: int
    bytes_per_line: list[int]
    transport: str
    converted: bool
    field: str
    colorspace: str
    encoding: str
    range: str
    sample_aspect: tuple[int, int] = (1, 1)  # A pixel's width over its height.
    field_order: str = "progressive"
    untouched: bool = False  # The software controls, such as `rotate`, do not apply to this stream.

    @classmethod
    def from_bus(cls, values: Mapping[str, Any]) -> "Format":
        given = {name: values[key] for name in cls.__dataclass_fields__ if (key := name.replace("_", "-")) in values}
        given["sample_aspect"] = tuple(given.get("sample_aspect", (1, 1)))
        return cls(**given)


class ReleasePage:
    """The shared word that tells the daemon which frames it may reuse: all whose sequence number is below it.

    So frames are released in order, and the oldest held frame keeps every later one too.
    """

    def __init__(self) -> None:
        self.word = memoryview(bytearray(protocol.RELEASE_PAGE_SIZE)).cast("Q")
        # One entry for each call of `Frame.hold`: the daemon's sequence number, and the frame's place on its socket.
        self.holds: list[tuple[int, int]] = []
        self._read_up_to = 0  # What the word would be without the holds. Kept only while there are some.
        self._lock = RLock()  # Any thread may release a frame, and so may a finalizer.

    def release_below(self, sequence: int) -> None:
        with self._lock:
            self._read_up_to = sequence
            self._store(self.holds)

    def add_hold(self, hold: tuple[int, int]) -> None:
        with self._lock:
            if not self.holds:
                self._read_up_to = self.word[0]
            if hold[0] < self._read_up_to and hold not in self.holds:
                raise errors.InvalidArgument("This frame is released already. Call `hold` before the next read.")
            self.holds.append(hold)

    def remove_hold(self, hold: tuple[int, int]) -> None:
        with self._lock:
            if hold in self.holds:
                others = self.holds.copy()
                others.remove(hold)
                self._store(others)  # First, because the reader writes the word without the lock once `holds` is empty.
                self.holds.remove(hold)

    def unmap(self) -> None:
        """A frame that outlives its stream must not keep the page's descriptor open."""
        self.word = memoryview(bytearray(self.word)).cast("Q")

    def _store(self, holds: list[tuple[int, int]]) -> None:
        self.word[0] = min(self._read_up_to, min(holds)[0]) if holds else self._read_up_to


class MappedBuffer:
    """It is never unmapped by hand: the mapping lasts for as long as any view of it, so none can dangle."""

    def __init__(self, descriptors: Sequence[int], page: ReleasePage) -> None:
        self.descriptors = tuple(descriptors)
        self.page = page
        # The last NumPy array made of this buffer, and the description of the planes that it is valid for.
        self.array: tuple[bytes, Any] = (b"", None)

    @cached_property
    @reporting_shortages()
    def views(self) -> list[memoryview]:
        sizes = ((fd, os.lseek(fd, 0, os.SEEK_END)) for fd in self.descriptors)
        return [memoryview(mmap.mmap(fd, size, prot=mmap.PROT_READ)) for fd, size in sizes]

    def __reduce__(self) -> NoReturn:
        """A copy would close the same descriptors again."""
        raise TypeError("A Frame cannot be pickled or deep-copied. Take `bytes(frame.data)` or `numpy.array(frame)`.")

    def __del__(self, close: Any = os.close) -> None:  # The module may be gone at exit.
        for descriptor in self.descriptors:
            close(descriptor)


class Frame:
    """One picture. It stays as it is until the next read from its stream or, after `hold`, until `release`."""

    __slots__ = ("_buffer", "_message", "_place", "format", "sequence", "size", "timestamp_ns")

    # `Channel.receive` sets these, which saves a call for each frame.
    _buffer: MappedBuffer
    _message: bytes
    _place: int  # How many frames came before it on its socket.
    format: Format
    sequence: int
    size: int
    timestamp_ns: int  # On the clock of `time.monotonic_ns`.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def hold(self) -> Self:
        """Keep the frame past the next read, with no copy. It and all later frames count against the queue."""
        self._buffer.page.add_hold(self._as_hold())
        return self

    def release(self) -> None:
        """Undo one `hold`, on any thread. It does nothing to a frame that is not held."""
        self._buffer.page.remove_hold(self._as_hold())

    def _as_hold(self) -> tuple[int, int]:
        return protocol.FRAME.unpack_from(self._message)[2], self._place

    @property
    def layout(self) -> tuple[protocol.Plane, ...]:
        """Where each colour plane lies: its `descriptor` (an index), `offset`, `size` and `stride`."""
        return _layout(self._message[_SIZE_OFFSET:])

    @property
    def descriptors(self) -> tuple[int, ...]:
        """The memfd or the dmabufs. They stay open for as long as the frame is referred to."""
        return self._buffer.descriptors

    @property
    def planes(self) -> list[memoryview]:
        """Each colour plane as it lies in memory, with any row padding. Nothing is copied."""
        views = self._buffer.views
        return [views[plane.descriptor][plane.offset : plane.offset + plane.size] for plane in self.layout]

    @property
    def data(self) -> memoryview:
        """The planes back to back, with no row padding. It is a copy only if the driver pads or splits them."""
        layout = self.layout
        first, last = layout[0], layout[-1]
        is_one_piece = last.descriptor == 0 and last.offset + last.size - first.offset == self.size
        if is_one_piece and self._row_bytes(layout) == [plane.stride for plane in layout]:
            return self._buffer.views[0][first.offset : first.offset + self.size]
        rows = (
            view[start : start + length] if plane.stride else view
            for plane, view, length in zip(layout, self.planes, self._row_bytes(layout), strict=True)
            for start in range(0, plane.size, plane.stride or plane.size)
        )
        return memoryview(b"".join(rows))

    def _row_bytes(self, layout: Sequence[protocol.Plane]) -> list[int]:
        if shapes := _shapes(self.format.format):
            return [shape.row_bytes(self.format.width) for shape in shapes]
        return [plane.stride for plane in layout]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        description, array = self._buffer.array
        if description != self._message[_SIZE_OFFSET:]:
            array, is_in_place = self._make_array()
            if is_in_place:
                self._buffer.array = self._message[_SIZE_OFFSET:], array
        # Always a new object, since its shape and flags are the caller's to change.
        return array[...].astype(dtype or array.dtype, copy=bool(copy)) if dtype is not None or copy else array[...]

    def _make_array(self) -> tuple[Any, bool]:
        """Also whether it is a view of the buffer."""
        import numpy

        name, width, height = self.format.format, self.format.width, self.format.height
        shapes = _shapes(name)
        if len(shapes) == 1 and shapes[0].bits % 8 == 0:
            depth, stride = shapes[0].bits // 8, self.layout[0].stride
            sides = 2 if depth == 1 or name in _SIXTEEN_BIT else 3
            shape, strides = (height, width, depth)[:sides], (stride, depth, 1)[:sides]
            return numpy.ndarray(shape, _SIXTEEN_BIT.get(name, "u1"), self.planes[0], strides=strides), True
        data = self.data
        array = numpy.frombuffer(data, "u1")
        has_rows = len(shapes) > 1 and not array.size % width
        return array.reshape(-1, width) if has_rows else array, isinstance(data.obj, mmap.mmap)

    def __repr__(self) -> str:
        return f"<Frame {self.sequence}: {self.format.format} {self.format.width}x{self.format.height}>"
