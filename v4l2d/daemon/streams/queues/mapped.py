"""Capture into the driver's own memory."""

import mmap
from collections import deque

from v4l2d.daemon.streams.memory import Buffer, Frame
from v4l2d.kernel.buffers import DriverQueue, Slot
from v4l2d.kernel.constants import Memory
from v4l2d.video.layout import Placement

from .base import DEPTH, FrameQueue

_FEWEST_QUEUED = 2


class MappedQueue(FrameQueue):
    """The driver owns the memory. dmabuf clients borrow it; all others share one copy."""

    io = "mmap"

    def start(self) -> bool:
        self._driver = DriverQueue(self._handle, self._buffer_type, Memory.MMAP)
        self._slots: dict[int, Slot] = {}
        self._maps: dict[int, list[mmap.mmap]] = {}
        self._exported: dict[int, Buffer] = {}
        self._returned: deque[Buffer] = deque()
        self._queued = 0
        for index in range(self._driver.allocate(DEPTH)):
            self._add(index)
        if self._slots:
            self._read_format_again()
            self._driver.start()
        return bool(self._slots)

    def export(self, index: int) -> Buffer:
        if index not in self._exported:
            buffer = Buffer(index, (), self._maps[index][0])
            for plane in range(len(self._maps[index])):
                buffer.descriptors += (self._driver.export(self._slots[index], plane),)
            self._exported[index] = buffer
        return self._exported[index]

    def forward(self) -> bool | None:
        filled = self._driver.dequeue()
        if filled is None:
            return None
        index, driver_sequence, timestamp_ns, extents = filled
        self._queued -= 1
        placement = self._accept(self._maps[index][0], driver_sequence, extents)
        is_lent = placement is not None and bool(self._outlets.dmabufs.receivers) and self._lend(index, timestamp_ns)
        if placement and self._outlets.frames.receivers:
            self._copy(index, placement, timestamp_ns)
        if not is_lent:
            self._enqueue(index)
        while self._returned:
            self._enqueue(self._returned.popleft().number)
        return placement is not None

    def close(self) -> None:
        self._driver.stop()
        for memory in (memory for maps in self._maps.values() for memory in maps):
            memory.close()
        self._exported.clear()
        self._returned.clear()

    def _add(self, index: int) -> None:
        self._slots[index] = self._driver.slot(index)
        self._maps[index] = self._driver.map(self._slots[index])
        self._enqueue(index)

    def _enqueue(self, index: int) -> None:
        self._driver.enqueue(self._slots[index])
        self._queued += 1

    def _lend(self, index: int, timestamp_ns: int) -> bool:
        """Give the buffer to the dmabuf clients, if the driver can spare it."""
        if self._queued + len(self._returned) < DEPTH - 1 and (added := self._driver.allocate_another()) is not None:
            self._add(added)
        placement = self.layout.place(self._extents, in_one_block=False)
        if placement is None or self._queued + len(self._returned) < _FEWEST_QUEUED:
            self._outlets.dmabufs.miss(1)
            return False
        sequence = self._outlets.sequence
        frame = Frame(self.export(index), self._returned.append, self.layout, placement, sequence, timestamp_ns)
        self._outlets.dmabufs.deliver(frame)
        return True

    def _copy(self, index: int, placement: Placement, timestamp_ns: int) -> None:
        buffer = self.pool.take()
        places = zip(self._maps[index], self.layout.bases, self.layout.image.planes, self._extents, strict=False)
        for memory, base, plane, (start, end) in places:
            end = min(end, plane.size, len(memory))
            with memoryview(memory) as view:
                buffer.memory[base + start : base + end] = view[start:end]
        sequence = self._outlets.sequence
        self._outlets.frames.deliver(Frame(buffer, self.pool.give_back, self.layout, placement, sequence, timestamp_ns))
