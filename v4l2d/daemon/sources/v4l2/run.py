"""One run of a camera, on a thread that owns the node from its opening to its closing."""

import asyncio
import logging
import os
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack

from v4l2d import errors
from v4l2d.daemon.negotiation.demand import Mode
from v4l2d.daemon.negotiation.plan import Plan
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.streams.router import Router
from v4l2d.daemon.tasks import from_any_thread
from v4l2d.kernel.handle import Handle

from . import restore
from .framing import framer_for
from .loop import FrameWatch
from .node import Node
from .probe import NodeInfo
from .start import Running, configure, prepare
from .timing import Habits

log = logging.getLogger(__name__)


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
        habits: Habits,
        choose: Callable[[NodeInfo], Plan],
        io: tuple[str, str],
        wake: Callable[[], None],
    ) -> None:
        """`io` has the method for the plan's own modes, and that for its rollback."""
        self.node = node
        self.running: Running | None = None
        self.refusals: dict[Mode, errors.Error] = {}  # The modes that were tried in vain.
        self.began = time.monotonic()
        self._watch: FrameWatch | None = None
        self._habits = habits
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

    @property
    def first_frame_at(self) -> float:
        """0 until a good frame has come."""
        return self._watch.first_frame_at if self._watch else 0.0

    def take_slow_rate(self) -> float:
        """The real rate, if it has been found clearly too low since the last call. Otherwise 0."""
        if not self._watch:
            return 0.0
        rate, self._watch.slow_rate = self._watch.slow_rate, 0.0
        return rate

    def proceed(self) -> None:
        self._may_proceed.set()

    def stop(self) -> None:
        if not self._stopping and not self.closed.is_set():
            self._stopping = True
            if self._watch:
                self._watch.is_stopping = True
            os.eventfd_write(self._stop_event, 1)
            self._may_proceed.set()

    def _run(self) -> None:
        try:
            with ExitStack() as cleanup:
                handle, running = self._start(cleanup)
                # Only now, since some cameras go back to their defaults when they start.
                with self.node.settings_lock:
                    restore.restore_controls(
                        handle, self.node, self._store.node_settings(self.node.device.id, self.node.name)
                    )
                self.running, self.began = running, time.monotonic()
                self._on_loop(self._wake)
                self._may_proceed.wait()
                running.queue.check_frames_with(framer_for(running.camera.layout.image, self._note_quirk))
                parts = (self.node, handle, running, self._router, self._habits)
                self._watch = FrameWatch(*parts, self._stop_event, self._on_loop)
                self._check_not_stopped()
                self._watch.forward_frames()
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

    def _note_quirk(self, kind: str, predicate: str) -> None:
        self.node.note_quirk(kind, f"{self.node.title} {predicate}")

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
                    info = prepare(handle, self.node, self._store.node_settings(self.node.device.id, self.node.name))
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


def _without_traceback(error: errors.Error) -> errors.Error:
    """The traceback would keep the driver's mappings alive."""
    return type(error)(*error.args)
