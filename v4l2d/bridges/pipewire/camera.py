"""One shared camera, on a thread of its own: its node for as long as that is wanted, and its feed."""

import ctypes
import logging
import math
import os
import select
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from v4l2d import client
from v4l2d.bridges.feed import Feed

from .duplicates import CameraOrigin
from .modes import LinkOffer
from .node import PipeWireNode

log = logging.getLogger(__name__)

# While a link is set up or renegotiated, the node starts and stops within milliseconds.
_START_DELAY, _STOP_DELAY = 0.01, 0.3
_BRISK_FPS = 20  # At this rate or more, PipeWire's events are handled at each frame and need no wake-up.
_IN_CREATE_OR_MOVED_TO = 0x100 | 0x80
_FIRST_DELAY, _LONGEST_DELAY = 0.05, 4.0
_libc = ctypes.CDLL(None)


class NodeListing(NamedTuple):
    """What consumers see of a camera."""

    properties: dict[str, str]
    offers: list[LinkOffer]
    origin: CameraOrigin | None = None


class SharedCamera(NamedTuple):
    device: client.Device
    listing: NodeListing


class ServerWatch:
    """Tells when to try to connect: a few times at first, and again whenever the server's socket is made."""

    def __init__(self) -> None:
        self.next_attempt = 0.0
        self._delay = _FIRST_DELAY
        directory = os.environ.get("PIPEWIRE_RUNTIME_DIR") or os.environ.get("XDG_RUNTIME_DIR") or "/run/pipewire"
        self._path = Path(directory, os.environ.get("PIPEWIRE_REMOTE") or "pipewire-0")  # libpipewire looks here first.
        self.descriptor: int | None = None  # When it is readable, call `on_readable`.
        inotify = _libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        if _libc.inotify_add_watch(inotify, bytes(self._path.parent), _IN_CREATE_OR_MOVED_TO) >= 0:
            self.descriptor = inotify
        elif inotify >= 0:
            os.close(inotify)

    def on_failure(self) -> None:
        # Try several times: the socket appears before PipeWire listens, and systemd keeps it while PipeWire restarts.
        can_sleep = self.descriptor is not None and self._delay > _LONGEST_DELAY
        self.next_attempt = math.inf if can_sleep else time.monotonic() + min(self._delay, _LONGEST_DELAY)
        self._delay = min(self._delay, _LONGEST_DELAY) * 2

    def on_readable(self) -> None:
        with suppress(BlockingIOError):
            if self.descriptor is not None and os.fsencode(self._path.name) + b"\0" in os.read(self.descriptor, 4096):
                self.next_attempt, self._delay = 0.0, _FIRST_DELAY

    def close(self) -> None:
        if self.descriptor is not None:
            os.close(self.descriptor)


class CameraThread:
    """`update` and `close` are for the service's thread. All else runs on the camera's own."""

    def __init__(self, shared: SharedCamera) -> None:
        self.has_settled = threading.Event()  # The node is listed, or PipeWire is not there.
        self._latest: SharedCamera | None = shared
        self._is_closed = False
        self._wakeup = os.eventfd(0)
        self._wakeup_lock = threading.Lock()
        self._device = shared.device  # The last one seen, also while the camera is away.
        self._node: PipeWireNode | None = None
        self._listing: NodeListing | None = None  # What the present node was made with.
        self._watch: ServerWatch | None = None  # From the first attempt until the node is listed.
        self._feed: Feed | None = None
        self._changed_at: float | None = None  # Since when the consumers want something other than the feed.
        self._last_problem = ""
        try:
            threading.Thread(target=self._run, name="camera", daemon=True).start()
        except RuntimeError:
            os.close(self._wakeup)
            raise

    def update(self, shared: SharedCamera | None) -> bool:
        """None means that the camera is away: the thread ends once no consumer streams. False if it has ended."""
        with self._wakeup_lock:
            if not self._is_closed:
                self._latest = shared
                os.eventfd_write(self._wakeup, 1)
            return not self._is_closed

    def close(self) -> None:
        with self._wakeup_lock:
            if not self._is_closed:
                self._is_closed = True
                os.eventfd_write(self._wakeup, 1)

    def _run(self) -> None:
        while not self._is_over():
            try:
                deadline = self._reconcile(time.monotonic())
                if not self._is_over():
                    self._wait(deadline)
            except Exception:  # Its consumers lose the node, and its stream is closed. Other cameras go on.
                log.exception("The node of %s has failed, and is made anew.", self._device)
                self._drop_node()
                self._try_again_later()
        self._drop_node()
        self._drop_watch()
        os.close(self._wakeup)
        self.has_settled.set()

    def _is_over(self) -> bool:
        with self._wakeup_lock:
            self._is_closed |= self._latest is None and self._feed is None
            return self._is_closed

    def _wait(self, deadline: float) -> None:
        handlers: dict[int, Callable[[], object]] = {self._wakeup: lambda: os.eventfd_read(self._wakeup)}
        if self._node:
            handlers[self._node.fileno()] = self._node.dispatch
        if self._watch and self._watch.descriptor is not None:
            handlers[self._watch.descriptor] = self._watch.on_readable
        feed = self._feed
        frames = [feed.descriptor] if feed and feed.descriptor is not None else []
        until = min(deadline, feed.deadline) if feed else deadline
        timeout = None if until == math.inf else min(max(until - time.monotonic(), 0), 3600) * 1000
        ready = [descriptor for descriptor, _ in _waiter(*handlers, *frames).poll(timeout)]
        if feed and self._node and frames and ready == frames:
            if feed.on_readable() and deadline == math.inf and feed.mode.rate >= _BRISK_FPS:
                self._relay(self._node, feed, frames[0])
            return
        # Frames wait until `_reconcile` has run, since these handlers may change the format or end the feed.
        for descriptor in ready:
            if descriptor in handlers:
                handlers[descriptor]()

    def _relay(self, node: PipeWireNode, feed: Feed, frames: int) -> None:
        """Pass frames on until anything else happens.

        libpipewire posts an event after every cycle. Polling for it too would wake this thread twice for each frame.
        """
        poll, only_a_frame = _waiter(self._wakeup, frames).poll, [(frames, select.POLLIN)]
        timeout = round(2000 / feed.mode.rate)
        while poll(timeout) == only_a_frame and not node.dispatch() and feed.on_readable():
            pass

    def _reconcile(self, now: float) -> float:
        """Bring the node and the feed in line with what is wanted. Returns when to do so again."""
        if shared := self._latest:
            self._device = shared.device
        if self._node and self._node.is_lost:
            self._drop_node()
            self._on_failure("PipeWire has gone")
        deadline = self._reconcile_feed(self._node, now) if self._node else math.inf
        is_idle = self._feed is None and deadline == math.inf
        if shared and is_idle and shared.listing != self._listing:
            self._drop_node()  # Consumers read the name and the modes only when a node appears.
            deadline = self._add_node(shared.listing, now)
        if self._watch and self._node and self._node.is_listed:
            log.info("%s is offered to PipeWire.", self._device)
            self._last_problem = ""
            self._drop_watch()
            self.has_settled.set()
        return deadline

    def _reconcile_feed(self, node: PipeWireNode, now: float) -> float:
        wanted, deadline = node.streaming_mode, math.inf
        if wanted == (self._feed.mode if self._feed else None):
            self._changed_at = None
        else:
            self._changed_at = self._changed_at or now
            deadline = self._changed_at + (_START_DELAY if wanted else _STOP_DELAY)
        if now >= deadline:
            self._drop_feed()
            deadline = math.inf
            if wanted:
                log.info("%s streams in %s.", self._device, wanted)
                self._feed = Feed(node.send, wanted, self._device, "pipewire")
        if self._feed:
            self._feed.is_paused = wanted != self._feed.mode
            self._feed.on_deadline(now)
        return deadline

    def _add_node(self, listing: NodeListing, now: float) -> float:
        self._watch = self._watch or ServerWatch()
        if now >= self._watch.next_attempt:
            try:
                self._node, self._listing = PipeWireNode(*listing), listing
                return math.inf
            except OSError as error:
                self._on_failure(str(error.strerror))
        return self._watch.next_attempt

    def _try_again_later(self) -> None:
        self._watch = self._watch or ServerWatch()
        self._watch.on_failure()
        self.has_settled.set()

    def _on_failure(self, problem: str) -> None:
        self._try_again_later()
        if problem != self._last_problem:
            self._last_problem = problem
            log.warning("%s. %s waits for it; `systemctl --user status pipewire` may say why.", problem, self._device)

    def _drop_feed(self) -> None:
        if self._feed:
            self._feed.close()
        self._feed = self._changed_at = None

    def _drop_node(self) -> None:
        self._drop_feed()
        if self._node:
            self._node.close()
        self._node = self._listing = None

    def _drop_watch(self) -> None:
        if self._watch:
            self._watch.close()
        self._watch = None


def _waiter(*descriptors: int) -> "select.poll":
    waiter = select.poll()
    for descriptor in descriptors:
        waiter.register(descriptor, select.POLLIN)
    return waiter
