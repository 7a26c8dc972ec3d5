"""Frames, and the sealed memory that they live in."""

import ctypes
import itertools
import mmap
import os
from collections import deque
from collections.abc import Callable
from typing import Any

from v4l2d.common.protocol import FRAME, Kind
from v4l2d.kernel import memfd
from v4l2d.video.layout import Layout, Placement

FIXED_SIZE = memfd.SEAL_SHRINK | memfd.SEAL_GROW | memfd.SEAL_SEAL
_FRAME_KIND = int(Kind.FRAME)
_pack_notice = FRAME.pack
_serials = itertools.count()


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
    """Descriptors that clients may map. They are closed when the last reference to this goes."""

    descriptors: tuple[int, ...] = ()

    def __init__(self, number: int, descriptors: tuple[int, ...], memory: mmap.mmap) -> None:
        self.number = number  # What clients call it. Numbers are used again; serials are not.
        self.serial = next(_serials)
        self.descriptors = descriptors
        self.memory = memory

    def __del__(self) -> None:
        for descriptor in self.descriptors:
            os.close(descriptor)


class PoolBuffer(Buffer):
    """Memory that the daemon and the driver write, and that clients can only read."""

    def __init__(self, number: int, size: int, generation: int) -> None:
        descriptor, memory = sealed_memory("v4l2d-frame", size, FIXED_SIZE | memfd.SEAL_FUTURE_WRITE)
        super().__init__(number, (descriptor,), memory)
        self.address = ctypes.addressof(ctypes.c_char.from_buffer(memory))
        self.generation = generation
        self.slot = 0


class Pool:
    """Grows when every buffer is held, so that no client can starve the driver."""

    def __init__(self, buffer_size: int) -> None:
        self._buffer_size = buffer_size
        self._free: deque[PoolBuffer] = deque()
        self.give_back = self._free.append
        self.generation = 0
        self._numbered_generation = 0
        self._numbers = itertools.count()

    def take(self) -> PoolBuffer:
        """Called by one thread only: the one that fills the buffers."""
        generation, free = self.generation, self._free
        while free:
            buffer = free.popleft()
            if buffer.generation == generation:
                return buffer
        if self._numbered_generation != generation:
            self._numbered_generation, self._numbers = generation, itertools.count()
        return PoolBuffer(next(self._numbers), self._buffer_size, generation)

    def retire(self) -> None:
        """Never fill the present buffers again: a client that has left may still have them mapped."""
        self.generation += 1


class Frame:
    """A picture in a buffer. Holding a reference holds the buffer, on whichever thread."""

    __slots__ = ("_give_back", "buffer", "layout", "notice", "placement", "sequence", "timestamp_ns")

    def __init__(
        self,
        buffer: Buffer,
        give_back: Callable[[Any], None],
        layout: Layout,
        placement: Placement,
        sequence: int,
        timestamp_ns: int,
    ) -> None:
        self.buffer = buffer
        self._give_back = give_back
        self.layout = layout
        self.placement = placement
        self.sequence = sequence
        self.timestamp_ns = timestamp_ns
        header = _pack_notice(_FRAME_KIND, buffer.number, sequence, timestamp_ns, placement.size, placement.count)
        self.notice = header + placement.packed

    def __del__(self) -> None:
        self._give_back(self.buffer)

    def tight_planes(self) -> list[memoryview]:
        return self.layout.without_padding(self.buffer.memory, self.placement)
