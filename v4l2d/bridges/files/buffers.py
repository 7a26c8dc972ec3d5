"""One opener's mmap buffers, with videobuf2's rules. A buffer is a stretch of the file's page cache."""

import errno
import mmap
from collections import deque
from dataclasses import dataclass

from v4l2d.kernel import structs
from v4l2d.kernel.constants import BufferFlag, Field, Memory

from .formats import check_type, entry_at
from .fuse import Data, refusal

MOST_BUFFERS = 8
_DEQUEUED, _QUEUED, _DONE = 0, int(BufferFlag.QUEUED), int(BufferFlag.DONE)
_ALWAYS = int(BufferFlag.MAPPED | BufferFlag.TIMESTAMP_MONOTONIC)
_MMAP, _PROGRESSIVE = int(Memory.MMAP), int(Field.NONE)


@dataclass(eq=False, slots=True)
class MmapBuffer:
    index: int
    offset: int
    state: int = _DEQUEUED
    used: int = 0
    sequence: int = 0
    timestamp_ns: int = 0
    content: Data = b""  # Kept until the next QBUF, to answer READ if the kernel evicts the buffer's pages.


class MmapBuffers:
    def __init__(self, count: int = 0, length: int = 0) -> None:
        self.length = length
        self._stride = -(-length // mmap.PAGESIZE) * mmap.PAGESIZE
        self.all = [MmapBuffer(index, index * self._stride) for index in range(min(count, MOST_BUFFERS))]
        self.queued: deque[MmapBuffer] = deque()
        self.done: deque[MmapBuffer] = deque()
        self.has_been_fed = False  # Until the first QBUF, videobuf2's poll() reports an error.

    def query(self, answer: structs.v4l2_buffer) -> bytes:
        check_type(answer.type)
        return self._describe(entry_at(self.all, answer.index))

    def enqueue(self, given: structs.v4l2_buffer) -> bytes:
        check_type(given.type)
        buffer = entry_at(self.all, given.index)
        if given.memory != _MMAP or buffer.state != _DEQUEUED:
            raise refusal(errno.EINVAL)
        buffer.state, buffer.content, self.has_been_fed = _QUEUED, b"", True
        self.queued.append(buffer)
        return self._describe(buffer)

    def finish(self, buffer: MmapBuffer, sequence: int, timestamp_ns: int) -> None:
        buffer.state, buffer.used = _DONE, len(buffer.content)
        buffer.sequence, buffer.timestamp_ns = sequence, timestamp_ns
        self.done.append(buffer)

    def dequeue(self) -> bytes:
        buffer = self.done.popleft()
        buffer.state = _DEQUEUED
        return self._describe(buffer)

    def cancel(self) -> None:
        """Give every buffer back, as STREAMOFF does."""
        self.queued.clear()
        self.done.clear()
        self.has_been_fed = False
        for buffer in self.all:
            buffer.state, buffer.content = _DEQUEUED, b""

    def pages(self, offset: int, size: int) -> bytearray:
        """What the page cache should hold. It is never short, since the kernel would take that for the file's end."""
        found = bytearray(size)
        for buffer in self.all:
            start, end = max(offset, buffer.offset), min(offset + size, buffer.offset + len(buffer.content))
            if start < end:
                found[start - offset : end - offset] = buffer.content[start - buffer.offset : end - buffer.offset]
        return found

    def _describe(self, buffer: MmapBuffer) -> bytes:
        timestamp = divmod(buffer.timestamp_ns // 1000, 1_000_000)
        answer = structs.v4l2_buffer(buffer.index, 1, buffer.used, _ALWAYS | buffer.state, _PROGRESSIVE, timestamp)
        answer.sequence, answer.memory = buffer.sequence, _MMAP
        answer.m.offset, answer.length = buffer.offset, self.length
        return bytes(answer)
