"""One run of a camera, on a thread that owns the node from its opening to its closing."""

import asyncio
import logging
import os
import select
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack

from v4l2d import errors
from v4l2d.daemon.devices import input_configuration, restore
from v4l2d.daemon.devices.node import Node
from v4l2d.daemon.devices.probe import NodeInfo
from v4l2d.daemon.devices.store import Store
from v4l2d.daemon.tasks import from_any_thread
from v4l2d.kernel import events
from v4l2d.kernel.constants import EventType
from v4l2d.kernel.handle import Handle

from .modes import Mode
from .plan import Plan
from .router import Router
from .start import Running, configure, prepare

log = logging.getLogger(__name__)

_FRAME_TIMEOUT = 2.0
_FRAME_TIMEOUT_IN_PERIODS = 5
_FIRST_FRAME_TIMEOUT = 5.0
_SIGNAL_CHECK_INTERVAL = 0.5


class _Stopped(Exception):
    """The run was stopped before the camera was turned on."""


class CaptureRun:
    """It starts at once, and calls `wake` on the event loop whenever one of its attributes has changed.

    Frames flow only after `proceed`, so that the streams can be connected first.
    """

    def __init__(
        self,
        node: Node,
        store: Store,
        router: Router,
        choose: Callable[[NodeInfo], Plan],
        io: tuple[str, str],
        wake: Callable[[], None],
    ) -> None:
        """`io` has the method for the plan's own modes, and that for its rollback."""
        self.node = node
        self.running: Running | None = None
        self.refusals: dict[Mode, errors.Error] = {}  # The modes that were tried in vain.
        self.began = time.monotonic()
        self.has_delivered = False
        self.fault: errors.Error | None = None
        self.closed = asyncio.Event()
        self._store = store
        self._router = router
        self._choose = choose
        self._io, self._rollback_io = io
        self._wake = wake
        self._may_proceed = threading.Event()
        self._stopping = False
        self._stop_event = os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK)
        self._on_loop = from_any_thread(lambda action: action())
        threading.Thread(target=self._run, name="capture", daemon=True).start()

    def proceed(self) -> None:
        self._may_proceed.set()

    def stop(self) -> None:
        if not self._stopping and not self.closed.is_set():
            self._stopping = True
            os.eventfd_write(self._stop_event, 1)
            self._may_proceed.set()

    def _run(self) -> None:
        try:
            with ExitStack() as cleanup:
                handle, running = self._start(cleanup)
                # Only now, since some cameras go back to their defaults when they start.
                with self.node.settings_lock:
                    restore.restore_controls(handle, self.node, self._store.node_settings(self.node))
                self.running, self.began = running, time.monotonic()
                self._on_loop(self._wake)
                self._may_proceed.wait()
                self._forward_frames(handle, running)
        except _Stopped:
            pass
        except errors.Error as error:
            self.fault = _without_traceback(error)
        except (OSError, MemoryError) as error:
            self.fault = errors.Failed(f"The daemon has no room for frames of {self.node.title}: {error}.")
        except Exception:
            log.exception("Capture from %s failed", self.node.title)
            self.fault = errors.Failed(f"Capture from {self.node.title} failed. The daemon's log has the details.")
        self._on_loop(self._finish)

    def _finish(self) -> None:
        os.close(self._stop_event)
        self.closed.set()
        self._wake()

    def _start(self, cleanup: ExitStack) -> tuple[Handle, Running]:
        """Tries the plan's modes in turn. Each try opens the node anew: only a close undoes all of a failed start."""
        plan: Plan | None = None
        untried: list[tuple[Mode, str]] = []
        while True:
            with ExitStack() as attempt:
                handle = attempt.enter_context(self.node.open())
                with self.node.settings_lock:
                    info = prepare(handle, self.node, self._store.node_settings(self.node))
                if plan is None:
                    plan = self._choose(info)
                    untried = [(plan.mode, self._io), *([(plan.rollback, self._rollback_io)] if plan.rollback else ())]
                mode, io = untried.pop(0)
                try:
                    self._check_not_stopped()
                    running = configure(handle, info, mode, io, self._router, attempt)
                    self._check_not_stopped()
                    running.queue.start()
                except errors.Error as error:
                    self.refusals[mode] = _without_traceback(error)
                    if isinstance(error, errors.NoBandwidth) and plan.compressed not in (None, *self.refusals):
                        assert plan.compressed
                        untried.insert(0, (plan.compressed, io))
                    if not untried or isinstance(error, errors.Disconnected):
                        raise
                else:
                    self._check_not_stopped()
                    cleanup.push(attempt.pop_all())
                    return handle, running

    def _check_not_stopped(self) -> None:
        if self._stopping:
            raise _Stopped

    def _forward_frames(self, handle: Handle, running: Running) -> None:
        waiter = select.poll()
        waiter.register(handle.file.fileno(), select.POLLIN | select.POLLPRI)
        waiter.register(self._stop_event, select.POLLIN)
        self._await_frame(handle, running, waiter, _FIRST_FRAME_TIMEOUT)
        if self._stopping:
            return
        self.has_delivered = True
        self._on_loop(self._wake)

        source = running.info.video.configuration
        for control in running.info.tracked_controls:
            events.subscribe(handle, EventType.CTRL, control.id)
        must_check_signal = not events.subscribe(handle, EventType.SOURCE_CHANGE, source.input) and source.timings
        timeout = max(_FRAME_TIMEOUT, _FRAME_TIMEOUT_IN_PERIODS / running.camera.fps if running.camera.fps else 0)
        poll, forward, timeout_ms = waiter.poll, running.queue.forward, round(timeout * 1000)
        frame_is_ready = [(handle.file.fileno(), select.POLLIN)]
        check_at = 0.0
        while not self._stopping:
            ready = poll(timeout_ms)
            if ready != frame_is_ready or not forward():
                self._await_frame(handle, running, waiter, timeout if ready else 0)
            if must_check_signal and time.monotonic() > check_at:
                if input_configuration.changed_signal(handle):
                    raise _source_changed(handle)
                check_at = time.monotonic() + _SIGNAL_CHECK_INTERVAL

    def _await_frame(self, handle: Handle, running: Running, waiter: "select.poll", timeout: float) -> None:
        """Deal with events and corrupt frames, until a good frame has been passed on or the run is stopped."""
        deadline, corrupt_before = time.monotonic() + timeout, running.queue.corrupt_frames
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
                raise _no_frames(handle, running, running.queue.corrupt_frames - corrupt_before)

    def _take_events(self, handle: Handle) -> None:
        kinds = {kind for kind, _ in events.pending(handle)}
        if EventType.CTRL in kinds:
            self._on_loop(self.node.reread_controls)
        if EventType.SOURCE_CHANGE in kinds:
            raise _source_changed(handle)


def _without_traceback(error: errors.Error) -> errors.Error:
    """The traceback would keep the driver's mappings alive."""
    return type(error)(*error.args)


def _no_frames(handle: Handle, running: Running, corrupt: int) -> errors.Timeout:
    if not corrupt:
        return errors.Timeout(f"{handle.name} sends no usable frames: none arrives. Check its signal, or replug it.")
    return errors.Timeout(
        f"{handle.name} sends no usable frames: all {corrupt} were short or corrupt, in "
        f"{running.camera.mode.fourcc} with io={running.queue.io}. Try another format or io."
    )


def _source_changed(handle: Handle) -> errors.NoSignal:
    return errors.NoSignal(f"The signal at {handle.name} has changed.")
