"""The buffer queue of a simulated node."""

import ctypes
import errno
import mmap
import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from v4l2d.kernel import memfd, structs
from v4l2d.kernel.constants import BufferFlag, BufferType, Capability, Memory
from v4l2d.kernel.formats import ImageFormat

from .spec import NodeSpec, entry_at, refuse

_MOST_BUFFERS = 32
_MOST_PLANES = 8


@dataclass(eq=False)
class _Buffer:
    index: int
    memfds: list[int] = field(default_factory=list)  # One for each plane, unless the memory is the caller's.
    addresses: list[int] = field(default_factory=list)
    used: list[int] = field(default_factory=list)
    sequence: int = 0
    timestamp_ns: int = 0
    has_overflowed: bool = False


class Queue:
    """The handle that allocates the buffers owns the queue. Others get EBUSY until it frees them."""

    def __init__(
        self, spec: NodeSpec, image: Callable[[], ImageFormat], start_sensor: Callable[[threading.Event], None]
    ) -> None:
        """STREAMON calls `start_sensor` with an event, which STREAMOFF sets."""
        self._spec = spec
        self._image = image
        self._start_sensor = start_sensor
        self._owner: object = None
        self._memory = 0
        self._buffers: list[_Buffer] = []
        self._empty: deque[_Buffer] = deque()
        self._filled: deque[_Buffer] = deque()
        self._stopped: threading.Event | None = None  # None unless streaming.

    @property
    def is_streaming(self) -> bool:
        return self._stopped is not None

    @property
    def has_empty_buffer(self) -> bool:
        return bool(self._empty)

    def check_type(self, buffer_type: int) -> None:
        if buffer_type != (BufferType.VIDEO_CAPTURE_MPLANE if self._spec.is_multi_planar else BufferType.VIDEO_CAPTURE):
            raise refuse(errno.EINVAL)

    def check_idle(self) -> None:
        if self._buffers:
            raise refuse(errno.EBUSY)

    def has_frame_for(self, file: object) -> bool:
        return file is self._owner and bool(self._filled)

    def release(self, file: object) -> None:
        if file is self._owner:
            self.on_streamoff(file, None)
            for descriptor in (each for buffer in self._buffers for each in buffer.memfds):
                os.close(descriptor)
            self._owner, self._buffers = None, []

    def map(self, offset: int, length: int) -> mmap.mmap:
        index, plane = divmod(offset // mmap.PAGESIZE, _MOST_PLANES)
        return mmap.mmap(self._buffers[index].memfds[plane], length, prot=mmap.PROT_READ)

    def read(self, file: object, memory: mmap.mmap) -> int:
        if not self._spec.flags & Capability.READWRITE:
            raise refuse(errno.EINVAL)
        self._check_owner(file)
        if not self._buffers:
            self._allocate(file, Memory.MMAP, 2)
            self._empty.extend(self._buffers)
            self.on_streamon(file, None)
        if not self._filled:
            raise refuse(errno.EAGAIN)
        buffer = self._filled.popleft()
        self._empty.append(buffer)
        with memoryview(memory) as view:
            return os.preadv(buffer.memfds[0], [view[: buffer.used[0]]], 0)

    def on_reqbufs(self, file: object, request: structs.v4l2_requestbuffers) -> None:
        self.check_type(request.type)
        if not self._spec.flags & Capability.STREAMING:
            raise refuse(errno.ENOTTY)
        self._check_owner(file)
        self.release(file)
        request.count = self._allocate(file, request.memory, request.count)

    def on_create_bufs(self, file: object, request: structs.v4l2_create_buffers) -> None:
        self._check_owner(file)
        request.index, request.count = len(self._buffers), self._allocate(file, request.memory, request.count)

    def on_querybuf(self, _: object, answer: structs.v4l2_buffer) -> None:
        for index, (entry, plane) in enumerate(zip(self._planes(answer), self._image().planes, strict=True)):
            entry.length = plane.size
            offset = (answer.index * _MOST_PLANES + index) * mmap.PAGESIZE
            setattr(entry.m, "offset" if entry is answer else "mem_offset", offset)

    def on_expbuf(self, _: object, request: structs.v4l2_exportbuffer) -> None:
        descriptor = entry_at(entry_at(self._buffers, request.index).memfds, request.plane)
        request.fd = os.open(f"/proc/self/fd/{descriptor}", request.flags)

    def on_qbuf(self, file: object, queued: structs.v4l2_buffer) -> None:
        self._check_owner(file)
        buffer = entry_at(self._buffers, queued.index)
        if queued.memory != self._memory or buffer in self._empty or buffer in self._filled:
            raise refuse(errno.EINVAL)
        if self._memory == Memory.USERPTR:
            buffer.addresses = [entry.m.userptr for entry in self._planes(queued)]
        self._empty.append(buffer)

    def on_dqbuf(self, file: object, answer: structs.v4l2_buffer) -> None:
        self._check_owner(file)
        if not self._filled:
            raise refuse(errno.EAGAIN if self._stopped else errno.EINVAL)
        buffer = self._filled.popleft()
        answer.index, answer.sequence, answer.flags = buffer.index, buffer.sequence, BufferFlag.TIMESTAMP_MONOTONIC
        answer.flags |= BufferFlag.ERROR if buffer.has_overflowed else 0
        answer.timestamp.tv_sec, answer.timestamp.tv_usec = divmod(buffer.timestamp_ns // 1000, 1_000_000)
        for entry, used in zip(self._planes(answer), buffer.used, strict=True):
            entry.bytesused = used
            if entry is not answer:
                entry.data_offset = self._spec.data_offset

    def on_streamon(self, file: object, _: object) -> None:
        self._check_owner(file)
        if not self._buffers:
            raise refuse(errno.EINVAL)
        if self._stopped is None:
            self._stopped = threading.Event()
            self._start_sensor(self._stopped)

    def on_streamoff(self, file: object, _: object) -> None:
        self._check_owner(file)
        if self._stopped:
            self._stopped.set()
        self._stopped = None
        self._empty.clear()
        self._filled.clear()

    def _check_owner(self, file: object) -> None:
        if self._owner not in (None, file):
            raise refuse(errno.EBUSY)

    def _planes(self, buffer: structs.v4l2_buffer) -> list[Any]:
        if not self._spec.is_multi_planar:
            return [buffer]
        buffer.length = len(self._image().planes)
        return list((structs.v4l2_plane * buffer.length).from_address(buffer.m.planes))

    def _allocate(self, file: object, memory: int, wanted: int) -> int:
        count = min(wanted, _MOST_BUFFERS - len(self._buffers))
        for _ in range(count):
            buffer = _Buffer(len(self._buffers))
            for plane in self._image().planes if memory == Memory.MMAP else ():
                buffer.memfds.append(memfd.create("v4l2d-demo"))
                os.ftruncate(buffer.memfds[-1], plane.size)
            self._buffers.append(buffer)
            self._owner, self._memory = file, memory
        return count

    def fill(self, planes: Sequence[bytes | bytearray], sequence: int, taken_at: float) -> None:
        buffer, skipped = self._empty.popleft(), self._spec.data_offset
        rooms = [plane.size - skipped for plane in self._image().planes]
        buffer.has_overflowed = any(len(data) > room for data, room in zip(planes, rooms, strict=True))
        fitting = [memoryview(data)[:room] for data, room in zip(planes, rooms, strict=True)]
        for index, data in enumerate(fitting):
            if buffer.memfds:
                os.pwrite(buffer.memfds[index], data, skipped)
            else:
                target = (ctypes.c_char * rooms[index]).from_address(buffer.addresses[index] + skipped)
                memoryview(target).cast("B")[: len(data)] = data
        buffer.used = [skipped + len(data) for data in fitting]
        buffer.sequence, buffer.timestamp_ns = sequence, round(taken_at * 1e9)
        self._filled.append(buffer)
