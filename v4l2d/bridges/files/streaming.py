"""One opener's capture, by mmap or by read(): its stream from the daemon, and the calls that wait for its frames."""

import ctypes
import errno
import logging
import mmap
import os
import select
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from fractions import Fraction
from typing import NamedTuple

from v4l2d import client
from v4l2d.bridges.black import black_frame
from v4l2d.common.protocol import LONGEST_QUEUE, State
from v4l2d.kernel import structs
from v4l2d.kernel.constants import BufferCapability, Memory

from . import fuse
from .buffers import MmapBuffer, MmapBuffers
from .callers import CallerQueues, start_thread
from .formats import READ_BUFFERS, FileFormat, FormatIoctls, check_type
from .fuse import FuseRequest, errno_of, refusal

log = logging.getLogger(__name__)

_LONGEST_LOAN = LONGEST_QUEUE - 3  # In frames. A held frame counts against the queue, and new ones need room.
_LONGEST_SILENCE = 4.0  # Then a black frame is sent, since Chromium and OpenCV give up after 10 s.
_READABLE = select.POLLIN | select.POLLRDNORM
_TIME_TO_RESUME = 1.0
_ZEROS = memoryview(bytes(mmap.PAGESIZE))


class StreamSpec(NamedTuple):
    uid: int
    image: FileFormat
    rate: Fraction


class _Loan(NamedTuple):
    """A held frame whose memory is, or was, the content of a buffer."""

    frame: client.Frame
    count_at_start: int
    buffer: MmapBuffer
    data: memoryview


class FileCapture:
    """A stream with its own thread. A buffer's content is the daemon's frame, copied only if the program keeps it."""

    def __init__(self, receiver: "OpenerQueue", wanted: StreamSpec) -> None:
        self.wanted = wanted
        self._receiver = receiver
        self._stream: client.Stream | None = None
        self._loans: deque[_Loan] = deque()
        self._is_stopped = False

    @property
    def is_paused(self) -> bool:
        return self._stream is not None and self._stream.state != State.RUNNING and self._stream.reason is None

    def start(self, device: client.Device, on_started: Callable[[], object]) -> None:
        """Call it within `acting_for`, and `stop` if it raises. The thread reconnects as the same program."""
        _, (fourcc, width, height), rate = self.wanted
        self._stream = stream = device.capture(
            format=fourcc, width=width, height=height, fps=float(rate), exact=True,
            encoding="bt601", range="limited", reconnect=True, queue=LONGEST_QUEUE,
        )  # fmt: skip
        if self._is_stopped:  # STREAMOFF or close() came during the call.
            stream.close()
        else:
            context = copy_context()
            start_thread(lambda: context.run(self._run, stream), "capture")
        on_started()

    def stop(self) -> None:
        self._is_stopped = True
        if self._stream:
            self._stream.close()

    def _run(self, stream: client.Stream) -> None:
        code = errno.EIO  # Also after `v4l2dctl close`.
        try:
            with stream:
                try:
                    self._pass_frames(stream)
                finally:
                    while self._loans:
                        self._end_oldest_loan()
        except client.Error as error:
            log.warning("A stream has ended: %s", error)
            code = errno.ENODEV if errno_of(error) == errno.ENODEV else errno.EIO
        except Exception:
            log.exception("A stream has failed")
        self._receiver.end(self, code)

    def _pass_frames(self, stream: client.Stream) -> None:
        """The program's sequence numbers start at 0, count black frames too, and skip where the daemon's do."""
        receiver, loans, count, sequence, offset = self._receiver, self._loans, 0, -1, None
        while True:
            try:
                frame = stream.read(_LONGEST_SILENCE)
            except client.Timeout:
                if stream.state == State.WAITING and stream.reason is None:
                    sequence, offset, black = sequence + 1, None, black_frame(*self.wanted.image)
                    receiver.take_frame(self, memoryview(black), sequence, time.monotonic_ns())
                elif stream.reason:
                    raise
                continue
            if frame is None:
                return
            offset = frame.sequence - sequence - 1 if offset is None else offset
            count, sequence, data = count + 1, frame.sequence - offset, frame.data
            if buffer := receiver.take_frame(self, data, sequence, frame.timestamp_ns):
                loans.append(_Loan(frame.hold(), count, buffer, data))
            while loans:
                oldest = loans[0]
                if oldest.buffer.content is oldest.data and count - oldest.count_at_start < _LONGEST_LOAN:
                    break
                self._end_oldest_loan()

    def _end_oldest_loan(self) -> None:
        frame, _, buffer, data = self._loans.popleft()
        if buffer.content is data:  # The program still has the buffer, and the daemon is about to reuse the frame.
            copy = bytes(data)
            with self._receiver.lock:
                if buffer.content is data:
                    buffer.content = copy
        frame.release()


class OpenerQueue:
    """Each `on_` method answers the ioctl of its name, with `lock` held. The other public methods take it."""

    def __init__(self, opening: FuseRequest, formats: FormatIoctls, callers: CallerQueues) -> None:
        self.lock = threading.Lock()
        self.buffers = MmapBuffers()
        self.capture: FileCapture | None = None
        self.is_reading = False
        self._device, self._node = opening.device, opening.node
        self._camera, self._formats, self._callers = formats.camera, formats, callers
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
        self.buffers = MmapBuffers(wanted.count, self._formats.current.size_image)
        wanted.count, wanted.flags, wanted.reserved = len(self.buffers.all), 0, (0, 0, 0)
        wanted.capabilities = BufferCapability.MMAP | BufferCapability.ORPHANED_BUFS
        request.reply(fuse.IOCTL_DONE + bytes(wanted))

    def on_querybuf(self, wanted: structs.v4l2_buffer, request: FuseRequest) -> None:
        request.reply(fuse.IOCTL_DONE + self.buffers.query(wanted))

    def on_qbuf(self, given: structs.v4l2_buffer, request: FuseRequest) -> None:
        request.reply(fuse.IOCTL_DONE + self.buffers.enqueue(given))

    def on_dqbuf(self, wanted: structs.v4l2_buffer, request: FuseRequest) -> None:
        check_type(wanted.type)
        if not self.capture:
            raise refusal(errno.EINVAL)
        if self.buffers.done:
            request.reply(fuse.IOCTL_DONE + self.buffers.dequeue())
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
                request.reply(self.buffers.pages(offset, size))
            elif self._camera.is_withdrawn:
                raise refusal(errno.ENODEV)
            elif self.buffers.all:
                raise refusal(errno.EBUSY)
            elif offset and not self._is_mid_frame:  # The kernel splits a large read(), and goes on while parts fill.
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

    def poll(self, request: FuseRequest) -> None:
        def reply(ready: int) -> None:
            request.reply(fuse.TWO_U32.pack(ready, 0))

        _, kernel_handle, flags, events = fuse.POLL_IN.unpack_from(request.body)
        with self.lock:
            if flags & fuse.POLL_SCHEDULE_NOTIFY:
                self._poller = kernel_handle
            if self._camera.is_withdrawn:
                reply(select.POLLERR | select.POLLHUP)
            elif not events & _READABLE:
                reply(0)
            elif self.buffers.done or self._unread:
                reply(_READABLE)
            elif self.capture:
                reply(select.POLLERR * bool(self._failure or not (self.is_reading or self.buffers.has_been_fed)))
            elif self._formats.can_read and not self.buffers.all:  # As with videobuf2, this starts read().
                self._start(request, lambda: reply(0), lambda _: reply(select.POLLERR))
            else:
                reply(select.POLLERR)

    def interrupt(self, unique: int) -> None:
        with self.lock:
            if self._waiter and self._waiter.unique == unique:
                self._waiter.fail(errno.EINTR)
                self._waiter = None

    def take_frame(self, capture: FileCapture, data: memoryview, sequence: int, timestamp_ns: int) -> MmapBuffer | None:
        """Returns the buffer whose content is now `data`, if there is one."""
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
