"""Work that is done as the program that asked for it, off the thread that answers requests."""

import errno
import logging
import re
import threading
from collections import deque
from collections.abc import Callable, Hashable
from pathlib import Path

from v4l2d import errors
from v4l2d.client.delegation import acting_for
from v4l2d.common.process import name_and_start_time
from v4l2d.common.sharing import Process

from .fuse import IOCTL_ALWAYS_RESTART, Data, FuseRequest, errno_of, refusal

log = logging.getLogger(__name__)

_MOST_WAITING = 256
_MOST_SLOW_CALLS = 16
# The capture process of Chromium and of all that is built on it, and Firefox.
_BROWSER = re.compile(rb"video_capture\.mojom\.VideoCaptureService|^([^\0]*/)?(firefox|librewolf)[^\0/]*\0")


def identify(thread: int, uid: int) -> Process:
    """The kernel names the calling thread, and polkit wants its process."""
    try:
        lines = Path(f"/proc/{thread}/status").read_bytes().split(b"\n")
        status = {key: value.split() for key, _, value in (line.partition(b":") for line in lines)}
        pid = int(status[b"Tgid"][0])
        name, start_time = name_and_start_time(pid)
    except OSError:  # /proc is mounted with hidepid.
        return Process(thread, 0, uid, "", ())
    groups = map(int, (status[b"Gid"][-1], *status[b"Groups"][:1024]))
    return Process(pid, start_time, uid, name, tuple(groups))


def misreads_jpeg(thread: int) -> bool:
    """Browsers prefer MJPEG above 640×480, and show its full range as limited range, which crushes black and white."""
    try:
        with Path(f"/proc/{thread}/cmdline").open("rb") as file:
            return bool(_BROWSER.search(file.read(4096)))
    except OSError:
        return False


class SlowIoctl(FuseRequest):
    """An ioctl that waits for the daemon. As in a driver, no signal makes it fail or run twice.

    An interrupted caller is let go, and the kernel makes the call again. That call takes over the wait.
    """

    __slots__ = ("_is_interrupted", "_lock", "_outcome")

    def __init__(self, request: FuseRequest) -> None:
        for name in FuseRequest.__slots__:
            setattr(self, name, getattr(request, name))
        self._lock = threading.Lock()
        self._is_interrupted = False
        self._outcome: Callable[[], object] | None = None

    def reply(self, data: Data = b"") -> bool:
        self._finish(lambda: FuseRequest.reply(self, data))
        return True

    def fail(self, code: int) -> None:
        self._finish(lambda: FuseRequest.fail(self, code))

    def interrupt(self) -> None:
        with self._lock:
            self._is_interrupted |= FuseRequest.reply(self, IOCTL_ALWAYS_RESTART)

    def resume(self, request: FuseRequest) -> bool:
        """Whether `request` is this call made again."""
        with self._lock:
            if not (self._is_interrupted and (request.thread, request.body) == (self.thread, self.body)):
                return False
            self.unique, self._is_interrupted = request.unique, False
            if self._outcome:
                self._outcome()
        return True

    def _finish(self, outcome: Callable[[], object]) -> None:
        with self._lock:
            if self._is_interrupted:
                self._outcome = outcome
            else:
                outcome()


class SlowIoctls:
    """One opener's latest."""

    def __init__(self) -> None:
        self._calls: deque[SlowIoctl] = deque(maxlen=_MOST_SLOW_CALLS)

    def add(self, request: FuseRequest) -> SlowIoctl:
        self._calls.append(call := SlowIoctl(request))
        return call

    def resume(self, request: FuseRequest) -> bool:
        """Whether `request` is one of them made again."""
        return any(call.resume(request) for call in self._calls)


class CallerQueues:
    """A queue of jobs for each user and camera, with a thread while it has any.

    A slow camera, or a user who floods, delays only that queue. A thread has one connection to the bus at a time.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._queues: dict[Hashable, deque[tuple[FuseRequest, Callable[[], None]]]] = {}  # The first is running.

    def interrupt(self, unique: int) -> None:
        """The request's job goes on without its caller."""
        with self._lock:
            found = [request for queue in self._queues.values() for request, _ in queue if request.unique == unique]
        for request in found:
            request.interrupt()

    def submit(
        self, request: FuseRequest, camera: str, job: Callable[[], object], on_failure: Callable[[int], object]
    ) -> None:
        """`job` runs as the request's caller. `on_failure` gets an errno. One of them must answer the request."""

        def run() -> None:
            try:
                process = identify(request.thread, request.uid)
                with acting_for(process):
                    job()
            except Exception as error:
                if not isinstance(error, errors.Error | OSError):
                    log.exception("A request for %s failed", camera)
                elif not isinstance(error, OSError | errors.NotAuthorized | errors.Disconnected):
                    log.warning("%s was refused to uid %d: %s", camera, request.uid, error)
                on_failure(errno_of(error))

        key = request.uid, camera
        with self._lock:
            if key not in self._queues:
                start_thread(lambda: self._work(key), "caller")
                self._queues[key] = deque()
            if len(self._queues[key]) >= _MOST_WAITING:
                raise refusal(errno.EBUSY)
            self._queues[key].append((request, run))

    def _work(self, key: Hashable) -> None:
        while True:
            with self._lock:
                if not self._queues[key]:
                    del self._queues[key]
                    return
                _, job = self._queues[key][0]
            job()
            with self._lock:
                self._queues[key].popleft()


def start_thread(target: Callable[[], object], name: str) -> None:
    try:
        threading.Thread(target=target, name=name, daemon=True).start()
    except RuntimeError as error:
        log.warning("The %s thread cannot start: %s.", name, error)
        raise refusal(errno.ENOMEM) from None
