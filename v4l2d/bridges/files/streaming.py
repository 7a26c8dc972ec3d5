"""One opener's capture, by mmap or by read(), and the calls that wait for its frames."""

import errno
import mmap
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
from .formats import READ_BUFFERS, FileCamera, FormatIoctls, check_type
from .fuse import FuseRequest, refusal

_READABLE = select.POLLIN | select.POLLRDNORM
_TIME_TO_RESUME = 1.0
_ZEROS = memoryview(bytes(mmap.PAGESIZE))


class OpenerQueue:
    """`Opener` holds `lock` while it passes a request on. Methods that other threads call take it themselves."""

    def __init__(
        self, device: int, node: int, camera: FileCamera, formats: FormatIoctls, callers: CallerQueues
    ) -> None:
        self.lock = threading.Lock()
        self.buffers = MmapBuffers()
        self.capture: FileCapture | None = None
        self.is_reading = False
        self._device, self._node, self._camera, self._formats, self._callers = device, node, camera, formats, callers
        self._parked: FileCapture | None = None  # A paused capture that outlasts STREAMOFF for 1 s.
        self._parked_until = 0.0
        self._failure = 0  # The errno with which the capture has ended.
        self._waiter: FuseRequest | None = None  # The DQBUF or read() that waits for a frame.
        self._poller: int | None = None  # The kernel's handle of a poll() that waits.
        self._unread: deque[memoryview] = deque()
        self._is_mid_frame = False
        # A capture that has been stopped must not store its last frame over its successor's first.
        self._storing = threading.Lock()

    def check_idle(self) -> None:
        if self.buffers.all or self.is_reading:
            raise refusal(errno.EBUSY)

    def request_buffers(self, wanted: structs.v4l2_requestbuffers) -> None:
        check_type(wanted.type)
        if wanted.memory != Memory.MMAP:
            raise refusal(errno.EINVAL)
        if self.capture:
            raise refusal(errno.EBUSY)
        self.buffers = MmapBuffers(wanted.count, self._formats.current.size_image)
        wanted.count, wanted.flags, wanted.reserved = len(self.buffers.all), 0, (0, 0, 0)
        wanted.capabilities = BufferCapability.MMAP | BufferCapability.ORPHANED_BUFS

    def stream_on(self, request: FuseRequest) -> None:
        if not self.buffers.all:
            raise refusal(errno.EINVAL)
        if self._parked and self._parked.is_paused and self._parked.wanted == self._wanted(request):
            self.capture, self._parked = self._parked, None
        if self.capture:
            request.reply(fuse.IOCTL_DONE)
        else:
            self._start(request, lambda: request.reply(fuse.IOCTL_DONE), request.fail)

    def stream_off(self) -> None:
        """After 1 s with no frame, Chromium calls STREAMOFF and STREAMON. The daemon refuses a new stream while the
        camera is absent or blocked, so a paused stream is kept for that STREAMON."""
        if (capture := self.capture) and capture.is_paused:
            with suppress(OSError):  # With no thread to expire it, the stream is closed now.
                if not self._parked_until:
                    start_thread(self._expire_parked, "parked")
                self._parked, self._parked_until = capture, time.monotonic() + _TIME_TO_RESUME
        if capture and capture is not self._parked:
            capture.stop()
        self._reset(errno.EINVAL)

    def abort(self) -> None:
        """After an unexpected exception: close the stream, and fail every wait for a frame until STREAMOFF."""
        with self.lock:
            self._drop_parked()
            if self.capture:
                self.capture.stop()
                self._failure = errno.EIO
            self._wake(errno.EIO)

    def close(self) -> None:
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

    def dequeue(self, request: FuseRequest, may_wait: bool) -> None:
        if not self.capture:
            raise refusal(errno.EINVAL)
        if self.buffers.done:
            request.reply(fuse.IOCTL_DONE + self.buffers.dequeue())
        else:
            self._wait(request, may_wait)

    def read(self, request: FuseRequest, is_continued: bool, may_wait: bool) -> None:
        """The kernel splits a large read(), and goes on for as long as each part is filled."""
        if self.buffers.all:
            raise refusal(errno.EBUSY)
        if is_continued and not self._is_mid_frame:
            request.reply()
        elif self._unread:
            self._reply_to_read(request)
        elif self.capture:
            self._wait(request, may_wait)
        elif may_wait:
            self._start_reading(request, lambda: None, lambda _: None)
            self._waiter = request
        else:
            self._start_reading(request, lambda: request.fail(errno.EAGAIN), request.fail)

    def poll(self, request: FuseRequest, kernel_handle: int | None, events: int, can_read: bool) -> None:
        def reply(ready: int) -> None:
            request.reply(fuse.TWO_U32.pack(ready, 0))

        if kernel_handle is not None:
            self._poller = kernel_handle
        if not events & _READABLE:
            reply(0)
        elif self.buffers.done or self._unread:
            reply(_READABLE)
        elif self.capture:
            reply(select.POLLERR * bool(self._failure or not (self.is_reading or self.buffers.has_been_fed)))
        elif can_read and not self.buffers.all:  # As with videobuf2, this starts read().
            self._start_reading(request, lambda: reply(0), lambda _: reply(select.POLLERR))
        else:
            reply(select.POLLERR)

    def interrupt(self, unique: int) -> None:
        with self.lock:
            if self._waiter and self._waiter.unique == unique:
                self._waiter.fail(errno.EINTR)
                self._waiter = None

    def take_frame(self, capture: FileCapture, data: memoryview, sequence: int, timestamp_ns: int) -> MmapBuffer | None:
        if self.is_reading:
            self._keep_for_read(capture, data)
            return None
        with self._storing:
            with self.lock:
                buffers = self.buffers
                if capture is not self.capture or not buffers.queued or len(data) > buffers.length:
                    return None
                buffer = buffers.queued.popleft()
                buffer.content = data
            # A page counts as present only once all of it has been stored.
            fuse.store(self._device, self._node, buffer.offset, data, _ZEROS[: -len(data) % mmap.PAGESIZE])
        with self.lock:
            if capture is self.capture:
                buffers.finish(buffer, sequence, timestamp_ns)
                if self._waiter:
                    self._waiter.reply(fuse.IOCTL_DONE + buffers.dequeue())
                    self._waiter = None
                elif self._poller is not None:
                    self._wake(0)
        return buffer

    def copy_content(self, buffer: MmapBuffer, data: memoryview) -> None:
        copy = bytes(data)
        with self.lock:
            if buffer.content is data:
                buffer.content = copy

    def end(self, capture: FileCapture, code: int) -> None:
        with self.lock:
            if capture is self.capture:
                self._failure = code
                self._wake(code)

    def _wait(self, request: FuseRequest, may_wait: bool) -> None:
        if self._failure or not may_wait or self._waiter:
            raise refusal(self._failure or (errno.EBUSY if may_wait else errno.EAGAIN))
        self._waiter = request

    def _wake(self, code: int) -> None:
        if self._waiter and code:
            self._waiter.fail(code)
            self._waiter = None
        if self._poller is not None:
            fuse.notify_poll(self._device, self._poller)
            self._poller = None

    def _wanted(self, request: FuseRequest) -> StreamSpec:
        return StreamSpec(request.uid, self._formats.current, self._formats.rate)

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
        self.capture = capture

    def _start_reading(
        self, request: FuseRequest, on_started: Callable[[], object], on_failure: Callable[[int], object]
    ) -> None:
        self._start(request, on_started, on_failure)
        self.is_reading = True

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
