"""One run of a camera, on a thread that owns the node from its opening to its closing."""

import asyncio
import logging
import os
import select
import threading
import time
from collections.abc import Callable

from v4l2d import errors
from v4l2d.daemon.devices import input_configuration, restore
from v4l2d.daemon.devices.node import Node
from v4l2d.daemon.devices.store import NodeSettings
from v4l2d.daemon.tasks import from_any_thread
from v4l2d.kernel import events
from v4l2d.kernel.constants import EventType
from v4l2d.kernel.handle import Handle

from .negotiation import Running, start_camera
from .queues.base import Outlets
from .request import Request

log = logging.getLogger(__name__)

_PATIENCE = 2.0
_PATIENCE_IN_FRAMES = 5
_PATIENCE_FOR_FIRST_FRAME = 5.0
_CHECK_INTERVAL = 0.5


class CaptureLoop:
    """Starts at once. `started` tells how that went; frames flow after `proceed`."""

    def __init__(
        self, node: Node, settings: NodeSettings, request: Request, outlets: Outlets, on_news: Callable[[], None]
    ) -> None:
        self.node = node
        self.running: Running | None = None
        self.began = time.monotonic()
        self.has_delivered = False
        self.fault: errors.Error | None = None
        self.started = asyncio.Event()  # Also set when the start has failed.
        self.finished = asyncio.Event()
        self._settings = settings
        self._on_news = on_news
        self._may_proceed = threading.Event()
        self._stopping = False
        self._wake = os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK)
        self._on_loop = from_any_thread(lambda action: action())
        threading.Thread(target=self._run, args=(request, outlets), name="capture", daemon=True).start()

    @property
    def is_live(self) -> bool:
        return self.running is not None and self.fault is None and not self._stopping

    def proceed(self) -> None:
        self._may_proceed.set()

    def stop(self) -> None:
        if not self._stopping and not self.finished.is_set():
            self._stopping = True
            os.eventfd_write(self._wake, 1)
            self._may_proceed.set()

    def _run(self, request: Request, outlets: Outlets) -> None:
        try:
            with self.node.open() as handle:
                running = start_camera(handle, self.node, self._settings, request, outlets)
                try:
                    self.running, self.began = running, time.monotonic()
                    self._on_loop(self.started.set)
                    # Only now, since some cameras go back to their defaults when they start.
                    restore.restore_controls(handle, self.node, self._settings)
                    self._may_proceed.wait()
                    self._forward_frames(handle, running)
                finally:
                    running.queue.close()
        except errors.Error as error:
            self.fault = type(error)(*error.args)  # Without the traceback, which would keep the buffers.
        except (OSError, MemoryError) as error:
            self.fault = errors.Failed(f"The daemon has no room for frames of {self.node.title}: {error}.")
        except Exception:
            log.exception("Capture from %s failed", self.node.title)
            self.fault = errors.Failed(f"Capture from {self.node.title} failed. The daemon's log has the details.")
        self._on_loop(self._finish)

    def _finish(self) -> None:
        os.close(self._wake)
        self.started.set()
        self.finished.set()
        self._on_news()

    def _forward_frames(self, handle: Handle, running: Running) -> None:
        waiter = select.poll()
        waiter.register(handle.file.fileno(), select.POLLIN | select.POLLPRI)
        waiter.register(self._wake, select.POLLIN)
        self._next_frame(handle, running, waiter, _PATIENCE_FOR_FIRST_FRAME)
        if self._stopping:
            return
        self.has_delivered = True
        self._on_loop(self._on_news)

        source = running.info.video.configuration
        for control in running.info.tracked_controls:
            events.subscribe(handle, EventType.CTRL, control.id)
        is_told_of_changes = events.subscribe(handle, EventType.SOURCE_CHANGE, source.input)
        patience = max(_PATIENCE, _PATIENCE_IN_FRAMES / running.fps if running.fps else 0)
        frame_is_ready = [(handle.file.fileno(), select.POLLIN)]

        def is_quiet() -> bool:
            return not self._stopping and not waiter.poll(0)

        check_at = 0.0
        while not self._stopping:
            ready = waiter.poll(patience * 1000)
            if ready != frame_is_ready or not running.queue.forward():
                self._next_frame(handle, running, waiter, patience if ready else 0)
            if time.monotonic() > check_at:
                if not source.timings:  # A digital source can change, which must be seen at once.
                    running.queue.cruise(is_quiet, patience)
                elif not is_told_of_changes and input_configuration.changed_signal(handle):
                    raise _source_changed(handle)
                check_at = time.monotonic() + _CHECK_INTERVAL

    def _next_frame(self, handle: Handle, running: Running, waiter: "select.poll", patience: float) -> None:
        """Deal with whatever comes, until a good frame has been passed on or the loop is stopped."""
        deadline = time.monotonic() + patience
        while not self._stopping:
            ready = dict(waiter.poll(max(deadline - time.monotonic(), 0) * 1000)).get(handle.file.fileno(), 0)
            if self._stopping:
                return
            outcome = running.queue.forward() if ready & ~select.POLLPRI else None
            if ready and (outcome is None or ready & select.POLLPRI):
                self._take_events(handle)
            if outcome:
                return
            if outcome is None and ready & (select.POLLERR | select.POLLHUP):
                raise errors.Failed(f"The driver of {handle.name} reports an error.")
            if time.monotonic() >= deadline:
                raise errors.Timeout(f"{handle.name} sends no usable frames.")

    def _take_events(self, handle: Handle) -> None:
        kinds = {kind for kind, _ in events.pending(handle)}
        if EventType.CTRL in kinds:
            self._on_loop(self.node.reread_controls)
        if EventType.SOURCE_CHANGE in kinds:
            raise _source_changed(handle)


def _source_changed(handle: Handle) -> errors.NoSignal:
    return errors.NoSignal(f"The signal at {handle.name} has changed.")
