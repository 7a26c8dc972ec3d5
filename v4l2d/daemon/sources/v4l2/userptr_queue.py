"""Capture straight into the memory that clients read."""

import mmap
from typing import NamedTuple

from v4l2d.daemon.sources.frames import DRIVER, Buffer, address_of
from v4l2d.daemon.streams.router import Router
from v4l2d.kernel.buffers import DriverQueue, Slot
from v4l2d.kernel.constants import BufferType, Memory
from v4l2d.kernel.handle import Handle
from v4l2d.video.layout import Layout

from .queue import DEPTH, FrameQueue

_USER_POINTER_SLOTS = 32


class _Binding(NamedTuple):
    """The driver goes on using the pages that it has pinned for as long as a slot's address stays the same.

    So the mapping is kept, even after its buffer has closed, and no new buffer can get that address.
    """

    number: int
    slot: Slot
    memory: mmap.mmap


class UserPointerQueue(FrameQueue):
    io = "userptr"

    def __init__(self, handle: Handle, buffer_type: BufferType, layout: Layout, router: Router) -> None:
        super().__init__(handle, buffer_type, layout, router)
        self._driver = DriverQueue(handle, buffer_type, Memory.USERPTR)
        self._slot_count = 0
        self._bindings: dict[Buffer, _Binding] = {}
        self._queued: dict[int, Buffer] = {}

    def allocate(self) -> bool:
        self._slot_count = self._driver.allocate(_USER_POINTER_SLOTS)
        if not self._slot_count:
            return False
        self._read_format_again()
        first = self._queued[0] = self._pool.take(DRIVER)
        if not self._driver.accepts(self._bind(first, 0).slot):
            self._driver.allocate(0)
            return False
        for _ in range(min(self._slot_count, DEPTH) - 1):
            self._refill()
        return True

    def start(self) -> None:
        self._driver.start()

    def forward(self) -> bool | None:
        filled = self._driver.dequeue()
        if filled is None:
            return None
        index, driver_sequence, timestamp_ns, extents = filled
        buffer = self._queued[index]
        placement = self._accept(buffer.memory, driver_sequence, extents)
        if placement is not None:
            self._deliver(buffer, placement, timestamp_ns)
        self._queued.pop(index).release(DRIVER)
        self._refill()
        return placement is not None

    def close(self) -> None:
        self._driver.stop()
        super().close()
        while self._queued:
            self._queued.popitem()[1].release(DRIVER)
        self._bindings.clear()

    def _refill(self) -> None:
        buffer = self._pool.take(DRIVER)
        index, slot, _ = self._bindings.get(buffer) or self._bind(buffer, self._cheapest_slot())
        self._queued[index] = buffer
        self._driver.enqueue(slot)

    def _cheapest_slot(self) -> int:
        """Pinning is dear, so take a retired buffer's slot, or an empty one, before a live buffer's."""
        costs = {binding.number: 0 if buffer.is_retired else 2 for buffer, binding in self._bindings.items()}
        return min(set(range(self._slot_count)) - self._queued.keys(), key=lambda index: costs.get(index, 1))

    def _bind(self, buffer: Buffer, index: int) -> _Binding:
        binding, address = _Binding(index, self._driver.slot(index), buffer.memory), address_of(buffer.memory)
        places = zip(self.layout.bases, self.layout.image.planes, strict=True)
        binding.slot.point_at([(address + base, plane.size) for base, plane in places])
        self._bindings = {other: kept for other, kept in self._bindings.items() if kept.number != index}
        self._bindings[buffer] = binding
        return binding
