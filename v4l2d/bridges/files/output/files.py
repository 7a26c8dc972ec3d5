"""The output files in the bridge's directory: who may open them, and which opener answers each request."""

import errno
import itertools
import threading
from collections.abc import Callable
from weakref import WeakValueDictionary

from v4l2d.bridges.files import fuse
from v4l2d.bridges.files.callers import CallerQueues
from v4l2d.bridges.files.fuse import FuseRequest, Opcode, refusal
from v4l2d.kernel.formats import ImageFormat

from .feed import OutputFeed
from .formats import OutputCamera
from .opener import OutputOpener

MOST_OPEN_FILES = 64  # For each user.
_TIME_TO_END = 10.0
_OPEN_FLAGS = fuse.OPEN_DIRECT_IO | fuse.OPEN_NONSEEKABLE | fuse.OPEN_STREAM | fuse.OPEN_NOFLUSH


class OutputFiles:
    def __init__(self, callers: CallerQueues, on_last_close: Callable[[], object]) -> None:
        self.handlers: dict[int, Callable[[FuseRequest], object]] = {
            Opcode.IOCTL: lambda request: self._opener(request).ioctl(request),
            Opcode.WRITE: lambda request: self._opener(request).write(request),
            Opcode.POLL: lambda request: self._opener(request).poll(request),
            Opcode.READ: lambda request: request.fail(errno.EINVAL),
            Opcode.RELEASE: self._release,
        }
        self.reports_last_close = False  # Set while a file exists only because it is open.
        self._callers, self._on_last_close = callers, on_last_close
        self._openers: dict[int, OutputOpener] = {}  # By FUSE handle.
        self._handles = itertools.count(1)
        self._feeds: WeakValueDictionary[str, OutputFeed] = WeakValueDictionary()  # The latest, by device id.
        self._lock = threading.Lock()  # The bridge's main thread looks at `_openers` too.

    def open(self, request: FuseRequest, camera: OutputCamera) -> None:
        """The daemon checks again at S_FMT. At EACCES, pyvirtualcam would end its search for the user's own file."""
        if request.uid not in (0, camera.facts.owner):
            raise refusal(errno.EPERM)
        with self._lock:
            if sum(opener.uid == request.uid for opener in self._openers.values()) >= MOST_OPEN_FILES:
                raise refusal(errno.EMFILE)
            handle = next(self._handles)
            if request.reply(fuse.OPEN_OUT.pack(handle, _OPEN_FLAGS, 0)):
                self._openers[handle] = OutputOpener(request.uid, camera, self._callers, self._start_feed)

    def openers_of(self, device_id: str) -> list[OutputOpener]:
        with self._lock:
            return [opener for opener in self._openers.values() if opener.camera.device.id == device_id]

    def _opener(self, request: FuseRequest) -> OutputOpener:
        return self._openers[fuse.U64.unpack_from(request.body)[0]]

    def _release(self, request: FuseRequest) -> None:
        with self._lock:
            opener = self._openers.pop(fuse.U64.unpack_from(request.body)[0])
        opener.close()
        request.reply()
        if self.reports_last_close and not self.openers_of(opener.camera.device.id):
            self._on_last_close()

    def _start_feed(self, camera: OutputCamera, image: ImageFormat) -> OutputFeed:
        """A program that has just closed the file must not make the next one's S_FMT fail with EBUSY."""
        if (last := self._feeds.get(camera.device.id)) and last.is_stopped:
            last.has_ended.wait(_TIME_TO_END)
        feed = self._feeds[camera.device.id] = OutputFeed(camera, image)
        return feed
