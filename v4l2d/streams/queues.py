"""The three ways to get frames from a driver: user pointers, mmap and read()."""

import mmap
import time
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass, field

from ..kernel.buffers import DriverQueue, Extents, Slot, read_frame
from ..kernel.constants import BufferType, Memory
from ..kernel.formats import get_format
from ..kernel.handle import Handle
from .fanout import Fanout
from .layout import Layout, Placement, whole_jpeg
from .memory import Buffer, Frame, Pool, PoolBuffer

DEPTH = 4  # The buffers that the driver has at any time, whatever the clients hold.
_FEWEST_QUEUED = 2
_USER_POINTER_SLOTS = 32
_LONGEST_GAP = 1 << 16


@dataclass
class Outlets:
    """Where the frames of a node go. This outlives any one run of the camera."""

    frames: Fanout = field(default_factory=Fanout)
    dmabufs: Fanout = field(default_factory=Fanout)
    sequence: int = -1

    def miss(self, count: int) -> None:
        self.frames.miss(count)
        self.dmabufs.miss(count)


class FrameQueue(ABC):
    io: str

    def __init__(self, handle: Handle, buffer_type: BufferType, layout: Layout, outlets: Outlets) -> None:
        self.layout = layout
        self.pool = Pool(layout.buffer_size)
        self._handle = handle
        self._buffer_type = buffer_type
        self._outlets = outlets
        self._driver_sequence = -1
        self._extents: Extents = ()
        self._placement: Placement | None = None

    @abstractmethod
    def start(self) -> bool:
        """Start the camera. False if the driver does not offer this method."""

    @abstractmethod
    def forward(self) -> bool | None:
        """Pass on one frame. False if it was spoiled, None if there was none."""

    def close(self) -> None:  # noqa: B027
        """Stop the camera and give back the driver's memory."""

    def fills_retired_buffers(self) -> bool:
        return False

    def _read_format_again(self) -> None:
        """Some drivers settle on their buffer sizes only when buffers are requested."""
        image = get_format(self._handle, self._buffer_type)
        if image and image != self.layout.image:
            self.layout = Layout(image, self.layout.compressed)
            self.pool = Pool(self.layout.buffer_size)

    def _accept(self, memory: mmap.mmap, driver_sequence: int, extents: Extents) -> Placement | None:
        """Number a frame and check it. What the driver skipped, or spoiled, counts as dropped."""
        step = driver_sequence - self._driver_sequence
        self._driver_sequence = driver_sequence
        if step != 1:
            if 1 < step < _LONGEST_GAP:
                self._outlets.miss(step - 1)
            else:
                step = 1
        self._outlets.sequence += step
        if self.layout.is_jpeg:
            extents = whole_jpeg(memory, extents)
        if extents != self._extents:
            self._extents, self._placement = extents, self.layout.place(extents)
        if self._placement is None:
            self._outlets.miss(1)
        return self._placement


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
        if filled is None:
            return None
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


class ReadQueue(FrameQueue):
    """For drivers without streaming. Frames are stamped and numbered as they are read."""

    io = "read"

    def start(self) -> bool:
        if len(self.layout.image.planes) > 1:
            return False
        self.forward()  # The first read starts the camera, and brings its refusal if there is one.
        return True

    def forward(self) -> bool | None:
        buffer = self.pool.take()
        size = read_frame(self._handle, buffer.memory)
        placement = None if size is None else self._accept(buffer.memory, self._driver_sequence + 1, ((0, size),))
        if placement is None:
            self.pool.give_back(buffer)
            return None if size is None else False
        sequence, now = self._outlets.sequence, time.monotonic_ns()
        self._outlets.frames.deliver(Frame(buffer, self.pool.give_back, self.layout, placement, sequence, now))
        return True
