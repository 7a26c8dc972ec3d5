"""One open() of an output file. S_FMT makes it the camera's producer, until it is closed."""

import errno
import select
import threading
from collections.abc import Callable

from v4l2d.bridges.files import fuse
from v4l2d.bridges.files.arguments import argument_of, handlers_of, reply_with
from v4l2d.bridges.files.callers import CallerQueues, SlowIoctls, identify
from v4l2d.bridges.files.fuse import FuseRequest, refusal
from v4l2d.kernel.formats import ImageFormat

from .feed import OutputFeed
from .formats import OutputCamera, OutputIoctls, with_known_colours
from .frames import FrameAssembler

_HANDLERS = handlers_of(OutputIoctls)
_WRITABLE = select.POLLOUT | select.POLLWRNORM


class OutputOpener:
    """Only S_FMT ever waits. A write() holds the inode's lock, for which other writers would wait unkillably."""

    def __init__(
        self,
        uid: int,
        camera: OutputCamera,
        callers: CallerQueues,
        start_feed: Callable[[OutputCamera, ImageFormat], OutputFeed],
    ) -> None:
        self.uid, self.camera = uid, camera
        self._callers, self._start_feed = callers, start_feed
        self._ioctls = OutputIoctls(camera)
        self._slow_calls = SlowIoctls()
        self._lock = threading.Lock()
        self._feed: OutputFeed | None = None
        self._frames = FrameAssembler(self._ioctls.current)
        self._is_closed = False

    def ioctl(self, request: FuseRequest) -> None:
        command = fuse.IOCTL_IN.unpack_from(request.body)[2]
        if self._is_closed:
            raise refusal(errno.ENODEV)
        if command not in _HANDLERS:
            raise refusal(errno.ENOTTY)
        if self._slow_calls.resume(request):
            return
        _, method, kind = _HANDLERS[command]
        argument = argument_of(request, kind)
        if image := method(self._ioctls, argument):
            call = self._slow_calls.add(request)

            def set_format() -> None:
                self._set_format(with_known_colours(image, identify(call.thread, call.uid).name))
                self._ioctls.on_g_fmt(argument)
                reply_with(call, argument)

            self._callers.submit(call, f"The output file of {self.camera.device.id}", set_format, call.fail)
        else:
            reply_with(request, argument)

    def write(self, request: FuseRequest) -> None:
        offset, piece = fuse.READ_IN.unpack_from(request.body)[1], request.written
        with self._lock:
            if code := self._failure():
                raise refusal(code)
            if not self._feed:
                raise refusal(errno.EINVAL)
            if frame := self._frames.add(offset, piece):
                self._feed.offer(frame)
        request.reply(fuse.TWO_U32.pack(len(piece), 0))

    def poll(self, request: FuseRequest) -> None:
        ready = _WRITABLE | select.POLLERR * bool(self._failure()) | select.POLLHUP * self._is_closed
        request.reply(fuse.TWO_U32.pack(ready, 0))

    def close(self) -> None:
        """Also when the camera is removed. Each later call then gets ENODEV."""
        with self._lock:
            self._is_closed = True
            if self._feed:
                self._feed.stop()

    def _failure(self) -> int:
        return errno.ENODEV if self._is_closed else self._feed.failure if self._feed else 0

    def _set_format(self, image: ImageFormat) -> None:
        if self._is_closed:
            raise refusal(errno.ENODEV)
        feed = self._feed if self._feed and not self._feed.is_stopped else self._start_feed(self.camera, image)
        with self._lock:
            if self._is_closed:
                feed.stop()
                raise refusal(errno.ENODEV)
            self._feed, self._ioctls.current, self._frames = feed, image, FrameAssembler(image)
