"""All the streams of one source, and the only code that starts and stops its camera.

docs/architecture.md has the state diagram.
"""

import logging
from collections import deque
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import NamedTuple, Protocol

from v4l2d import errors
from v4l2d.common.protocol import Reason, State
from v4l2d.daemon.negotiation.demand import Demand
from v4l2d.daemon.negotiation.pending import Decision, Situation
from v4l2d.daemon.sources.source import CameraFormat, ModeList, ModeRefused, ModesChanged, Source, SourceEvent
from v4l2d.video import h264

from .mode_choice import ModeChooser
from .policy import Policy
from .router import Router
from .startup import RunRecord, Startup
from .stream import ClientStream, Departure, Join
from .timers import Backoff, Clock, Linger, Timer

log = logging.getLogger(__name__)

_MOST_RUNS_WITHOUT_A_FRAME = 2
_MOST_CHANGES_OF_MODES = 3  # In one start.
_KEYFRAME_TIMEOUT = 3.0
_STEP_AGAIN_AFTER_FAILURE = 0.5


class SessionState(Enum):
    IDLE = auto()  # No streams. The camera is off in this state and the next two.
    SUSPENDED = auto()  # Streams that may not run: blocked, asleep, unplugged, or all paused.
    BACKING_OFF = auto()  # The camera has failed, and will be tried again.
    STARTING = auto()
    STREAMING = auto()
    STOPPING = auto()


class Leave(NamedTuple):
    stream: ClientStream
    reason: Reason


class Replugged(NamedTuple):
    """The session's source is no longer `present`, or this is the one that has come back in its place."""

    source: Source


class Recheck:
    """Something that the session reads has changed: the policy, a pause, the view, a join, a buffer or a conversion."""


SessionEvent = Join | Leave | Replugged | Recheck | SourceEvent


class SessionListener(Protocol):
    def on_stream_changed(self, stream: ClientStream) -> None:
        """Also when it begins."""

    def on_stream_ended(self, stream: ClientStream) -> None: ...

    def on_step(self, session: "CaptureSession") -> None:
        """The session has acted on all events so far."""


class CaptureSession:
    """It takes events from one queue, in steps that never block. It has no task or thread that could die.

    It fails closed: after any unexpected exception the camera is stopped, and every stream ends with the cause.
    """

    def __init__(self, source: Source, policy: Policy, clock: Clock, listener: SessionListener) -> None:
        self.source = source
        self.state = SessionState.IDLE
        self.streams: list[ClientStream] = []
        self.camera: CameraFormat | None = None  # It is kept while the camera restarts on purpose.
        self._policy = policy
        self._clock = clock
        self._listener = listener
        self._events: deque[SessionEvent] = deque()
        self._timer: Timer | None = None
        self._deadlines: list[float] = []
        self._router = Router(partial(self.post, Recheck()))
        self._current: RunRecord | None = None
        self._joins: deque[Join] = deque()
        self._departures: list[Departure] = []
        self._io = "auto"
        self._backoff = Backoff()
        self._chooser = ModeChooser(source)
        self._is_faulty = False  # From a fault until the next good frame.
        self._runs_without_a_frame = self._changes_of_modes = 0
        self._awaiting_keyframe: dict[ClientStream, float] = {}  # With the time of each join.

    def post(self, event: SessionEvent) -> None:
        """From any thread."""
        self._events.append(event)
        self._clock.call_soon_threadsafe(self._step_if_posted)

    def situation(self, modes: ModeList) -> Situation:
        now = self._clock.time()
        firm = {stream.format.demand for stream in self.streams if now >= stream.provisional_until}
        slow_modes = frozenset(self.source.slow_modes)
        return Situation(modes, self.camera, self._demands, self._demands - firm, slow_modes, self.source.view)

    @property
    def has_stale_view(self) -> bool:
        return self._router.view != self.source.view

    @property
    def is_camera_open(self) -> bool:
        return self._current is not None

    @property
    def first_frame_at(self) -> float | None:
        return self._current.first_frame_at if self._current else None

    @property
    def wants_camera(self) -> bool:
        may_run = self.source.present and not (self._policy.blocks(self.source) or self._policy.sleeping)
        return may_run and (bool(self._joins) or any(not stream.paused for stream in self.streams))

    @property
    def is_finished(self) -> bool:
        return not (self._current or self.streams or self._joins or self._departures or self._events)

    @property
    def _demands(self) -> frozenset[Demand]:
        return frozenset(stream.format.demand for stream in self.streams)

    # A step, and its failure.

    def _step_if_posted(self) -> None:
        if self._events:
            self._step()

    def _step(self) -> None:
        self._deadlines = []
        phases = [self._steer, self._conclude_departures, self._find_deadlines, self._report_step]
        for phase in [self._take_event] * len(self._events) + phases:
            try:
                phase()
            except Exception as error:
                self._fail_closed(error)
        if self._timer:
            self._timer.cancel()
        self._timer = self._clock.call_at(min(self._deadlines), self._step) if self._deadlines else None

    def _fail_closed(self, error: Exception) -> None:
        """Each part is tried even if the one before it fails. Another step follows, to finish what is left."""
        log.error("Capture from %s failed", self.source.title, exc_info=error, extra=self.source.log_fields)
        self._deadlines.append(self._clock.time() + _STEP_AGAIN_AFTER_FAILURE)
        cause = f"Capture from {self.source.title} failed unexpectedly ({error!r:.80}). The daemon's log has more."
        for stream in self.streams:
            stream.end(Reason.FAILED, cause)
        leaving = [partial(self._depart, stream) for stream in self.streams]
        refuse_joins = partial(self._refuse_joins, errors.Failed(cause))
        parts: list[Callable[[], None]] = [self._abort, *leaving, self._router.close, refuse_joins]
        for part in parts:
            try:
                part()
            except Exception:
                log.exception("Cleaning up after that failure failed too")

    def _abort(self) -> None:
        self.camera, self._chooser.linger = None, Linger()
        self.state = self._stop(self._current, will_restart=False) if self._current else SessionState.IDLE

    def _take_event(self) -> None:
        """The event stays queued until it has been noted, since losing a `Stopped` would leave the session stuck."""
        event = self._events[0]
        if isinstance(event, Join):
            self._joins.append(event)
        elif isinstance(event, Leave):
            event.stream.end(event.reason)
        elif isinstance(event, Replugged):
            self._take_source(event.source)
        elif self._current and not isinstance(event, Recheck):
            self._current.note(event, self._clock.time())
        self._events.popleft()

    def _steer(self) -> None:
        self._router.set_view(self.source.view)
        for stream in [stream for stream in self.streams if stream.reason]:
            self._depart(stream)
        for stream in self.streams:
            if self._policy.blocks(self.source) or stream.paused:
                self._disconnect(stream)
        try:
            self._policy.check_open(self.source)
            if not self.source.present:
                raise errors.Disconnected(f"{self.source.title} was unplugged. Plug it in and try again.")
        except errors.Error as error:
            self._refuse_joins(error)
        while (following := self._advance()) != self.state:
            self.state = following
        self._update_streams()
        if any(stream.reason for stream in self.streams):
            self.post(Recheck())

    def _find_deadlines(self) -> None:
        self._deadlines += (departure.next_deadline(self._clock.time()) for departure in self._departures)
        if self.state == SessionState.BACKING_OFF:
            self._deadlines.append(self._backoff.retry_at)
        if self.state == SessionState.STREAMING:
            self._deadlines += filter(None, (*self._chooser.deadlines, self._keyframe_deadline))

    def _report_step(self) -> None:
        self._listener.on_step(self)

    # The transitions. Each returns the next state, which is the present one if there is nothing to do.

    def _advance(self) -> SessionState:
        self._joins = deque(join for join in self._joins if not join.outcome.done())
        current = self._current
        if current is None:
            return self._while_off()
        if current.stopped:
            self._current = None
            return self._after_run(current)
        if self.state == SessionState.STOPPING:
            return self.state
        if not self.wants_camera or current.source is not self.source:
            return self._stop(current, will_restart=False)
        return self._while_starting(current) if self.state == SessionState.STARTING else self._while_streaming(current)

    def _while_off(self, modes: ModeList | None = None) -> SessionState:
        """`modes` are given if a run has just found them changed."""
        while self.wants_camera and (self._joins or modes or self._clock.time() >= self._backoff.retry_at):
            join = self._joins[0] if self._joins else None
            try:
                return self._run(self._plan_start(modes or self.source.modes(), join))
            except errors.Error as error:
                self._fail_start(join, error)
                modes = None
        self.camera = None
        if self.wants_camera:
            return SessionState.BACKING_OFF
        return SessionState.SUSPENDED if self.streams else SessionState.IDLE

    def _plan_start(self, modes: ModeList, join: Join | None) -> Startup:
        if join and not self.streams:
            self.camera, self._is_faulty, self._io = None, False, join.pending.request.io
            self._chooser.linger = Linger()
        io = "dmabuf" if any(stream.request.borrows_buffers for stream in self.streams) else self._io
        if join:
            decision = join.pending.decide(self.situation(modes))
            return Startup(modes, decision.plan, io, join, decision)
        return Startup(modes, self._chooser.plan(modes, self._demands, self.camera.mode if self.camera else None), io)

    def _run(self, startup: Startup) -> SessionState:
        record = RunRecord(self.source, startup, self._clock.time())
        record.run = self.source.start(startup.request, self._router, self.post)
        self._current = record
        return SessionState.STARTING

    def _while_starting(self, current: RunRecord) -> SessionState:
        if current.started is None:
            return self.state
        startup, self.camera, self._changes_of_modes = current.startup, current.started.camera, 0
        self._chooser.note_start(self.camera.mode, startup.refusals)
        if startup.join and startup.decision:
            for demand in self._demands:  # If the join fails, the linger timer lowers the mode again.
                self._chooser.linger.keep(demand, self._clock.time())
            if not startup.join.outcome.done():
                self._admit(current, startup.join, startup.decision)
        self._connect_streams(self.camera)
        current.run.proceed()
        return SessionState.STREAMING

    def _while_streaming(self, current: RunRecord) -> SessionState:
        assert self.camera and current.started
        now = self._clock.time()
        if current.first_frame_at is not None:
            self._is_faulty, self._runs_without_a_frame = False, 0
        if current.is_out_of_buffers or self._must_renew_buffers(now) or not self.streams:
            return self._stop(current, will_restart=True)
        for join in list(self._joins):
            try:
                decision = join.pending.decide(self.situation(self.source.modes()))
            except errors.Error as error:
                join.outcome.set_exception(error)
                continue
            if decision.plan.mode != self.camera.mode:
                self._chooser.linger.note_mode_raised(now)
                return self._stop(current, will_restart=True)
            if join.pending.request.borrows_buffers and not current.started.can_lend_buffers:
                return self._stop(current, will_restart=True)
            self._admit(current, join, decision)
        if (deadline := self._keyframe_deadline) is not None and now >= deadline:
            self._awaiting_keyframe.clear()
            return self._stop(current, will_restart=True)
        is_for_a_snapshot = any(stream.format.picture for stream in self.streams)  # One picture needs no rate.
        slow_rate, current.slow_rate = 0.0 if is_for_a_snapshot else current.slow_rate, 0.0
        modes = current.startup.request.chosen_from
        lasting = {stream.format.demand for stream in self.streams if not stream.format.picture}
        if self._chooser.is_slowed(modes, lasting, self.camera.mode):
            self._chooser.drop_timers()
            if not is_for_a_snapshot:
                return self._stop(current, will_restart=True)
        elif self._chooser.wants_other_mode(modes, self._demands, self.camera.mode, slow_rate, now):
            return self._stop(current, will_restart=True)
        self._connect_streams(self.camera)
        return self.state

    def _stop(self, current: RunRecord, will_restart: bool) -> SessionState:
        current.run.stop()
        if not will_restart:
            self.camera = None
        return SessionState.STOPPING

    def _after_run(self, ended: RunRecord) -> SessionState:
        stopped, startup = ended.stopped, ended.startup
        assert stopped
        fault, was_starting = stopped.error, self.state == SessionState.STARTING
        if fault and not isinstance(fault, errors.Error):
            raise fault
        if ended.source is not self.source:
            self.camera = None
            return self._while_off()
        if isinstance(stopped, ModesChanged):
            self._changes_of_modes += 1
            if self._changes_of_modes <= _MOST_CHANGES_OF_MODES:
                return self._while_off(stopped.modes)
            fault = errors.NoSignal(f"The modes of {self.source.title} keep changing. Check its signal.")
        if isinstance(stopped, ModeRefused) and startup.fall_back(stopped.error) and was_starting and self.wants_camera:
            try:
                return self._run(startup)
            except errors.Error as error:
                fault = error
        if isinstance(fault, errors.Error):
            self.camera, self._changes_of_modes = None, 0
            if was_starting and startup.join and not startup.join.outcome.done():
                startup.join.outcome.set_exception(startup.explain(fault))
                self._joins.remove(startup.join)
            self._note_fault(fault, ended)
        return self._while_off()

    # Restarts in the same mode.

    @property
    def _keyframe_deadline(self) -> float | None:
        """Some H.264 cameras send a keyframe only when they start. So each stream that waits may cause one restart."""
        joined = [since for stream, since in self._awaiting_keyframe.items() if not stream.sink.sent]
        first_frame_at = self.first_frame_at
        return max(min(joined), first_frame_at) + _KEYFRAME_TIMEOUT if joined and first_frame_at is not None else None

    def _must_renew_buffers(self, now: float) -> bool:
        """Whether the driver has a buffer that a client must not see filled, and that we cannot wait for."""
        is_exposed = any(stream.paused and stream.has_buffer_in_driver for stream in self.streams)
        return is_exposed or any(departure.needs_restart(now) for departure in self._departures)

    # Streams coming and going.

    def _admit(self, current: RunRecord, join: Join, decision: Decision) -> None:
        assert self.camera and current.started
        is_its_start = join is current.startup.join
        try:
            if join.pending.request.borrows_buffers and not current.started.can_lend_buffers:
                raise errors.NotSupported(f"{self.source.title} cannot lend its buffers. Use the `shared` transport.")
            negotiated = join.pending.format_for(
                decision, self.camera, current.startup.refusals if is_its_start else ()
            )
            stream = join.make_stream(negotiated)
        except errors.Error as error:
            join.outcome.set_exception(current.startup.explain(error) if is_its_start else error)
        except OSError as error:
            join.outcome.set_exception(errors.Failed(f"The daemon has no room for another stream: {error.strerror}."))
        else:
            self.streams.append(stream)
            if self.camera.mode.fourcc in h264.FORMATS:
                self._awaiting_keyframe[stream] = self._clock.time()
            # When this expires, the session looks for a cheaper mode that serves everyone.
            self._chooser.linger.keep(negotiated.demand, self._clock.time())
            if failure := self._connect(stream, self.camera):
                join.outcome.set_exception(failure)
            else:
                join.outcome.set_result(stream)
        self._joins.remove(join)

    def _refuse_joins(self, error: errors.Error) -> None:
        while self._joins:
            if not (outcome := self._joins.popleft().outcome).done():
                outcome.set_exception(error)

    def _connect_streams(self, camera: CameraFormat) -> None:
        for stream in self.streams:
            if not stream.reason:
                self._connect(stream, camera)

    def _connect(self, stream: ClientStream, camera: CameraFormat) -> errors.Error | None:
        """A conversion that has failed, or cannot start, ends only the streams that need it. Returns its error."""
        if stream.paused:
            return None
        stream.camera_layout, is_converted = camera.layout, stream.needs_converter(camera.layout)
        if is_converted and not stream.format.demand.can_be_converted_from(camera.layout.image.fourcc):
            stream.end(Reason.FORMAT_CHANGED)
        elif not self._router.conversion_error(stream):
            if self._router.has_other_route(stream, is_converted):
                self._disconnect(stream)
            self._router.connect(stream, camera, is_converted)
        if failure := self._router.conversion_error(stream):
            stream.end(Reason.FAILED, str(failure))
        if stream.reason:
            self._disconnect(stream)
        return failure

    def _disconnect(self, stream: ClientStream) -> None:
        if remains := self._router.disconnect(stream):
            stream.exposed = [buffer for buffer in (*stream.exposed, *remains.buffers) if buffer.is_being_filled]
            stream.closing_stages = [stage for stage in (*stream.closing_stages, *remains.stages) if stage.is_closing]

    def _depart(self, stream: ClientStream) -> None:
        self._departures.append(Departure(stream, self._clock.time()))
        self.streams.remove(stream)
        self._awaiting_keyframe.pop(stream, None)
        self._disconnect(stream)
        self._chooser.linger.keep(stream.format.demand, self._clock.time())

    def _conclude_departures(self) -> None:
        now, is_turning_off = self._clock.time(), self.is_camera_open and not self.wants_camera
        for departure in [each for each in self._departures if each.is_over(now, is_turning_off)]:
            self._listener.on_stream_ended(departure.stream)
            self._departures.remove(departure)

    def _update_streams(self) -> None:
        started = self._current.started if self._current else None
        for stream in self.streams:
            if self._policy.blocks(self.source) or stream.paused:
                state = State.BLOCKED
            else:
                state = State.RUNNING if self.camera and not self._is_faulty else State.WAITING
            if stream.update(state, self.source, started.io if started else stream.io):
                self._listener.on_stream_changed(stream)

    # Faults.

    def _take_source(self, source: Source) -> None:
        if source is not self.source:
            if not source.present:  # It was posted before the session had taken the camera that came back.
                return
            self.source, self._backoff, self._chooser = source, Backoff(), ModeChooser(source)
        self._is_faulty = True
        self._end_unless_reconnecting(self.streams, Reason.DISCONNECTED)

    def _fail_start(self, join: Join | None, error: errors.Error) -> None:
        """No run has begun: there is no mode to serve a join, or no thread for the run."""
        if join:
            join.outcome.set_exception(error)
            self._joins.remove(join)
        else:
            self._note_fault(error, None)

    def _note_fault(self, fault: errors.Error, ended: RunRecord | None) -> None:
        if not self.streams:
            return
        now, self._is_faulty = self._clock.time(), True
        self._backoff.note_fault(fault, now, now - ended.began if ended else 0)
        if isinstance(fault, errors.Disconnected):
            self._end_unless_reconnecting(self.streams, Reason.DISCONNECTED)
        else:
            log.warning("%s Trying again", fault, extra=self.source.device.log_fields)
        if ended and ended.started and ended.first_frame_at is None and isinstance(fault, errors.Timeout):
            self._runs_without_a_frame += 1
            if self._runs_without_a_frame >= _MOST_RUNS_WITHOUT_A_FRAME:
                starved = [stream for stream in self.streams if not (stream.sink.sent or stream.paused)]
                self._end_unless_reconnecting(starved, Reason.FAILED, str(fault))

    def _end_unless_reconnecting(self, streams: list[ClientStream], reason: Reason, cause: str = "") -> None:
        for stream in streams:
            if not stream.request.reconnect:
                stream.end(reason, cause)
