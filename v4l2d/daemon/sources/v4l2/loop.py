"""Waiting for the frames of one run: its events, its timeouts, and its real rate."""

import math
import select
import time
from collections.abc import Callable

from v4l2d import errors
from v4l2d.daemon.streams.router import Router
from v4l2d.kernel import events
from v4l2d.kernel.constants import EventType
from v4l2d.kernel.handle import Handle

from . import inputs as input_configuration
from .node import Node
from .start import Running
from .timing import Habits

_CORRUPT_TIMEOUT = 5.0
_FRAMES_TO_KNOW_THE_PACE = 4
_CHECK_INTERVAL = 0.5
_RATE_WINDOW = 1.5
_EXPOSURE, _EXPOSURE_UNIT = 0x9A0902, 100e-6  # V4L2_CID_EXPOSURE_ABSOLUTE
_LOOPBACK = "v4l2 loopback"  # Its frames come from a program, which may pause for as long as it likes.
_LONGEST_POLL = 3600.0


class FrameWatch:
    """It runs on the capture thread. `on_loop` runs a function on the event loop."""

    def __init__(
        self,
        node: Node,
        handle: Handle,
        running: Running,
        router: Router,
        habits: Habits,
        stop_event: int,
        on_loop: Callable[[Callable[[], None]], None],
    ) -> None:
        self.is_stopping = False
        self.first_frame_at = 0.0
        self.slow_rate = 0.0  # Set while the camera delivers clearly less than it agreed to.
        self._node, self._handle, self._running, self._router = node, handle, running, router
        self._habits = habits
        self._on_loop = on_loop
        self._waiter = select.poll()
        self._waiter.register(handle.file.fileno(), select.POLLIN | select.POLLPRI)
        self._waiter.register(stop_event, select.POLLIN)
        self._first_sequence = router.sequence
        self._window = (0.0, 0)
        self._last_rate = math.inf

    def forward_frames(self) -> None:
        handle, running, habits = self._handle, self._running, self._habits
        self._await_frame(self._longest_silence())
        if self.is_stopping:
            return
        self.first_frame_at = time.monotonic()
        self._window = self.first_frame_at, self._router.sequence
        self._router.wake()
        source = running.info.video.configuration
        for control in running.info.tracked_controls:
            events.subscribe(handle, EventType.CTRL, control.id)
        must_check_signal = not events.subscribe(handle, EventType.SOURCE_CHANGE, source.input) and source.timings
        poll, forward, frame_is_ready = (
            self._waiter.poll,
            running.queue.forward,
            [(handle.file.fileno(), select.POLLIN)],
        )
        batch = range(max(round(running.camera.fps * (_CHECK_INTERVAL if must_check_signal else _RATE_WINDOW / 2)), 2))
        while True:
            timeout = habits.frame_timeout(running.camera.fps)
            timeout_ms = round(timeout * 1000)
            for _ in batch:
                ready = poll(timeout_ms)
                if ready != frame_is_ready or not forward():
                    self._await_late_frame(0 if ready else timeout)
                    if self.is_stopping:
                        return
            self._measure()
            if must_check_signal and input_configuration.changed_signal(handle):
                raise _source_changed(handle)

    def _await_late_frame(self, waited: float) -> None:
        began = time.monotonic() - waited
        self._await_frame(self._longest_silence(is_overdue=bool(waited)) - waited)
        if waited and not self.is_stopping:
            self._habits.note_wait(time.monotonic() - began)

    def _longest_silence(self, is_overdue: bool = True) -> float:
        """How long the camera may be silent before it is restarted."""
        if self._running.info.capabilities.driver == _LOOPBACK:
            return math.inf
        timeout = self._habits.frame_timeout(self._running.camera.fps)
        if self._is_young:
            timeout = max(timeout, self._habits.first_frame_timeout)
        return max(timeout, 2.5 * self._exposure()) if is_overdue else timeout

    @property
    def _is_young(self) -> bool:
        return self._router.sequence - self._first_sequence < _FRAMES_TO_KNOW_THE_PACE

    def _exposure(self) -> float:
        """In seconds, as it was last seen. Asking a silent camera could take seconds more."""
        names = (control.name for control in self._node.info.tracked_controls if control.id == _EXPOSURE)
        value = self._node.control_values.get(next(names, ""), 0)
        return value * _EXPOSURE_UNIT if isinstance(value, int) else 0

    def _await_frame(self, timeout: float) -> None:
        """Deal with events and corrupt frames, until a good frame has been passed on or the run is stopped."""
        handle, queue = self._handle, self._running.queue
        began, corrupt_before = time.monotonic(), queue.corrupt_frames
        while not self.is_stopping:
            left = min(max(began + timeout - time.monotonic(), 0), _LONGEST_POLL)
            ready = dict(self._waiter.poll(left * 1000)).get(handle.file.fileno(), 0)
            if self.is_stopping:
                return
            outcome = queue.forward() if ready & ~select.POLLPRI else None
            if ready and (outcome is None or ready & select.POLLPRI):
                self._take_events()
            if outcome:
                return
            if outcome is None and ready & (select.POLLERR | select.POLLHUP):
                raise errors.Failed(f"The driver of {handle.name} reports an error.")
            waited, corrupt = time.monotonic() - began, queue.corrupt_frames - corrupt_before
            if waited >= timeout or (waited >= _CORRUPT_TIMEOUT and corrupt > _FRAMES_TO_KNOW_THE_PACE):
                raise self._no_frames(corrupt)

    def _no_frames(self, corrupt: int) -> errors.Timeout:
        name, running = self._handle.name, self._running
        if corrupt:
            return errors.Timeout(
                f"{name} sends no usable frames: all {corrupt} were short or corrupt, in "
                f"{running.camera.mode.fourcc} with io={running.queue.io}. Try another format or io."
            )
        if self._is_young:  # It may only be slow, so the next run gets more time.
            self._habits.note_silent_start()
        else:
            self._node.note_quirk(
                "freezes", f"{name} has stopped sending in mid-stream. v4l2d restarts it when it does."
            )
        return errors.Timeout(f"{name} sends no usable frames: none arrives. Check its signal, or replug it.")

    def _measure(self) -> None:
        """Lost and corrupt frames count, since the camera did send them. It takes two slow windows in a row."""
        now, (began, first) = time.monotonic(), self._window
        if now - began >= _RATE_WINDOW:
            rate = (self._router.sequence - first) / (now - began)
            faster, self._last_rate, self._window = max(rate, self._last_rate), rate, (now, self._router.sequence)
            self.slow_rate = faster if faster < 0.9 * self._running.camera.fps else 0.0
            if self.slow_rate:
                self._router.wake()

    def _take_events(self) -> None:
        kinds = {kind for kind, _ in events.pending(self._handle)}
        if EventType.CTRL in kinds:
            self._on_loop(self._node.reread_controls)
        if EventType.SOURCE_CHANGE in kinds:
            raise _source_changed(self._handle)


def _source_changed(handle: Handle) -> errors.NoSignal:
    return errors.NoSignal(f"The signal at {handle.name} has changed.")
