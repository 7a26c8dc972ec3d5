"""Capture into the driver's own memory. dmabuf clients borrow it; all others share one copy."""

import mmap

from v4l2d.daemon.sources.frames import DRIVER, WRITER, Buffer, FrameReceiver
from v4l2d.daemon.sources.source import DRIVER_BUFFERS
from v4l2d.kernel.buffers import DriverQueue, Slot
from v4l2d.kernel.constants import BufferType, Memory
from v4l2d.kernel.handle import Handle
from v4l2d.video.layout import Layout, Placement

from .queue import FrameQueue

_FEWEST_QUEUED = 2
_MOST_BUFFERS = 32  # VIDEO_MAX_FRAME
_BUFFERS_WITHOUT_GROWTH = 12
_LONGEST_STARVATION = 8  # Frames that a healthy client may miss because stalled ones hold the buffers.


class MappedQueue(FrameQueue):
    io = "mmap"

    def __init__(
        self, handle: Handle, buffer_type: BufferType, layout: Layout, fps: float, receiver: FrameReceiver
    ) -> None:
        super().__init__(handle, buffer_type, layout, fps, receiver)
        self._driver = DriverQueue(handle, buffer_type, Memory.MMAP)
        self._slots: dict[int, Slot] = {}
        self._maps: dict[int, list[mmap.mmap]] = {}
        # The driver holds each exported buffer until STREAMOFF, since it fills it again after every loan.
        self._exported: dict[int, Buffer] = {}
        self._lent: set[int] = set()
        self._capacity = _MOST_BUFFERS
        self._starved_frames = 0

    def allocate(self, count: int = DRIVER_BUFFERS) -> bool:
        for index in range(self._driver.allocate(count)):
            self._add(index)
        if self._slots:
            self._read_format_again()
        return bool(self._slots)

    def start(self) -> None:
        self._driver.start()

    def forward(self) -> bool | None:
        filled = self._driver.dequeue()
        if filled is None:
            return None
        index, driver_sequence, timestamp_ns, extents = filled
        placement = self._accept(self._maps[index][0], driver_sequence, timestamp_ns, extents)
        if self._lent:
            self._reclaim()
        if placement and self._receiver.has_borrowers:
            self._lend(index, timestamp_ns)
        if placement and self._receiver.has_readers:
            self._copy(index, placement, timestamp_ns)
        if index not in self._lent:
            self._driver.enqueue(self._slots[index])
        return placement is not None

    def close(self) -> None:
        self._driver.stop()
        super().close()
        while self._exported:
            _, buffer = self._exported.popitem()
            buffer.retire()
            buffer.release(DRIVER)
        for memory in (memory for maps in self._maps.values() for memory in maps):
            memory.close()

    def _add(self, index: int) -> None:
        self._slots[index] = self._driver.slot(index)
        self._maps[index] = self._driver.map(self._slots[index])
        self._driver.enqueue(self._slots[index])

    def _export(self, index: int) -> Buffer:
        if index not in self._exported:
            buffer = self._exported[index] = Buffer(index, [], self._maps[index][0], DRIVER)
            for plane in range(len(self._maps[index])):
                buffer.descriptors.append(self._driver.export(self._slots[index], plane))
        return self._exported[index]

    def _reclaim(self) -> None:
        self._receiver.collect_loans()
        for index in [index for index in self._lent if self._exported[index].holders == {DRIVER}]:
            self._lent.remove(index)
            self._driver.enqueue(self._slots[index])

    def _lend(self, index: int, timestamp_ns: int) -> None:
        if len(self._slots) - len(self._lent) < DRIVER_BUFFERS and len(self._slots) < self._capacity:
            if (added := self._driver.allocate_another()) is None:
                self._capacity = len(self._slots)
            else:
                self._add(added)
        placement = self.layout.place(self._extents, in_one_block=False)
        assert placement  # It has been checked, as one block.
        buffer, spare = self._export(index), self._capacity - len(self._lent) - _FEWEST_QUEUED
        is_starving = self._receiver.lend(
            self._frame_type(buffer, self.layout, placement, self._sequence, timestamp_ns), spare
        )
        self._starved_frames = self._starved_frames + 1 if is_starving and self._lent else 0
        if self._starved_frames == _LONGEST_STARVATION:
            self.on_out_of_buffers()
        if buffer.holders != {DRIVER}:
            self._lent.add(index)

    def _copy(self, index: int, placement: Placement, timestamp_ns: int) -> None:
        buffer = self._pool.take(WRITER)
        try:
            places = zip(self._maps[index], self.layout.bases, self.layout.image.planes, self._extents, strict=False)
            for memory, base, plane, (start, end) in places:
                end = min(end, plane.size, len(memory))
                with memoryview(memory) as view:
                    buffer.memory[base + start : base + end] = view[start:end]
            self._deliver(buffer, placement, timestamp_ns)
        finally:
            buffer.release(WRITER)


class LendingQueue(MappedQueue):
    """For a camera that starts with dmabuf clients."""

    def allocate(self, count: int = DRIVER_BUFFERS) -> bool:
        can_grow = self._driver.can_add_buffers()
        if not super().allocate(count if can_grow else _BUFFERS_WITHOUT_GROWTH):
            return False
        if not can_grow:
            self._capacity = len(self._slots)
        self._export(0)  # So that a driver without EXPBUF fails the call, not the stream.
        return True
