"""Capture straight into the memory that clients read."""

import mmap
from dataclasses import dataclass

from v4l2d import errors
from v4l2d.daemon.sources.frames import DRIVER, Buffer, FrameReceiver, address_of
from v4l2d.daemon.sources.source import DRIVER_BUFFERS
from v4l2d.kernel.buffers import DriverQueue, Slot
from v4l2d.kernel.constants import BufferType, Memory
from v4l2d.kernel.handle import Handle
from v4l2d.video.layout import Layout

from .queue import FrameQueue

_USER_POINTER_SLOTS = 32


@dataclass(frozen=True, slots=True)
class _Binding:
    """A buffer in one of the driver's slots.

    vb2 keeps using the pages that it has pinned while a slot's address stays the same. So the mapping is kept even
    after its buffer has closed, and no new buffer can get that address.
    """

    number: int
    slot: Slot
    memory: mmap.mmap


class UserPointerQueue(FrameQueue):
    io = "userptr"
    was_refused = False  # A QBUF has failed, as when the kernel can pin no more memory.

    def __init__(
        self, handle: Handle, buffer_type: BufferType, layout: Layout, fps: float, receiver: FrameReceiver
    ) -> None:
        super().__init__(handle, buffer_type, layout, fps, receiver)
        self._driver = DriverQueue(handle, buffer_type, Memory.USERPTR)
        self._slot_count = 0
        self._bindings: dict[Buffer, _Binding] = {}
        self._queued: dict[int, Buffer] = {}

    def allocate(self) -> bool:
        """A driver may refuse user pointers at REQBUFS, or only at a QBUF, and with almost any errno."""
        try:
            # vb2 raises the count to the driver's minimum, and starts the camera only when that many are queued.
            if 0 < (fewest := self._driver.allocate(1)) <= DRIVER_BUFFERS:
                self._slot_count = self._driver.allocate(_USER_POINTER_SLOTS)
                self._read_format_again()
                for _ in range(fewest):
                    self.add_buffer()
                return bool(self._queued)
        except errors.Failed:
            pass
        self._driver.allocate(0)
        return False

    def start(self) -> None:
        self._driver.start()

    def add_buffer(self) -> bool:
        is_short = len(self._queued) < min(DRIVER_BUFFERS, self._slot_count)
        if is_short:
            self._refill()
        return is_short

    def forward(self) -> bool | None:
        filled = self._driver.dequeue()
        if filled is None:
            return None
        index, driver_sequence, timestamp_ns, extents = filled
        buffer = self._queued[index]
        placement = self._accept(buffer.memory, driver_sequence, timestamp_ns, extents)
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
        binding = self._bindings.get(buffer) or self._bind(buffer, self._cheapest_slot())
        self._queued[binding.number] = buffer
        try:
            self._driver.enqueue(binding.slot)
        except errors.Failed:
            self.was_refused = True
            raise

    def _cheapest_slot(self) -> int:
        """Pinning pages is slow, so take a retired buffer's slot, or an empty one, before a live buffer's."""
        costs = {binding.number: 0 if buffer.is_retired else 2 for buffer, binding in self._bindings.items()}
        return min(set(range(self._slot_count)) - self._queued.keys(), key=lambda index: costs.get(index, 1))

    def _bind(self, buffer: Buffer, index: int) -> _Binding:
        binding, address = _Binding(index, self._driver.slot(index), buffer.memory), address_of(buffer.memory)
        places = zip(self.layout.bases, self.layout.image.planes, strict=True)
        binding.slot.point_at([(address + base, plane.size) for base, plane in places])
        self._bindings = {other: kept for other, kept in self._bindings.items() if kept.number != index}
        self._bindings[buffer] = binding
        return binding
