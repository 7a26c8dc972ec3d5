"""The capture thread's loop: it waits for frames, and notices events, silence and a slow rate."""

import math
import select
import time
from collections.abc import Callable

from v4l2d import errors
from v4l2d.daemon.sources.source import FirstFrame, OutOfBuffers, Report, SlowRate, Source
from v4l2d.kernel import events
from v4l2d.kernel.constants import EventType
from v4l2d.kernel.handle import Handle

from .inputs import changed_signal
from .start import Configured
from .timing import ObservedTiming

_CORRUPT_TIMEOUT = 5.0
_FRAMES_TO_KNOW_THE_RATE = 4
_SIGNAL_CHECK_INTERVAL = 0.5
_RATE_WINDOW = 1.5
_EXPOSURE, _EXPOSURE_UNIT = 0x9A0902, 100e-6  # V4L2_CID_EXPOSURE_ABSOLUTE
_LOOPBACK = "v4l2 loopback"  # Its frames come from a program, which may pause for as long as it likes.
_LONGEST_POLL = 3600.0


class CaptureLoop:
    def __init__(
        self,
        source: Source,
        handle: Handle,
        configured: Configured,
        timing: ObservedTiming,
        report: Report,
        on_control_event: Callable[[], None],
    ) -> None:
        self._source, self._handle, self._timing = source, handle, timing
        self._camera, self._queue, self._info = configured.camera, configured.queue, configured.info
        self._report = report
        self._queue.on_out_of_buffers = lambda: report(OutOfBuffers())
        self._on_control_event = on_control_event
        self._descriptor = handle.file.fileno()
        self._poller = select.poll()
        self._poller.register(self._descriptor, select.POLLIN | select.POLLPRI)
        self._window = (0.0, 0)  # When the rate's measurement began, and the count of frames then.
        self._last_rate = math.inf

    @property
    def is_ready(self) -> bool:
        """Whether the driver has a frame, an event or an error."""
        return bool(self._poller.poll(0))

    def run(self, stop_event: int) -> None:
        """Returns when the eventfd is written. Raises if the camera fails."""
        self._poller.register(stop_event, select.POLLIN)
        if not self._await_frame(self._longest_silence()):
            return
        self._window = time.monotonic(), self._queue.frames
        self._report(FirstFrame())
        while self._queue.add_buffer():
            pass
        must_poll_signal = self._subscribe()
        poll, forward, only_a_frame = self._poller.poll, self._queue.forward, [(self._descriptor, select.POLLIN)]
        batch_seconds = _SIGNAL_CHECK_INTERVAL if must_poll_signal else _RATE_WINDOW / 2
        batch = range(max(round(self._camera.fps * batch_seconds), 2))
        while True:
            timeout = self._timing.frame_timeout(self._camera.fps)
            timeout_ms = round(timeout * 1000)
            for _ in batch:
                ready = poll(timeout_ms)
                if (ready != only_a_frame or not forward()) and not self._await_late_frame(0 if ready else timeout):
                    return
            self._measure_rate()
            if must_poll_signal and changed_signal(self._handle):
                raise self._signal_changed()

    def _subscribe(self) -> bool:
        """Returns whether the input is a digital one whose driver sends no event when the signal changes."""
        configuration = self._info.video.configuration
        for control in self._info.tracked_controls:
            events.subscribe(self._handle, EventType.CTRL, control.id)
        has_events = events.subscribe(self._handle, EventType.SOURCE_CHANGE, configuration.input)
        return not has_events and configuration.timings is not None

    def _await_late_frame(self, waited: float) -> bool:
        began = time.monotonic() - waited
        has_frame = self._await_frame(self._longest_silence(is_overdue=bool(waited)) - waited)
        if waited and has_frame:
            self._timing.note_wait(time.monotonic() - began)
        return has_frame

    def _longest_silence(self, is_overdue: bool = True) -> float:
        """How long the camera may be silent before it is restarted."""
        if self._info.capabilities.driver == _LOOPBACK:
            return math.inf
        timeout = self._timing.frame_timeout(self._camera.fps)
        if self._has_just_started:
            timeout = max(timeout, self._timing.first_frame_timeout)
        return max(timeout, 2.5 * self._exposure()) if is_overdue else timeout

    @property
    def _has_just_started(self) -> bool:
        return self._queue.frames < _FRAMES_TO_KNOW_THE_RATE

    def _exposure(self) -> float:
        """In seconds, as it was last seen. Asking a silent camera could take seconds more."""
        controls = self._source.controls
        value = controls.values.get(next((each.name for each in controls.tracked if each.id == _EXPOSURE), ""), 0)
        return value * _EXPOSURE_UNIT if isinstance(value, int) else 0

    def _await_frame(self, timeout: float) -> bool:
        """Deal with events and corrupt frames until a good frame has been passed on. False if the run is stopped."""
        began, corrupt_before = time.monotonic(), self._queue.corrupt_frames
        while True:
            left = min(max(began + timeout - time.monotonic(), 0), _LONGEST_POLL)
            others = dict(self._poller.poll(left * 1000))
            ready = others.pop(self._descriptor, 0)
            if others:
                return False
            outcome = self._queue.forward() if ready & ~select.POLLPRI else None
            if ready and (outcome is None or ready & select.POLLPRI):
                self._take_events()
            if outcome:
                return True
            if outcome is None and ready & (select.POLLERR | select.POLLHUP):
                raise errors.Failed(f"The driver of {self._handle.name} reports an error.")
            waited, corrupt = time.monotonic() - began, self._queue.corrupt_frames - corrupt_before
            if waited >= timeout or (waited >= _CORRUPT_TIMEOUT and corrupt > _FRAMES_TO_KNOW_THE_RATE):
                raise self._no_frames(corrupt)

    def _no_frames(self, corrupt: int) -> errors.Timeout:
        name = self._handle.name
        if corrupt:
            return errors.Timeout(
                f"{name} sends no usable frames: all {corrupt} were short or corrupt, in "
                f"{self._camera.mode.fourcc} with io={self._queue.io}. Try another format or io."
            )
        if self._has_just_started:  # It may only be slow, so the next run gets more time.
            self._timing.note_silent_start()
        else:
            self._source.note_quirk("freezes", "has stopped sending in mid-stream. v4l2d restarts it when it does.")
        return errors.Timeout(f"{name} sends no usable frames: none arrives. Check its signal, or replug it.")

    def _measure_rate(self) -> None:
        """A rate is reported after two slow windows in a row. Lost and corrupt frames count: the camera sent them."""
        now, (began, first) = time.monotonic(), self._window
        if now - began >= _RATE_WINDOW:
            rate = (self._queue.frames - first) / (now - began)
            faster, self._last_rate, self._window = max(rate, self._last_rate), rate, (now, self._queue.frames)
            if faster < 0.9 * self._camera.fps:
                self._report(SlowRate(faster))

    def _take_events(self) -> None:
        kinds = {kind for kind, _ in events.pending(self._handle)}
        if EventType.CTRL in kinds:
            self._on_control_event()
        if EventType.SOURCE_CHANGE in kinds:
            raise self._signal_changed()

    def _signal_changed(self) -> errors.NoSignal:
        return errors.NoSignal(f"The signal at {self._handle.name} has changed.")
