"""Every stream of the daemon, and what concerns them all: the kill switch, sleep, limits and shutdown."""

import asyncio
import itertools
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

from v4l2d import errors
from v4l2d.common.protocol import Reason
from v4l2d.common.text import listed
from v4l2d.daemon.devices.device import Device
from v4l2d.daemon.devices.registry import Registry
from v4l2d.daemon.negotiation.demand import CameraFormat, with_fourcc
from v4l2d.daemon.negotiation.pending import Join, Newcomer
from v4l2d.daemon.negotiation.request import Client, Request
from v4l2d.daemon.negotiation.stream_format import StreamFormat
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.sources.v4l2.node import Node
from v4l2d.daemon.sources.v4l2.probe import NodeInfo
from v4l2d.daemon.sources.v4l2.start import try_mode, with_users_crop
from v4l2d.daemon.sources.v4l2.timing import Habits
from v4l2d.daemon.tasks import DEVICE_TIMEOUT, Signal, no_answer
from v4l2d.daemon.transports.pipe import PipeSink
from v4l2d.daemon.transports.shared import SharedSink
from v4l2d.daemon.transports.sink import Sink

from .conversion import load_transcoder
from .quota import Limits
from .session import CaptureSession, Policy
from .stream import SinkFactory, Stream

log = logging.getLogger(__name__)
_Key = tuple[str, object]


def _key(node: Node) -> _Key:
    """The same for a node when it returns after an unplug."""
    return node.device.id, node.record.position


class StreamManager:
    def __init__(self, registry: Registry, store: Store) -> None:
        self.registry = registry
        self.store = store
        self.policy = Policy(blocked=store.was_blocked)
        self.active_users: frozenset[int] = frozenset()
        self.streams: dict[Stream, CaptureSession] = {}
        self.stream_changed: Signal[[Stream]] = Signal()  # Also when it begins.
        self.stream_ended: Signal[[Stream]] = Signal()
        self.blocked_changed: Signal[[]] = Signal()
        self._sessions: dict[_Key, CaptureSession] = {}
        self._announced: dict[CaptureSession, tuple[Device | None, CameraFormat | None]] = {}
        self._limits = Limits()
        self._habits: WeakKeyDictionary[Node, Habits] = WeakKeyDictionary()
        self._numbers = itertools.count(1)
        registry.changed.connect(self._devices_changed)

    def camera_format(self, node: Node) -> CameraFormat | None:
        """None while the camera is off."""
        session = self._sessions.get(_key(node))
        return session.camera if session and session.node is node else None

    async def open(self, node: Node, request: Request, client: Client, make_sink: SinkFactory | None = None) -> Stream:
        self.policy.check_open()
        request = with_fourcc(request, node.info, node.title)
        newcomer = Newcomer(
            request, node.title, partial(self._limits.check, node, client, request), self._habits_of(node).slow_modes
        )
        # From memory, so that a request past the limits is refused before any buffer is made.
        session, camera = self._sessions.get(_key(node)), self.camera_format(node)
        mode, expected = newcomer.forecast(self._info(node), session.demands if session else (), camera)
        # Before the others' frames stop for a restart, since they may need it then, and before the first keyframe.
        if (camera and mode != camera.mode) or (expected.converted and not mode.can_skip_frames):
            await load_transcoder()
        session = self._session_for(node)

        def make_stream(negotiated: StreamFormat) -> Stream:
            stream = Stream(next(self._numbers), client, request, negotiated, node, paused=self._has_left(client))
            stream.sink = (make_sink or partial(self._transport, client))(
                request, negotiated, partial(session.end, stream)
            )
            self.streams[stream] = session
            self._limits.charge(stream)
            return stream

        session.join(join := Join(newcomer, make_stream))
        try:
            await asyncio.wait([join.outcome], timeout=DEVICE_TIMEOUT)
        except asyncio.CancelledError:
            if not (join.outcome.cancel() or join.outcome.exception()):
                session.end(join.outcome.result(), Reason.CLOSED)
            raise
        if join.outcome.cancel():
            raise no_answer(node.title)
        stream = join.outcome.result()
        output = stream.format.output
        log.info(
            "%s began to capture from %s: %s %dx%d by %s",
            *(client, node.title, output.fourcc, output.width, output.height, request.transport),
            extra={**stream.log_fields, "V4L2D_EVENT": "capture-began"},
        )
        return stream

    async def try_format(self, node: Node, request: Request) -> StreamFormat:
        request = with_fourcc(request, node.info, node.title)
        session, camera, info = self._sessions.get(_key(node)), self.camera_format(node), self._info(node)
        newcomer = Newcomer(request, node.title, lambda *_: None, self._habits_of(node).slow_modes)
        if session and session.streams:
            return newcomer.forecast(info, session.demands, camera)[1]
        mode = newcomer.plan(info, (), None).mode
        return newcomer.negotiate(info, False, await node.run(lambda handle: try_mode(handle, info, mode)))

    async def close(self, stream: Stream) -> None:
        if session := self.streams.get(stream):
            session.end(stream, Reason.CLOSED)
        await stream.ended.wait()

    def set_active_users(self, uids: frozenset[int]) -> None:
        """Pause the streams of those who have left the seat, and resume those of who is back."""
        self.active_users = uids
        for stream, session in self.streams.items():
            if stream.paused != self._has_left(stream.client):
                stream.paused = not stream.paused
                session.wake()

    async def set_blocked(self, blocked: bool) -> None:
        """The switch holds even if it cannot be saved or a camera does not close, which is then reported."""
        if blocked != self.policy.blocked:
            self._set_policy(replace(self.policy, blocked=blocked))
            self.blocked_changed.emit()
        try:
            await self.store.save_blocked(blocked)
        finally:
            still_open = await self._await_closing(DEVICE_TIMEOUT) if blocked else []
        if still_open:
            raise errors.Timeout(
                f"The cameras are blocked, and no frame reaches anyone. But {listed(still_open)} does not answer, "
                "and is not closed yet. Unplug it to be sure."
            )

    async def set_sleeping(self, sleeping: bool, timeout: float) -> None:
        self._set_policy(replace(self.policy, sleeping=sleeping))
        if sleeping and (still_open := await self._await_closing(timeout)):
            log.warning("%s is slow to close before sleep", listed(still_open))

    async def shut_down(self, timeout: float) -> None:
        closing = [stream.sink.closed for stream in self.streams]
        for stream, session in self.streams.items():
            session.end(stream, Reason.SHUTDOWN)
        if closing:
            await asyncio.wait(closing, timeout=timeout)

    def _set_policy(self, policy: Policy) -> None:
        self.policy = policy
        for session in self._sessions.values():
            session.set_policy(policy)

    async def _await_closing(self, timeout: float) -> list[str]:
        """Returns the names of the cameras that are still open."""
        runs = [session.run for session in self._sessions.values() if session.run and not session.wants_camera]
        try:
            async with asyncio.timeout(timeout):
                for run in runs:
                    await run.closed.wait()
                await asyncio.sleep(0)  # The sessions announce it first.
        except TimeoutError:
            return [run.node.title for run in runs if not run.closed.is_set()]
        return []

    def _info(self, node: Node) -> NodeInfo:
        if not node.info.video.formats:
            raise errors.NotSupported(f"{node.title} offers no format to capture in. {node.info.error}".strip())
        return with_users_crop(node.info, self.store.node_settings(node.device.id, node.name))

    def _habits_of(self, node: Node) -> Habits:
        return self._habits.setdefault(node, Habits())

    def _has_left(self, client: Client) -> bool:
        return client.needs_seat and client.uid not in self.active_users

    def _transport(
        self, client: Client, request: Request, negotiated: StreamFormat, on_end: Callable[[Reason], None]
    ) -> Sink:
        if request.transport == "pipe":
            return PipeSink(request, negotiated.frame_size, on_end)
        on_given = partial(self._limits.leftovers.note_given, uid=client.uid)
        return SharedSink(request, negotiated.output, on_end, on_given)

    def _session_for(self, node: Node) -> CaptureSession:
        key = _key(node)
        if key not in self._sessions:
            session = self._sessions[key] = CaptureSession(node, self.store, self.policy, self._habits_of(node))
            session.stream_changed.connect(self.stream_changed.emit)
            session.stream_ended.connect(self._conclude)
            session.stepped.connect(partial(self._session_stepped, key))
        return self._sessions[key]

    def _session_stepped(self, key: _Key) -> None:
        """Announce a device whose `InUse` or `Mode` has changed."""
        session = self._sessions[key]
        # While another program has the device, a start will probably fail, and counts only once it has worked.
        is_ours = session.streams or not session.node.device.open_elsewhere
        device = session.node.device if is_ours and (session.wants_camera or session.run) else None
        counted, camera = self._announced.pop(session, (None, None))
        if session.is_finished:
            del self._sessions[key]
        else:
            self._announced[session] = device, session.camera
        if device is not counted:
            for each, change in ((counted, -1), (device, 1)):
                if each:
                    self.registry.count_capture(each, change)
        elif device and session.camera is not camera:
            self.registry.announce(device)

    def _conclude(self, stream: Stream) -> None:
        assert stream.reason
        del self.streams[stream]
        log.info(
            "%s stopped capturing from %s: %s, with %d given and %d dropped%s",
            *(stream.client, stream.node.title, stream.reason, stream.sink.sent, stream.sink.dropped),
            stream.cause and f". {stream.cause}",
            extra={**stream.log_fields, "V4L2D_EVENT": "capture-ended"},
        )
        self.stream_ended.emit(stream)
        stream.sink.finish(stream.reason, stream.cause)
        stream.ended.set()

    def _devices_changed(self, devices: list[Device]) -> None:
        nodes = {_key(node): node for device in devices if device.present for node in device.nodes.values()}
        for key, session in self._sessions.items():
            if (node := nodes.get(key, session.node)) is not session.node or not node.present:
                session.set_node(node, self._habits_of(node))
