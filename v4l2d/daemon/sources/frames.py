"""Frames, the sealed memory that they live in, and where a source delivers them."""

import ctypes
import itertools
import mmap
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Protocol

from v4l2d.kernel import memfd
from v4l2d.video.layout import Layout, Placement

FIXED_SIZE = memfd.SEAL_SHRINK | memfd.SEAL_GROW | memfd.SEAL_SEAL
# The two holders that fill a buffer. Every other holder only reads it.
DRIVER, WRITER = "driver", "writer"


def sealed_memory(name: str, size: int, seals: int) -> tuple[int, mmap.mmap]:
    """A memfd and our mapping of it, which stays writable whatever the seals."""
    descriptor = memfd.create(name)
    try:
        os.ftruncate(descriptor, size)
        memory = mmap.mmap(descriptor, size)
        memfd.seal(descriptor, seals)
    except BaseException:
        os.close(descriptor)
        raise
    return descriptor, memory


class Buffer:
    """Memory that clients may map. It is not filled again, or closed, while anything holds it.

    Any thread may release or retire it. A thread may acquire it only while another hold is known to last.
    """

    __slots__ = ("_on_release", "descriptors", "holders", "is_retired", "memory", "number", "retired_for")

    def __init__(self, number: int, descriptors: Iterable[int], memory: mmap.mmap, holder: object) -> None:
        self.number = number  # What clients call it.
        self.descriptors = list(descriptors)
        self.memory = memory
        self.holders = {holder}
        self.is_retired = False
        self.retired_for: int | None = None  # The user whose leaving retired it.
        self._on_release: Callable[[], None] | None = None

    @property
    def is_being_filled(self) -> bool:
        return DRIVER in self.holders or WRITER in self.holders

    def acquire(self, holder: object) -> None:
        self.holders.add(holder)

    def release(self, holder: object) -> None:
        self.holders.remove(holder)
        if self.is_retired:
            self._close_if_unheld()
            if self._on_release:
                self._on_release()

    def retire(self, on_release: Callable[[], None] | None = None) -> None:
        """Take it out of use: it is closed at its last release. `on_release` is called at each release until then."""
        self._on_release = on_release or self._on_release
        self.is_retired = True
        self._close_if_unheld()

    def _close_if_unheld(self) -> None:
        if not self.holders:
            with suppress(IndexError, AttributeError):  # Two threads may get here, or one thread twice.
                del self.memory
                while True:
                    os.close(self.descriptors.pop())


def address_of(memory: mmap.mmap) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(memory))


class Pool:
    """Buffers that the daemon and the driver write, and that clients can only read.

    It grows when every buffer is held, so that no client can starve the driver. Only one thread at a time
    may call its methods.
    """

    def __init__(self, buffer_size: int) -> None:
        self._buffer_size = buffer_size
        self._buffers: list[Buffer] = []

    def take(self, holder: str) -> Buffer:
        for buffer in self._buffers:
            if not buffer.holders:
                # Hold it before testing it. Otherwise another thread could retire and close it in between.
                buffer.holders.add(holder)
                if not buffer.is_retired:
                    return buffer
                buffer.release(holder)
                self._buffers = [other for other in self._buffers if other is not buffer]
        return self._grow(holder)

    def close(self) -> None:
        while self._buffers:
            self._buffers.pop().retire()

    def _grow(self, holder: str) -> Buffer:
        taken = {buffer.number for buffer in self._buffers}
        descriptor, memory = sealed_memory("v4l2d-frame", self._buffer_size, FIXED_SIZE | memfd.SEAL_FUTURE_WRITE)
        number = next(number for number in itertools.count() if number not in taken)
        self._buffers.append(Buffer(number, [descriptor], memory, holder))
        return self._buffers[-1]


class SourceFrame:
    """A picture in a buffer. Whoever keeps a frame beyond the call that brought it must acquire its buffer."""

    __slots__ = ("buffer", "layout", "placement", "sequence", "timestamp_ns")

    is_delta = False

    def __init__(self, buffer: Buffer, layout: Layout, placement: Placement, sequence: int, timestamp_ns: int) -> None:
        self.buffer = buffer
        self.layout = layout
        self.placement = placement
        self.sequence = sequence  # Among all the frames of its node.
        self.timestamp_ns = timestamp_ns

    def tight_planes(self) -> list[memoryview]:
        return self.layout.without_padding(self.buffer.memory, self.placement)


class DeltaFrame(SourceFrame):
    """Of H.264 or HEVC. It can be decoded only after all frames since the last keyframe."""

    __slots__ = ()
    is_delta = True


class FrameReceiver(Protocol):
    """A run calls it from any thread, but from one at a time. No call waits for a client."""

    @property
    def has_readers(self) -> bool:
        """Whether anyone wants `deliver`. If not, a source may save itself a copy."""

    @property
    def has_borrowers(self) -> bool:
        """Whether anyone wants `lend`."""

    def next_sequence(self) -> int:
        """The number for a new frame. Numbers go on through restarts."""

    def miss(self, count: int) -> None:
        """Frames were lost or corrupt."""

    def deliver(self, frame: SourceFrame) -> None:
        """Pass on a frame in a buffer of a `Pool`. The caller holds the buffer during the call."""

    def lend(self, frame: SourceFrame, spare: int) -> bool:
        """Offer the source's own buffer to the dmabuf clients. The source can do without `spare` more of them.

        Returns whether a client that holds no buffer had to go without.
        """

    def collect_loans(self) -> None:
        """Release the lent buffers that clients are done with."""
