"""One opener's mmap buffers, with videobuf2's rules. `call` is the body of an ioctl on a `v4l2_buffer`."""

import errno
import mmap
from collections import deque
from dataclasses import dataclass

from v4l2d.kernel.constants import BufferFlag, Field, Memory

from .compat import BUFFER
from .fuse import IOCTL_DONE, IOCTL_IN, refusal
from .memory import BufferMemory

MOST_BUFFERS = 8
_DEQUEUED, _QUEUED, _DONE = 0, int(BufferFlag.QUEUED), int(BufferFlag.DONE)
_MAPPED, _MONOTONIC = int(BufferFlag.MAPPED), int(BufferFlag.TIMESTAMP_MONOTONIC)
_CAPTURE, _MMAP, _PROGRESSIVE = 1, int(Memory.MMAP), int(Field.NONE)
_HEAD = IOCTL_IN.size
_LAYOUTS = {_HEAD + size: layout for size, layout in BUFFER.items()}


@dataclass(eq=False, slots=True)
class MmapBuffer:
    index: int
    start: int  # In the region.
    state: int = _DEQUEUED
    used: int = 0
    sequence: int = 0
    timestamp_ns: int = 0


class MmapBuffers:
    def __init__(self) -> None:
        self.all: list[MmapBuffer] = []
        self.queued: deque[MmapBuffer] = deque()
        self.done: deque[MmapBuffer] = deque()
        self.has_been_fed = False  # Until the first QBUF, videobuf2's poll() reports an error.
        self.length = self.offset = 0

    def allocate(self, memory: BufferMemory, count: int, length: int) -> None:
        self.cancel()
        self.all = []
        if count:
            stride = -(-length // mmap.PAGESIZE) * mmap.PAGESIZE
            self.length, (self.offset, self._region) = length, memory.allocate(min(count, MOST_BUFFERS), stride)
            self.all = [MmapBuffer(*place) for place in enumerate(range(0, len(self._region), stride))]

    def query(self, call: bytes) -> bytes:
        index, buffer_type, *_ = _LAYOUTS[len(call)].unpack_from(call, _HEAD)
        if buffer_type != _CAPTURE or index >= len(self.all):
            raise refusal(errno.EINVAL)
        return self._describe(self.all[index], call)

    def enqueue(self, call: bytes) -> bytes:
        index, buffer_type, _, _, _, _, _, _, memory, _, _ = _LAYOUTS[len(call)].unpack_from(call, _HEAD)
        if buffer_type != _CAPTURE or memory != _MMAP or index >= len(self.all) or self.all[index].state:
            raise refusal(errno.EINVAL)
        buffer = self.all[index]
        buffer.state, self.has_been_fed = _QUEUED, True
        self.queued.append(buffer)
        return self._describe(buffer, call)

    def fill(self, data: memoryview, sequence: int, timestamp_ns: int) -> MmapBuffer | None:
        """Copy a frame into the next queued buffer, if there is one. `finish` hands that to the program."""
        used = len(data)
        if not self.queued or used > self.length:
            return None
        buffer = self.queued.popleft()
        self._region[buffer.start : buffer.start + used] = data
        buffer.used, buffer.sequence, buffer.timestamp_ns = used, sequence, timestamp_ns
        return buffer

    def finish(self, buffer: MmapBuffer) -> None:
        buffer.state = _DONE
        self.done.append(buffer)

    def dequeue(self, call: bytes) -> bytes:
        buffer = self.done.popleft()
        buffer.state = _DEQUEUED
        return self._describe(buffer, call)

    def cancel(self) -> None:
        """Give every buffer back, as STREAMOFF does."""
        self.queued.clear()
        self.done.clear()
        self.has_been_fed = False
        for buffer in self.all:
            buffer.state = _DEQUEUED

    def _describe(self, buffer: MmapBuffer, call: bytes) -> bytes:
        """FUSE does not report mmap(), so buffers count as mapped from the first QBUF until STREAMOFF."""
        flags = _MONOTONIC | buffer.state | _MAPPED * self.has_been_fed
        seconds, microseconds = divmod(buffer.timestamp_ns // 1000, 1_000_000)
        return IOCTL_DONE + _LAYOUTS[len(call)].pack(
            buffer.index, _CAPTURE, buffer.used, flags, _PROGRESSIVE, seconds, microseconds,
            buffer.sequence, _MMAP, self.offset + buffer.start, self.length,
        )  # fmt: skip
