"""Capture straight into the memory that clients read."""

from collections.abc import Callable, Sequence
from typing import cast

from v4l2d.daemon.streams.memory import Frame, PoolBuffer
from v4l2d.daemon.streams.shared import SharedSink
from v4l2d.kernel.buffers import DriverQueue, Filled, Slot
from v4l2d.kernel.constants import BufferType, Memory

from .base import DEPTH, FrameQueue
from .cruise import Cruise

_USER_POINTER_SLOTS = 32


class UserPointerQueue(FrameQueue):
    """The driver writes straight into the memory that clients read."""

    io = "userptr"

    def start(self) -> bool:
        self._driver = DriverQueue(self._handle, self._buffer_type, Memory.USERPTR)
        count = self._driver.allocate(_USER_POINTER_SLOTS)
        self._slots: dict[int, Slot] = {}
        # Each slot keeps its last buffer alive. The driver goes on using the pages that it has pinned
        # for as long as the address stays the same, so no new buffer may get that address.
        self._bound: list[PoolBuffer | None] = [None] * count
        self._queued: dict[int, PoolBuffer] = {}
        if not count:
            return False
        self._read_format_again()
        first = self.pool.take()
        if not self._driver.accepts(self._point(0, first)):
            self._driver.allocate(0)
            return False
        self._bound[0] = self._queued[0] = first
        for _ in range(min(count, DEPTH) - 1):
            self._refill()
        self._driver.start()
        return True

    def forward(self) -> bool | None:
        filled = self._driver.dequeue()
        return None if filled is None else self._pass_on(filled)

    def cruise(self, may_go_on: Callable[[], bool], patience: float) -> None:
        if not (cruise := self._plan_cruise()):
            return
        held, first = cruise.held, cruise.held.sequence
        cruise.start(self._driver_sequence, self._extents[0][1])
        try:
            cruise.watch(may_go_on, patience)
        finally:
            self._outlets.sequence = held.sequence
            self._driver_sequence += held.sequence - first
            self._queued = {index: buffer for index, (_, buffer) in cruise.ring.items() if buffer is not held.buffer}
        has_leftover = cruise.has_leftover
        del cruise, held  # Or the frame could not be released.
        if has_leftover:
            self._pass_on(self._driver.last_dequeued())

    def _plan_cruise(self) -> Cruise | None:
        fanout = self._outlets.frames
        if self.layout.compressed or self._buffer_type != BufferType.VIDEO_CAPTURE or not self._placement:
            return None
        with fanout.lock:
            if not all(isinstance(receiver, SharedSink) for receiver in fanout.receivers):
                return None
            sinks = cast(Sequence[SharedSink], fanout.receivers)
            frames = {sink.sole_frame(self._queued.values()) for sink in sinks}
        held = frames.pop() if len(frames) == 1 else None
        if held is None or held.sequence != self._outlets.sequence or not isinstance(held.buffer, PoolBuffer):
            return None
        buffers = (held.buffer, *self._queued.values())
        if any(self._bound[each.slot] is not each or each.generation != self.pool.generation for each in buffers):
            return None
        ring = {each.slot: (self._slots[each.slot], each) for each in buffers}
        return Cruise(self._driver, ring, held, fanout, sinks)

    def _pass_on(self, filled: Filled) -> bool:
        index, driver_sequence, timestamp_ns, extents = filled
        buffer, outlets = self._queued.pop(index), self._outlets
        placement = self._accept(buffer.memory, driver_sequence, extents)
        if placement is None:
            self.pool.give_back(buffer)
        else:
            give_back = self.pool.give_back
            outlets.frames.deliver(Frame(buffer, give_back, self.layout, placement, outlets.sequence, timestamp_ns))
        self._refill()
        return placement is not None

    def close(self) -> None:
        self._driver.stop()
        self._queued, self._bound = {}, []

    def fills_retired_buffers(self) -> bool:
        return any(buffer.generation != self.pool.generation for buffer in list(self._queued.values()))

    def _refill(self) -> None:
        buffer = self.pool.take()
        if self._bound[buffer.slot] is not buffer:
            self._point(min(set(range(len(self._bound))) - self._queued.keys(), key=self._worth), buffer)
        self._queued[buffer.slot] = buffer
        self._driver.enqueue(self._slots[buffer.slot])
        self._bound[buffer.slot] = buffer

    def _worth(self, index: int) -> int:
        """Pinning is dear, so take a retired buffer's slot, or an empty one, before a live buffer's."""
        buffer = self._bound[index]
        if buffer is None:
            return 1
        return 2 if buffer.generation == self.pool.generation else 0

    def _point(self, index: int, buffer: PoolBuffer) -> Slot:
        buffer.slot = index
        slot = self._slots[index] = self._driver.slot(index)
        places = zip(self.layout.bases, self.layout.image.planes, strict=True)
        slot.point_at([(buffer.address + base, plane.size) for base, plane in places])
        return slot
