"""One opener's capture, by mmap or by read(): its buffers' queue, and the calls that wait for its frames."""

import ctypes
import errno
import os
import select
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from v4l2d.kernel import structs
from v4l2d.kernel.constants import BufferCapability, Memory

from . import fuse
from .buffers import MmapBuffer, MmapBuffers
from .callers import CallerQueues, start_thread
from .capture import FileCapture, StreamSpec
from .formats import READ_BUFFERS, FormatIoctls, check_type
from .fuse import FuseRequest, refusal
from .memory import BufferMemory, Mounter
from .offers import Colours

_READABLE = select.POLLIN | select.POLLRDNORM
_TIME_TO_RESUME = 1.0
_BUFFER_TYPE = slice(fuse.IOCTL_IN.size + 4, fuse.IOCTL_IN.size + 8)  # In an ioctl on a `v4l2_buffer`.
_CAPTURE = fuse.U32.pack(1)


class OpenerQueue:
    """The methods that are named after an ioctl answer it, with `lock` held. The other public methods take it."""

    def __init__(
        self, opening: FuseRequest, formats: FormatIoctls, memory: BufferMemory, callers: CallerQueues, mounter: Mounter
    ) -> None:
        self.lock = threading.Lock()
        self.buffers = MmapBuffers()
        self.capture: FileCapture | None = None
        self.is_reading = False
        self._device, self._node = opening.device, opening.node
        self._camera, self._formats, self._callers = formats.camera, formats, callers
        self._memory, self._mounter = memory, mounter
        # An ioctl does not carry the file's flags, so it never learns of a later fcntl().
        self._may_wait = not fuse.U32.unpack_from(opening.body)[0] & os.O_NONBLOCK
        self._parked: FileCapture | None = None  # A paused capture that outlasts STREAMOFF for 1 s.
        self._parked_until = 0.0
        self._failure = 0  # The errno with which the capture has ended.
        self._waiter: FuseRequest | None = None  # The DQBUF or read() that waits for a frame.
        self._poller: int | None = None  # The kernel's handle of a poll() that waits.
        self._unread: deque[memoryview] = deque()
        self._is_mid_frame = False
        # A capture that has been stopped must not store its last frame over its successor's first.
        self._storing = threading.Lock()

    def on_reqbufs(self, wanted: structs.v4l2_requestbuffers, request: FuseRequest) -> None:
        check_type(wanted.type)
        if wanted.memory != Memory.MMAP:
            raise refusal(errno.EINVAL)
        if self.capture:
            raise refusal(errno.EBUSY)
        self.buffers.allocate(self._memory, wanted.count, self._formats.current.plane.size)
        wanted.count, wanted.flags, wanted.reserved = len(self.buffers.all), 0, (0, 0, 0)
        wanted.capabilities = BufferCapability.MMAP | BufferCapability.ORPHANED_BUFS
        request.reply(fuse.IOCTL_DONE + bytes(wanted))

    def querybuf(self, request: FuseRequest) -> None:
        request.reply(self.buffers.query(request.body))

    def qbuf(self, request: FuseRequest) -> None:
        request.reply(self.buffers.enqueue(request.body))

    def dqbuf(self, request: FuseRequest) -> None:
        if not self.capture or request.body[_BUFFER_TYPE] != _CAPTURE:
            raise refusal(errno.EINVAL)
        if self.buffers.done:
            request.reply(self.buffers.dequeue(request.body))
        else:
            self._wait(request, self._may_wait)

    def on_streamon(self, buffer_type: ctypes.c_int, request: FuseRequest) -> None:
        check_type(buffer_type.value)
        if not self.buffers.all:
            raise refusal(errno.EINVAL)
        if self._parked and self._parked.is_paused and self._parked.wanted == self._wanted(request):
            self.capture, self._parked = self._parked, None
        if self.capture:
            request.reply(fuse.IOCTL_DONE)
        else:
            self._start(request, lambda: request.reply(fuse.IOCTL_DONE), request.fail)

    def on_streamoff(self, buffer_type: ctypes.c_int, request: FuseRequest) -> None:
        """After 1 s with no frame, Chromium calls STREAMOFF and STREAMON. The daemon refuses a new stream while the
        camera is absent or blocked, so a paused stream is kept for that STREAMON."""
        check_type(buffer_type.value)
        if (capture := self.capture) and capture.is_paused:
            with suppress(OSError):  # With no thread to expire it, the stream is closed now.
                if not self._parked_until:
                    start_thread(self._expire_parked, "parked")
                self._parked, self._parked_until = capture, time.monotonic() + _TIME_TO_RESUME
        if capture and capture is not self._parked:
            capture.stop()
        self._reset(errno.EINVAL)
        request.reply(fuse.IOCTL_DONE)

    def abort(self) -> None:
        """After an unexpected exception: close the stream, and fail every wait for a frame until STREAMOFF."""
        with self.lock:
            self._drop_parked()
            if self.capture:
                self.capture.stop()
                self._failure = errno.EIO
            self._wake(errno.EIO)

    def close(self) -> None:
        with self.lock:
            self._drop_parked()
            if self.capture:
                self.capture.stop()
            self._reset(errno.ENODEV)

    def _expire_parked(self) -> None:
        while True:
            with self.lock:
                if (left := self._parked_until - time.monotonic()) <= 0:
                    self._drop_parked()
                    self._parked_until = 0.0
                    return
            time.sleep(left)

    def _drop_parked(self) -> None:
        if self._parked:
            self._parked.stop()
        self._parked = None

    def _reset(self, code: int) -> None:
        """Forget the capture and its frames. A call that waits for a frame fails with the errno `code`."""
        self.capture, self.is_reading, self._failure, self._is_mid_frame = None, False, 0, False
        self.buffers.cancel()
        self._unread.clear()
        self._wake(code)

    def read(self, request: FuseRequest) -> None:
        _, offset, size, flags, _, file_flags = fuse.READ_IN.unpack_from(request.body)
        may_wait = not file_flags & os.O_NONBLOCK
        with self.lock:
            if not flags & fuse.READ_LOCKOWNER:  # It comes from a page fault, not from read().
                request.reply(self._memory.read(offset, size))
            elif self._camera.is_withdrawn:
                raise refusal(errno.ENODEV)
            elif self.buffers.all:
                raise refusal(errno.EBUSY)
            elif offset and not (self._is_mid_frame or self._memory.backing_id):
                # The kernel splits a large read(), and goes on while parts fill. With passthrough, the offset
                # also grows from one read() to the next, and so tells nothing.
                request.reply()
            elif self._unread:
                self._reply_to_read(request)
            elif self.capture:
                self._wait(request, may_wait)
            elif may_wait:
                self._start(request, lambda: None, lambda _: None)
                self._waiter = request
            else:
                self._start(request, lambda: request.fail(errno.EAGAIN), request.fail)

    @property
    def is_empty(self) -> bool:
        """DQBUF would give EAGAIN. It needs no lock."""
        return not (self.buffers.done or self._may_wait or self._failure or self.is_reading or not self.capture)

    @property
    def is_broken(self) -> bool:
        """The program can get no more frames, and has none left to take."""
        return self._camera.is_withdrawn or bool(self._failure and not (self.buffers.done or self._unread))

    def poll(self, request: FuseRequest) -> None:
        _, kernel_handle, flags, events = fuse.POLL_IN.unpack_from(request.body)
        with self.lock:
            if flags & fuse.POLL_SCHEDULE_NOTIFY:
                self._poller = kernel_handle
            if self.is_broken:  # Chromium ignores POLLERR, and learns of the end only from DQBUF.
                ready = _READABLE | select.POLLERR | select.POLLHUP * self._camera.is_withdrawn
            elif not events & _READABLE:
                ready = 0
            elif self.buffers.done or self._unread:
                ready = _READABLE
            elif self.capture:
                ready = 0 if self.is_reading or self.buffers.has_been_fed else select.POLLERR
            elif self._formats.can_read and not self.buffers.all:  # As with videobuf2, this starts read().
                self._start(
                    request, lambda: _reply_to_poll(request, 0), lambda _: _reply_to_poll(request, select.POLLERR)
                )
                return
            else:
                ready = select.POLLERR
            _reply_to_poll(request, ready)

    def interrupt(self, unique: int, is_overdue: bool) -> None:
        """The kernel restarts an ioctl, but read() can only fail. So that gets time for its next frame first."""
        with self.lock:
            if self._waiter and self._waiter.unique == unique and (is_overdue or not self.is_reading):
                self._waiter.interrupt()
                self._waiter = None

    def take_frame(self, capture: FileCapture, data: memoryview, sequence: int, timestamp_ns: int) -> None:
        if self.is_reading:
            self._keep_for_read(capture, data)
        elif self._memory.backing_id:
            with self.lock:
                if not (capture is self.capture and (buffer := self.buffers.fill(data, sequence, timestamp_ns))):
                    return
                poller = self._finish(buffer)
            if poller is not None:  # The program polls again at once, and that needs the lock.
                fuse.notify_poll(self._device, poller)
        else:
            self._store_frame(capture, data, sequence, timestamp_ns)

    def _store_frame(self, capture: FileCapture, data: memoryview, sequence: int, timestamp_ns: int) -> None:
        with self._storing:
            with self.lock:
                if not (capture is self.capture and (buffer := self.buffers.fill(data, sequence, timestamp_ns))):
                    return
                offset = self.buffers.offset + buffer.start
            self._mounter.guard_the_page_cache()
            fuse.store(self._device, self._node, offset, data)
        with self.lock:
            if capture is self.capture and (poller := self._finish(buffer)) is not None:
                fuse.notify_poll(self._device, poller)

    def _finish(self, buffer: MmapBuffer) -> int | None:
        """Returns the poll() to wake."""
        self.buffers.finish(buffer)
        if self._waiter:
            self._waiter.reply(self.buffers.dequeue(self._waiter.body))
            self._waiter = None
            return None
        poller, self._poller = self._poller, None
        return poller

    def end(self, capture: FileCapture, code: int) -> None:
        with self.lock:
            if capture is self.capture:
                self._failure = code
                self._wake(code)

    def _wait(self, request: FuseRequest, may_wait: bool) -> None:
        if self._failure or not may_wait or self._waiter:
            request.fail(self._failure or (errno.EBUSY if may_wait else errno.EAGAIN))
        else:
            self._waiter = request

    def _wake(self, code: int) -> None:
        if self._waiter and code:
            self._waiter.fail(code)
            self._waiter = None
        if self._poller is not None:
            fuse.notify_poll(self._device, self._poller)
            self._poller = None

    def _wanted(self, request: FuseRequest) -> StreamSpec:
        formats = self._formats
        return StreamSpec(request.uid, formats.current, formats.rate, formats.offer.colours or Colours())

    def _start(
        self, request: FuseRequest, on_started: Callable[[], object], on_failure: Callable[[int], object]
    ) -> None:
        self._drop_parked()
        capture = FileCapture(self, self._wanted(request))

        def fail(code: int) -> None:
            capture.stop()
            with self.lock:
                if capture is self.capture:  # The buffers stay queued, as after a driver's failed STREAMON.
                    self.capture, self.is_reading = None, False
                    self._wake(code)
            on_failure(code)

        camera = self._camera
        self._callers.submit(request, camera.file_name, lambda: capture.start(camera.device, on_started), fail)
        self.capture, self.is_reading = capture, not self.buffers.all

    def _keep_for_read(self, capture: FileCapture, data: memoryview) -> None:
        copy = memoryview(bytes(data)) if len(self._unread) < READ_BUFFERS else None
        with self.lock:
            if copy and capture is self.capture:
                self._unread.append(copy)
                if self._waiter:
                    self._reply_to_read(self._waiter)
                    self._waiter = None
                self._wake(0)

    def _reply_to_read(self, request: FuseRequest) -> None:
        size, frame = fuse.READ_IN.unpack_from(request.body)[2], self._unread.popleft()
        self._is_mid_frame = size < len(frame)
        if self._is_mid_frame:
            self._unread.appendleft(frame[size:])
        request.reply(frame[:size])


def _reply_to_poll(request: FuseRequest, ready: int) -> None:
    request.reply(fuse.TWO_U32.pack(ready, 0))
