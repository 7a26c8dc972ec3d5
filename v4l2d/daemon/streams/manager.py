"""Every stream of the daemon, and what concerns them all: the kill switches, rules, sleep, quotas and shutdown."""

import asyncio
import itertools
import logging
from collections.abc import Awaitable, Callable, Hashable, Iterable
from functools import partial

from v4l2d import errors
from v4l2d.common.protocol import Reason
from v4l2d.common.rules import Rules
from v4l2d.common.text import listed
from v4l2d.daemon.negotiation.demand import with_fourcc
from v4l2d.daemon.negotiation.pending import PendingStream, QuotaCheck, Situation
from v4l2d.daemon.negotiation.request import Client, Request
from v4l2d.daemon.negotiation.stream_format import StreamFormat
from v4l2d.daemon.sources.source import CameraFormat, Owner, Source
from v4l2d.daemon.tasks import DEVICE_TIMEOUT, Signal, no_answer
from v4l2d.daemon.transports.pipe import PipeSink
from v4l2d.daemon.transports.shared import SharedSink
from v4l2d.daemon.transports.sink import Sink

from .conversion import load_transcoder
from .policy import ALL_CAMERAS, Policy
from .quota import Quota
from .session import CaptureSession, Leave, Recheck, Replugged
from .stream import ClientStream, Join, SinkFactory

log = logging.getLogger(__name__)

# From a camera's first stream after the daemon's start. The streams of the last daemon all come back within it.
_TIME_TO_RESUME = 15.0
_MOST_CAMERAS_NOTED = 4096  # Users can make up virtual cameras without end.


class StreamManager:
    def __init__(self, policy: Policy, save_blocked: Callable[[bool, str], Awaitable[None]]) -> None:
        self.policy = policy
        self.active_users: frozenset[int] = frozenset()
        self.streams: dict[ClientStream, CaptureSession] = {}
        self.stream_changed: Signal[[ClientStream]] = Signal()  # Also when it begins.
        self.stream_ended: Signal[[ClientStream]] = Signal()
        self.blocked_changed: Signal[[str]] = Signal()  # With the device's id, or `ALL_CAMERAS`.
        self.rules_changed: Signal[[]] = Signal()
        self.capture_denied: Signal[[Source, Client, str]] = Signal()  # With the reason: `rule` or `blocked`.
        self.use_changed: Signal[[Owner]] = Signal()  # The device's `captures`, or its camera's mode.
        self._save_blocked = save_blocked
        self._loop = asyncio.get_running_loop()
        self._sessions: dict[Hashable, CaptureSession] = {}
        self._announced: dict[CaptureSession, tuple[Owner | None, CameraFormat | None]] = {}
        self._first_used: dict[Hashable, float] = {}
        self._stepped = asyncio.Event()
        self.quota = Quota()
        self._numbers = itertools.count(1)

    def camera_format(self, source: Source) -> CameraFormat | None:
        """None while the camera is off."""
        session = self._sessions.get(source.key)
        return session.camera if session and session.source is source else None

    def quota_check(self, source: Source, client: Client) -> QuotaCheck:
        return partial(self.quota.check, source, client)

    def check_may_capture(self, source: Source, client: Client) -> None:
        """Raises if the camera is another user's, or a rule, a kill switch or sleep is in the way."""
        fields = {**source.device.log_fields, **client.log_fields, "V4L2D_EVENT": "refused"}
        try:
            source.device.check_admits(client.uid)
        except errors.NotAuthorized:
            log.warning("%s is denied %s, which is private", client, source.title, extra=fields)
            raise
        try:
            self.policy.check_allowed(source, client)
            self.policy.check_open(source)
        except (errors.NotAuthorized, errors.Blocked) as error:
            is_blocked = isinstance(error, errors.Blocked)
            cause = "the kill switch" if is_blocked else "a rule"
            log.warning("%s is denied %s by %s", client, source.title, cause, extra=fields)
            self.capture_denied.emit(source, client, "blocked" if is_blocked else "rule")
            raise

    async def open(self, source: Source, request: Request, client: Client) -> ClientStream:
        self.check_may_capture(source, client)
        request = with_fourcc(request, source.modes(), source.title)
        pending = PendingStream(request, source.title, self.quota_check(source, client))
        return await self.join(source, pending, client, partial(self._make_transport, client))

    async def join(
        self, source: Source, pending: PendingStream, client: Client, make_sink: SinkFactory
    ) -> ClientStream:
        decision = pending.decide(self._situation(source))  # A request past the quota gets no further.
        mode, camera = decision.plan.mode, decision.situation.camera
        # Load it before a restart stops the others' frames, and before an H.264 camera sends its first keyframe.
        may_convert_others = camera and (mode.fourcc, mode.size) != (camera.mode.fourcc, camera.mode.size)
        if may_convert_others or (decision.expected.converted and not mode.can_skip_frames):
            await load_transcoder()
        session, made = self._session_for(source), list[ClientStream]()

        def make_stream(negotiated: StreamFormat) -> ClientStream:
            made.append(stream := self._new_stream(session, pending.request, negotiated, client, make_sink))
            return stream

        session.post(join := Join(pending, make_stream))
        try:
            async with asyncio.timeout(DEVICE_TIMEOUT):
                stream = await join.outcome
        except BaseException as error:
            join.outcome.cancel()
            session.post(Leave(made[0], Reason.CLOSED) if made else Recheck())
            if made:
                made[0].sink.withdraw()
            raise no_answer(source.title) if isinstance(error, TimeoutError) else error from None
        output = stream.format.output
        log.info(
            "%s began to capture from %s: %s %dx%d by %s",
            *(client, source.title, output.fourcc, output.width, output.height, stream.request.transport),
            extra={**stream.log_fields, "V4L2D_EVENT": "capture-began"},
        )
        return stream

    async def try_format(self, source: Source, request: Request) -> StreamFormat:
        situation = self._situation(source)
        pending = PendingStream(with_fourcc(request, situation.modes, source.title), source.title)
        decision = pending.decide(situation)
        if situation.demands:
            return decision.expected
        return pending.format_for(decision, await source.try_mode(decision.plan.mode))

    async def close(self, stream: ClientStream) -> None:
        if session := self.streams.get(stream):
            session.post(Leave(stream, Reason.CLOSED))
        await stream.ended.wait()

    def update_sources(self, present: Iterable[Source]) -> None:
        """Tell the sessions of cameras that have gone, come back or changed. `present` need hold only those."""
        by_key = {source.key: source for source in present}
        for key, session in self._sessions.items():
            if (source := by_key.get(key, session.source)) is not session.source or not source.present:
                for stream in session.streams:  # A virtual camera for everyone may come back as a private one.
                    if not source.device.admits(stream.client.uid):
                        session.post(Leave(stream, Reason.DENIED))
                session.post(Replugged(source))
            elif session.has_stale_view:
                session.post(Recheck())

    def set_active_users(self, uids: frozenset[int]) -> None:
        """Pause the streams of those who have left the seat, and resume those of who is back."""
        self.active_users = uids
        for stream, session in self.streams.items():
            if stream.paused != self._has_left(stream.client):
                stream.paused = not stream.paused
                session.post(Recheck())

    async def set_blocked(self, blocked: bool, device_id: str = ALL_CAMERAS) -> None:
        """The switch holds even if it cannot be saved or a camera does not close, which is then reported."""
        if blocked != (device_id in self.policy.switches):
            self.policy.switches ^= {device_id}
            self._recheck_all()
            self.blocked_changed.emit(device_id)
        try:
            await self._save_blocked(blocked, device_id)
        finally:
            still_open = await self._await_closing(DEVICE_TIMEOUT, device_id) if blocked else []
        if still_open:
            raise errors.Timeout(
                f"The {'camera is' if device_id else 'cameras are'} blocked, and no frame reaches anyone. "
                f"But {listed(still_open)} does not answer, and is not closed yet. Unplug it to be sure."
            )

    def set_rules(self, rules: Rules) -> None:
        """End the streams that they deny."""
        if rules != self.policy.rules:
            self.policy.rules = rules
            for stream in self._denied_streams():
                self.streams[stream].post(Leave(stream, Reason.DENIED))
            self.rules_changed.emit()

    async def await_denials(self) -> None:
        """Returns once the streams that the rules deny have ended."""
        for stream in self._denied_streams():
            await stream.ended.wait()

    async def set_sleeping(self, sleeping: bool, timeout: float) -> None:
        self.policy.sleeping = sleeping
        self._recheck_all()
        if sleeping and (still_open := await self._await_closing(timeout)):
            log.warning("%s is slow to close before sleep", listed(still_open))

    async def shut_down(self, timeout: float) -> None:
        closing = [stream.sink.closed for stream in self.streams]
        for stream, session in self.streams.items():
            session.post(Leave(stream, Reason.SHUTDOWN))
        if closing:
            await asyncio.wait(closing, timeout=timeout)

    # The sessions call these three.

    def on_stream_changed(self, stream: ClientStream) -> None:
        if not self.stream_changed.emit(stream):
            raise RuntimeError("A stream could not be published")  # Nobody may watch unseen by `v4l2dctl who`.

    def on_stream_ended(self, stream: ClientStream) -> None:
        """The session repeats the call if it fails."""
        assert stream.reason
        if self.streams.pop(stream, None):
            log.info(
                "%s stopped capturing from %s: %s, with %d given and %d dropped%s",
                *(stream.client, stream.source.title, stream.reason, stream.sink.sent, stream.sink.dropped),
                stream.cause and f". {stream.cause}",
                extra={**stream.log_fields, "V4L2D_EVENT": "capture-ended"},
            )
            self.stream_ended.emit(stream)
        if not stream.sink.closed.done():
            stream.sink.finish(stream.reason, stream.cause)
        stream.ended.set()

    def on_step(self, session: CaptureSession) -> None:
        """Announce a device whose `InUse` or `Mode` has changed."""
        self._stepped.set()
        # While another program has the device, a start will probably fail, so it counts only once it has worked.
        is_ours = session.streams or not session.source.device.open_elsewhere
        device = session.source.device if is_ours and (session.wants_camera or session.is_camera_open) else None
        is_finished = session.is_finished
        counted, camera = self._announced.pop(session, (None, None))
        if is_finished:
            self._sessions = {key: other for key, other in self._sessions.items() if other is not session}
        else:
            self._announced[session] = device, session.camera
        for each, change in ((counted, -1), (device, 1)):
            if each:
                each.captures += change
        if device is not counted:
            for each in filter(None, (counted, device)):
                self.use_changed.emit(each)
        elif device and session.camera is not camera:  # After the reply to the `Capture` that has changed the mode.
            self._loop.call_soon(self.use_changed.emit, device)

    def _situation(self, source: Source) -> Situation:
        session, modes = self._sessions.get(source.key), source.modes()
        if session and session.source is source and session.streams:
            return session.situation(modes)
        return Situation(modes, slow_modes=frozenset(source.slow_modes), view=source.view)

    def _session_for(self, source: Source) -> CaptureSession:
        if source.key not in self._sessions:
            self._sessions[source.key] = CaptureSession(source, self.policy, self._loop, self)
        return self._sessions[source.key]

    def _new_stream(
        self,
        session: CaptureSession,
        request: Request,
        negotiated: StreamFormat,
        client: Client,
        make_sink: SinkFactory,
    ) -> ClientStream:
        self.check_may_capture(session.source, client)  # A rule may have come while the camera started.
        stream = ClientStream(
            next(self._numbers), client, request, negotiated, session.source, paused=self._has_left(client)
        )
        first_used = self._first_used.setdefault(session.source.key, self._loop.time())
        if len(self._first_used) > _MOST_CAMERAS_NOTED:
            del self._first_used[next(iter(self._first_used))]
        if request.is_resumed and not negotiated.demand.is_pinned:
            stream.provisional_until = first_used + _TIME_TO_RESUME
        stream.sink = make_sink(request, negotiated, lambda reason: session.post(Leave(stream, reason)))
        self.quota.charge(stream)
        self.streams[stream] = session
        return stream

    def _make_transport(
        self, client: Client, request: Request, negotiated: StreamFormat, on_end: Callable[[Reason], None]
    ) -> Sink:
        if request.transport == "pipe":
            return PipeSink(request, negotiated.frame_size, on_end)
        on_given = partial(self.quota.kept_buffers.note_given, uid=client.uid)
        return SharedSink(request, negotiated.output, on_end, on_given)

    def _denied_streams(self) -> list[ClientStream]:
        return [stream for stream in self.streams if self.policy.denial(stream.source, stream.client)]

    def _has_left(self, client: Client) -> bool:
        return client.needs_seat and client.uid not in self.active_users

    def _recheck_all(self) -> None:
        for session in self._sessions.values():
            session.post(Recheck())

    async def _await_closing(self, timeout: float, device_id: str = ALL_CAMERAS) -> list[str]:
        """Wait until every camera that may not run is off. Returns the names of those that are still open."""

        def still_open() -> list[str]:
            sessions = (each for each in self._sessions.values() if device_id in (ALL_CAMERAS, each.source.device.id))
            return [each.source.title for each in sessions if each.is_camera_open and not each.wants_camera]

        try:
            async with asyncio.timeout(timeout):
                await asyncio.sleep(0)  # The sessions take their step first, and so disconnect their streams.
                while still_open():
                    self._stepped.clear()
                    await self._stepped.wait()
        except TimeoutError:
            return still_open()
        return []
