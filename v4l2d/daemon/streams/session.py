"""All the streams of one capture node, and the one task that starts and stops its camera for them.

docs/architecture.md has the state diagram.
"""

import asyncio
import logging
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto

from v4l2d import errors
from v4l2d.common.protocol import Reason, State
from v4l2d.daemon.negotiation.demand import CameraFormat, Demand, Mode
from v4l2d.daemon.negotiation.pending import Join, required
from v4l2d.daemon.negotiation.plan import Plan, plan, shortfall
from v4l2d.daemon.negotiation.request import SNAPSHOT
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.sources.frames import DRIVER
from v4l2d.daemon.sources.v4l2.node import Node
from v4l2d.daemon.sources.v4l2.probe import NodeInfo
from v4l2d.daemon.sources.v4l2.run import CaptureRun
from v4l2d.daemon.sources.v4l2.timing import Habits
from v4l2d.daemon.tasks import Signal, from_any_thread, spawn
from v4l2d.video import h264

from .departure import Departure
from .router import Router
from .stream import Stream
from .timers import Backoff, Linger

log = logging.getLogger(__name__)

_MOST_RUNS_WITHOUT_A_FRAME = 2
_KEYFRAME_TIMEOUT = 3.0


class SessionState(Enum):
    IDLE = auto()  # No streams. The node is closed in this state and the next two.
    SUSPENDED = auto()  # Streams that may not run: blocked, asleep, unplugged, or all paused.
    BACKING_OFF = auto()  # The camera has failed, and will be tried again.
    STARTING = auto()
    STREAMING = auto()
    STOPPING = auto()


@dataclass(frozen=True)
class Policy:
    """What holds for every camera."""

    blocked: bool = False
    sleeping: bool = False

    def check_open(self) -> None:
        if self.blocked:
            raise errors.Blocked("The cameras are blocked. An administrator can run `v4l2dctl unblock`.")
        if self.sleeping:
            raise errors.Busy("The machine is going to sleep. Try again when it is awake.")


class CaptureSession:
    """The public methods only change inputs and wake the task. It alone acts on them, and it never blocks."""

    def __init__(self, node: Node, store: Store, policy: Policy, habits: Habits) -> None:
        self.node = node
        self.habits = habits
        self.state = SessionState.IDLE
        self.streams: list[Stream] = []
        self.camera: CameraFormat | None = None  # It is kept while the camera restarts on purpose.
        self.run: CaptureRun | None = None
        self.stepped: Signal[[]] = Signal()  # The task has acted on all inputs so far.
        self.stream_changed: Signal[[Stream]] = Signal()
        self.stream_ended: Signal[[Stream]] = Signal()
        self._store = store
        self._policy = policy
        self._wakeup = asyncio.Event()
        self._router = Router(from_any_thread(self.wake))
        self._joins: deque[Join] = deque()
        self._started_for: Join | None = None
        self._departures: list[Departure] = []
        self._io = "auto"
        self._refused: set[Mode] = set()
        self._backoff = Backoff()
        self._linger = Linger()
        self._last_fault: errors.Error | None = None  # Until the next good frame.
        self._runs_without_a_frame = 0
        self._unsynced: dict[Stream, float] = {}  # Newcomers that wait for a keyframe, and since when.
        spawn(self._own())

    def wake(self) -> None:
        self._wakeup.set()

    def join(self, join: Join) -> None:
        self._joins.append(join)
        join.outcome.add_done_callback(lambda _: self.wake())
        self.wake()

    def end(self, stream: Stream, reason: Reason, cause: str = "") -> None:
        if stream.reason is None:
            stream.reason, stream.cause = reason, cause
            self.wake()

    def set_policy(self, policy: Policy) -> None:
        self._policy = policy
        self.wake()

    def set_node(self, node: Node, habits: Habits) -> None:
        """The node has been unplugged, or `node` is the one that has come back."""
        self._end_unless_reconnecting(self.streams, Reason.DISCONNECTED)
        self._last_fault = errors.Disconnected()
        if node is not self.node:
            self.node, self.habits, self._backoff, self._refused = node, habits, Backoff(), set()
        self.wake()

    @property
    def demands(self) -> set[Demand]:
        return {stream.format.demand for stream in self.streams}

    @property
    def _avoided(self) -> set[Mode]:
        return self._refused | self.habits.slow_modes.keys()

    @property
    def is_finished(self) -> bool:
        return self.state == SessionState.IDLE and not (self._joins or self._departures)

    @property
    def wants_camera(self) -> bool:
        may_run = self.node.present and not (self._policy.blocked or self._policy.sleeping)
        return may_run and (bool(self._joins) or any(not stream.paused for stream in self.streams))

    async def _own(self) -> None:
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout_at(self._next_deadline()):
                    await self._wakeup.wait()
            self._wakeup.clear()
            self._remove_ended()
            self._refuse_joins()
            while (following := self._advance()) != self.state:
                self.state = following
            self._update_streams()
            self._conclude_departures()
            self.stepped.emit()
            if self.is_finished:
                return

    def _next_deadline(self) -> float | None:
        deadlines = [departure.deadline for departure in self._departures]
        if self.state == SessionState.BACKING_OFF:
            deadlines.append(self._backoff.retry_at)
        if self.state == SessionState.STREAMING and self._linger.next_expiry:
            deadlines.append(self._linger.next_expiry)
        if self.state == SessionState.STREAMING and self.run and self.run.first_frame_at:
            deadlines += (max(since, self.run.first_frame_at) + _KEYFRAME_TIMEOUT for since in self._unsynced.values())
        return min(deadlines, default=None)

    # The transitions. Each returns the next state, which is the present one if there is nothing to do.

    def _advance(self) -> SessionState:
        if self.run is None:
            return self._while_closed()
        if self.run.closed.is_set():
            return self._after_run(self.run)
        if self.state == SessionState.STOPPING:
            return self.state
        if not self.wants_camera or self.run.node is not self.node:
            return self._stop(self.run, will_restart=False)
        return (
            self._while_starting(self.run) if self.state == SessionState.STARTING else self._while_streaming(self.run)
        )

    def _while_closed(self) -> SessionState:
        if not self.wants_camera:
            self.camera = None
            return SessionState.SUSPENDED if self.streams else SessionState.IDLE
        if not self._joins and time.monotonic() < self._backoff.retry_at:
            return SessionState.BACKING_OFF
        return self._start()

    def _start(self) -> SessionState:
        if not self.streams:
            self.camera, self._last_fault, self._linger = None, None, Linger()
        join = self._started_for = self._joins[0] if self._joins else None
        demands, running, refused = self.demands, self.camera.mode if self.camera else None, self._avoided
        lingering, title = self._linger.demands, self.node.title

        def choose(info: NodeInfo) -> Plan:
            if join:
                return join.newcomer.plan(info, demands, running)
            return required(plan(info, {*demands, *(lingering if running else ())}, None, running, refused), title)

        if join and not self.streams:
            self._io = join.newcomer.request.io
        requests = [stream.request for stream in self.streams]
        io = "dmabuf" if any(request.borrows_buffers for request in requests) else self._io
        io_with_newcomer = "dmabuf" if join and join.newcomer.request.borrows_buffers else io
        self.run = CaptureRun(
            self.node, self._store, self._router, self.habits, choose, (io_with_newcomer, io), self.wake
        )
        return SessionState.STARTING

    def _while_starting(self, run: CaptureRun) -> SessionState:
        if run.running is None:
            return self.state
        self.camera, found, known = run.running.camera, run.running.info, self.node.info
        self._refused = (self._refused | run.refusals.keys()) - {self.camera.mode}
        for demand in self.demands if self._started_for else ():  # The camera may have gone up for nothing.
            self._linger.keep(demand)
        if self._started_for in self._joins:
            self._admit(run, self._joins.popleft(), run.refusals)
        self._connect_streams(self.camera)
        run.proceed()
        if (found.crop, found.video) != (known.crop, known.video):
            self.node.update(replace(known, crop=found.crop, video=found.video))
        return SessionState.STREAMING

    def _while_streaming(self, run: CaptureRun) -> SessionState:
        assert self.camera and run.running
        if run.first_frame_at:
            self._note_recovery()
        if run.running.queue.needs_new_buffers or self._must_renew_buffers() or not self.streams:
            return self._stop(run, will_restart=True)
        while self._joins:
            try:
                mode, _ = self._joins[0].newcomer.forecast(self.node.info, self.demands, self.camera)
            except errors.Error as error:
                self._joins.popleft().outcome.set_exception(error)
                continue
            if mode != self.camera.mode:
                self._linger.note_going_up()
                return self._stop(run, will_restart=True)
            if self._joins[0].newcomer.request.borrows_buffers and run.running.queue.io != "mmap":
                return self._stop(run, will_restart=True)
            self._admit(run, self._joins.popleft(), {})
        if self._lacks_a_keyframe(run):
            return self._stop(run, will_restart=True)
        if self._must_leave_slow_mode(run, self.camera.mode) | self._linger.expire():
            demands = {*self.demands, *self._linger.demands}
            cheapest = plan(self.node.info, demands, None, self.camera.mode, self._avoided)
            if cheapest and cheapest.mode != self.camera.mode:
                self._linger.note_coming_down()
                return self._stop(run, will_restart=True)
        self._connect_streams(self.camera)
        return self.state

    def _lacks_a_keyframe(self, run: CaptureRun) -> bool:
        """Some cameras send one only when they start. Each newcomer may cause one restart."""
        self._unsynced = {s: since for s, since in self._unsynced.items() if s in self.streams and not s.sink.sent}
        overdue = time.monotonic() - _KEYFRAME_TIMEOUT
        if 0 < run.first_frame_at <= overdue and any(since <= overdue for since in self._unsynced.values()):
            self._unsynced.clear()
            return True
        return False

    def _must_leave_slow_mode(self, run: CaptureRun, mode: Mode) -> bool:
        measured = run.take_slow_rate()
        if not measured or any(stream.request.transport == SNAPSHOT for stream in self.streams):
            return False
        demands = self.demands
        cheapest = plan(self.node.info, demands, None, mode, self._avoided)
        if cheapest is None or cheapest.mode != mode:  # It only lingers in this mode.
            self._linger = Linger()
            return True
        other = plan(self.node.info, demands, None, mode, self._avoided | {mode})
        covers = other and other.mode.compressed and not any(shortfall(other.mode, demand) for demand in demands)
        needed = max(demand.fps for demand in demands)
        return self.habits.note_rate(self.node, mode, measured, needed, has_compressed=bool(covers))

    def _stop(self, run: CaptureRun, will_restart: bool) -> SessionState:
        run.stop()
        if not will_restart:
            self.camera = None
        if not self.streams:
            run.node.capture_closed = run.closed
        return SessionState.STOPPING

    def _after_run(self, run: CaptureRun) -> SessionState:
        self.run = None
        if run.fault:
            self.camera = None
            if self.state == SessionState.STARTING and self._started_for in self._joins:
                self._joins.popleft().outcome.set_exception(next(iter(run.refusals.values()), run.fault))
            if self.streams and run.node is self.node:
                self._note_fault(run, run.fault)
        return self._while_closed()

    # Streams coming and going.

    def _refuse_joins(self) -> None:
        self._joins = deque(join for join in self._joins if not join.outcome.done())  # The others gave up.
        try:
            self._policy.check_open()
            if not self.node.present:
                raise errors.Disconnected(f"{self.node.title} was unplugged. Plug it in and try again.")
        except errors.Error as error:
            while self._joins:
                self._joins.popleft().outcome.set_exception(error)

    def _admit(self, run: CaptureRun, join: Join, refusals: dict[Mode, errors.Error]) -> None:
        assert self.camera and run.running
        try:
            if join.newcomer.request.borrows_buffers and run.running.queue.io != "mmap":
                raise errors.NotSupported(f"{self.node.title} cannot lend its buffers. Use the `shared` transport.")
            negotiated = join.newcomer.negotiate(run.running.info, bool(self.streams), self.camera, refusals)
            stream = join.make_stream(negotiated)
        except errors.Error as error:
            join.outcome.set_exception(next(iter(refusals.values()), error))
        except OSError as error:
            join.outcome.set_exception(errors.Failed(f"The daemon has no room for another stream: {error.strerror}."))
        else:
            self.streams.append(stream)
            if self.camera.mode.fourcc in h264.FORMATS:
                self._unsynced[stream] = time.monotonic()
            self._linger.keep(negotiated.demand)  # When that runs out, a cheaper format is looked for.
            join.outcome.set_result(stream)

    def _connect_streams(self, camera: CameraFormat) -> None:
        for stream in self.streams:
            if self._router.conversion_has_failed(stream):
                self.end(stream, Reason.FAILED, "The conversion failed. The daemon's log has the details.")
            elif not stream.paused and not self._router.connect(stream, camera):
                self.end(stream, Reason.FORMAT_CHANGED)

    def _remove_ended(self) -> None:
        for stream in [stream for stream in self.streams if stream.reason]:
            self.streams.remove(stream)
            self._router.disconnect(stream)
            self._linger.keep(stream.format.demand)
            self._departures.append(Departure(stream))
        for stream in self.streams:
            if self._policy.blocked or stream.paused:
                self._router.disconnect(stream)

    def _must_renew_buffers(self) -> bool:
        """Whether the driver may fill a buffer that a client must not see any more, and cannot be left to finish."""
        cannot_wait = [stream for stream in self.streams if stream.paused]
        cannot_wait += [departure.stream for departure in self._departures if departure.cannot_wait]
        return any(DRIVER in buffer.holders for stream in cannot_wait for buffer in stream.exposed)

    def _conclude_departures(self) -> None:
        is_turning_off = self.state == SessionState.STOPPING and not self.wants_camera
        for departure in [each for each in self._departures if each.is_over(is_turning_off)]:
            self._departures.remove(departure)
            self.stream_ended.emit(departure.stream)

    def _end_unless_reconnecting(self, streams: list[Stream], reason: Reason, cause: str = "") -> None:
        for stream in streams:
            if not stream.request.reconnect:
                self.end(stream, reason, cause)

    def _update_streams(self) -> None:
        running = self.run.running if self.run else None
        for stream in self.streams:
            if self._policy.blocked or stream.paused:
                state = State.BLOCKED
            else:
                state = State.RUNNING if self.camera and not self._last_fault else State.WAITING
            if stream.update(state, self.node, running.queue.io if running else stream.io):
                self.stream_changed.emit(stream)

    # Faults.

    def _note_fault(self, run: CaptureRun, fault: errors.Error) -> None:
        self._backoff.note_fault(fault, time.monotonic() - run.began)
        if isinstance(fault, errors.Disconnected):
            self._end_unless_reconnecting(self.streams, Reason.DISCONNECTED)
        else:
            log.warning("%s Trying again", fault, extra=self.node.device.log_fields)
        if run.running and not run.first_frame_at and isinstance(fault, errors.Timeout):
            self._runs_without_a_frame += 1
            if self._runs_without_a_frame >= _MOST_RUNS_WITHOUT_A_FRAME:
                starved = [stream for stream in self.streams if not (stream.sink.sent or stream.paused)]
                self._end_unless_reconnecting(starved, Reason.FAILED, str(fault))
        self._set_last_fault(fault)

    def _note_recovery(self) -> None:
        self._runs_without_a_frame = 0
        self._set_last_fault(None)

    def _set_last_fault(self, fault: errors.Error | None) -> None:
        had_signal, has_signal = (not isinstance(each, errors.NoSignal) for each in (self._last_fault, fault))
        self._last_fault = fault
        if had_signal != has_signal and self.node.present:
            spawn(self.node.refresh())  # The status of the input changes with the signal.
