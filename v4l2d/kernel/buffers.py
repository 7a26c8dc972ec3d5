"""A driver's buffer queue, with single- and multi-planar calls made to look alike."""

import errno
import mmap
import os
import struct
import time
from collections.abc import Sequence
from ctypes import addressof, c_int, sizeof

from . import ioctls, structs
from .constants import BufferFlag, BufferType, Memory
from .formats import Extents
from .handle import Handle, explain
from .ioctls import VIDIOC_DQBUF, VIDIOC_QBUF

# A filled buffer: its index, sequence number, timestamp and extents. A corrupt one has no extents.
Filled = tuple[int, int, int, Extents]

_MOST_PLANES = 8
_SECOND = 1_000_000_000
_ERROR = int(BufferFlag.ERROR)
_MONOTONIC = int(BufferFlag.TIMESTAMP_MONOTONIC)

# The index, bytes used, flags, seconds, microseconds and sequence of a v4l2_buffer, in one step.
_TIMES = "qq" if sizeof(structs.timeval) == 16 else "ii"
_read_answer = struct.Struct(f"=I4xII{structs.v4l2_buffer.timestamp.offset - 16}x{_TIMES}16xI").unpack_from


class Slot:
    """The struct that names one buffer to the driver, with the plane array that it points to."""

    def __init__(self, buffer_type: BufferType, memory: Memory, index: int = 0) -> None:
        # The same memory as plain bytes, which are quicker to pass and to read.
        self.bytes = bytearray(structs.v4l2_buffer(type=buffer_type, memory=memory, index=index))
        self.buffer = structs.v4l2_buffer.from_buffer(self.bytes)
        self.planes = None
        if buffer_type == BufferType.VIDEO_CAPTURE_MPLANE:
            self.planes = (structs.v4l2_plane * _MOST_PLANES)()
            self.buffer.m.planes, self.buffer.length = addressof(self.planes), _MOST_PLANES

    def point_at(self, regions: Sequence[tuple[int, int]]) -> None:
        """Set the address and the length of each memory plane, for user pointer capture."""
        targets = [self.buffer] if self.planes is None else self.planes
        for target, (address, length) in zip(targets, regions, strict=False):
            target.m.userptr, target.length = address, length


def claim(handle: Handle, buffer_type: BufferType) -> None:
    """Raise `Busy` if another program streams, before anything is changed under it."""
    handle.ask(ioctls.VIDIOC_REQBUFS, structs.v4l2_requestbuffers(type=buffer_type, memory=Memory.MMAP))


def read_frame(handle: Handle, memory: mmap.mmap) -> int | None:
    """Capture with read(). Return the size, or None if no frame is ready."""
    try:
        return handle.file.read_into(memory)
    except BlockingIOError:
        return None
    except OSError as error:
        raise explain(error, handle.name, "read") from None


class DriverQueue:
    def __init__(self, handle: Handle, buffer_type: BufferType, memory: Memory) -> None:
        self._handle = handle
        self._ioctl = handle.file.ioctl
        self._type = buffer_type
        self._memory = memory
        self._answer = self.slot(0)
        self._latest_plausible_ns = 0  # For a timestamp. The clock is read again only for a later one.

    def slot(self, index: int) -> Slot:
        return Slot(self._type, self._memory, index)

    def allocate(self, count: int) -> int:
        """Return how many buffers the driver made; 0 if it does not offer this kind of memory."""
        request = structs.v4l2_requestbuffers(count=count, type=self._type, memory=self._memory)
        return int(request.count) if self._handle.ask(ioctls.VIDIOC_REQBUFS, request) else 0

    def can_add_buffers(self) -> bool:
        """With a count of 0, CREATE_BUFS only checks the types."""
        request = structs.v4l2_create_buffers(memory=self._memory)
        request.format.type = self._type
        return self._handle.ask(ioctls.VIDIOC_CREATE_BUFS, request)

    def allocate_another(self) -> int | None:
        """Add a buffer while streaming, and return its index; None if the driver cannot."""
        request = structs.v4l2_create_buffers(count=1, memory=self._memory)
        request.format.type = self._type
        self._handle.call(ioctls.VIDIOC_G_FMT, request.format)
        refusals = (errno.ENOTTY, errno.EINVAL, errno.ENOBUFS, errno.ENOMEM, errno.EBUSY)
        refused = self._handle.attempt(ioctls.VIDIOC_CREATE_BUFS, request, *refusals)
        return None if refused or not request.count else int(request.index)

    def map(self, slot: Slot) -> list[mmap.mmap]:
        """Map each memory plane of a buffer that the driver owns."""
        self._handle.call(ioctls.VIDIOC_QUERYBUF, slot.buffer)
        if slot.planes is None:
            regions = [(slot.buffer.m.offset, slot.buffer.length)]
        else:
            regions = [(plane.m.mem_offset, plane.length) for plane in slot.planes[: slot.buffer.length]]
        try:
            return [self._handle.file.map(offset, length) for offset, length in regions]
        except OSError as error:
            raise explain(error, self._handle.name, "mmap") from None

    def export(self, slot: Slot, plane: int) -> int:
        """A read-only dmabuf of one memory plane. The caller closes it."""
        request = structs.v4l2_exportbuffer(
            type=self._type, index=slot.buffer.index, plane=plane, flags=os.O_RDONLY | os.O_CLOEXEC
        )
        self._handle.call(ioctls.VIDIOC_EXPBUF, request)
        return int(request.fd)

    def start(self) -> None:
        self._handle.call(ioctls.VIDIOC_STREAMON, c_int(self._type))

    def stop(self) -> None:
        self._handle.attempt(ioctls.VIDIOC_STREAMOFF, c_int(self._type), *errno.errorcode)

    # The calls below run for every frame, so they go straight to the file.

    def enqueue(self, slot: Slot) -> None:
        try:
            self._ioctl(VIDIOC_QBUF, slot.bytes)
        except OSError as error:
            raise explain(error, self._handle.name, "VIDIOC_QBUF") from None

    def dequeue(self) -> Filled | None:
        """None if no frame is ready."""
        answer = self._answer
        try:
            self._ioctl(VIDIOC_DQBUF, answer.bytes)
        except BlockingIOError:
            return None
        except OSError as error:
            raise explain(error, self._handle.name, "VIDIOC_DQBUF") from None
        index, used, flags, seconds, microseconds, sequence = _read_answer(answer.bytes)
        planes = answer.planes
        extents: Extents
        if flags & _ERROR:
            extents = ()
        elif planes is None:
            extents = ((0, used),)
        else:
            extents = tuple((plane.data_offset, plane.bytesused) for plane in planes[: answer.buffer.length])
        timestamp = seconds * _SECOND + microseconds * 1000
        if timestamp >= self._latest_plausible_ns:
            self._latest_plausible_ns = time.monotonic_ns() + _SECOND
        if not (flags & _MONOTONIC and 0 < timestamp < self._latest_plausible_ns):
            timestamp = _from_wall_clock(timestamp, time.monotonic_ns())
        return index, sequence, timestamp, extents


def _from_wall_clock(timestamp: int, now: int) -> int:
    """With `clock=realtime`, uvcvideo still flags its stamps as monotonic. A stamp that fits no clock becomes `now`."""
    age = time.time_ns() - timestamp
    return now - age if 0 <= age < _SECOND else now
