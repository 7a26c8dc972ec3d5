"""Every stream of the daemon, and what concerns them all: the kill switch, sleep and shutdown."""

import asyncio
import itertools
import logging
from collections.abc import Callable

from v4l2d import errors
from v4l2d.common.protocol import Reason, State
from v4l2d.daemon.devices.device import Device
from v4l2d.daemon.devices.node import Node
from v4l2d.daemon.devices.registry import Registry
from v4l2d.daemon.devices.store import Store
from v4l2d.daemon.tasks import DEVICE_TIMEOUT, Signal, no_answer
from v4l2d.video.layout import Layout, packed_image

from .fanout import Sink
from .limits import check_limits
from .modes import plan_modes, with_fourcc
from .negotiation import predict, with_users_crop
from .output import StreamFormat, promise
from .pipe import PipeSink
from .request import Client, Request
from .session import CaptureSession
from .shared import SharedSink
from .stream import SinkFactory, Stream

log = logging.getLogger(__name__)


def _transport(request: Request, promised: StreamFormat, on_end: Callable[[Reason], None]) -> Sink:
    if request.transport == "pipe":
        return PipeSink(request, promised.frame_size, on_end)
    return SharedSink(request, promised.output, on_end)


def _key(node: Node) -> tuple[str, object]:
    """The same for a node when it returns after an unplug."""
    return node.device.id, node.record.position


class StreamManager:
    def __init__(self, registry: Registry, store: Store) -> None:
        self.registry = registry
        self.store = store
        self.blocked = store.was_blocked
        self.sleeping = False
        self.streams: dict[Stream, CaptureSession] = {}
        self.stream_changed: Signal[[Stream]] = Signal()  # Also when it begins.
        self.stream_ended: Signal[[Stream, Reason]] = Signal()
        self.blocked_changed: Signal[[]] = Signal()
        self._sources: dict[tuple[str, object], CaptureSession] = {}
        self._charged: set[Stream] = set()  # Including ended ones whose last frames are still unread.
        self.active_users: frozenset[int] = frozenset()
        self._numbers = itertools.count(1)
        registry.changed.connect(self._devices_changed)

    def check_open(self) -> None:
        if self.blocked:
            raise errors.Blocked("The cameras are blocked. An administrator can run `v4l2dctl unblock`.")
        if self.sleeping:
            raise errors.Busy("The machine is going to sleep. Try again when it is awake.")

    async def open(self, node: Node, request: Request, client: Client, make_sink: SinkFactory = _transport) -> Stream:
        self.check_open()
        request = with_fourcc(request, node.info, node.title)
        self._check_limits(client, request, self._estimate(node, request))
        key = _key(node)
        if key not in self._sources:
            self._sources[key] = CaptureSession(self, node, lambda: self._forget(key))
        source = self._sources[key]

        def make_stream(promised: StreamFormat) -> Stream:
            self.check_open()  # Again, since the start took time.
            self._check_limits(client, request, promised)
            stream = Stream(next(self._numbers), client, request, promised, node, paused=self._has_left(client))
            stream.sink = make_sink(request, promised, lambda reason: source.end(stream, reason))
            self.streams[stream] = source
            self._charged.add(stream)
            stream.sink.closed.add_done_callback(lambda _: self._charged.remove(stream))
            return stream

        try:
            async with asyncio.timeout(DEVICE_TIMEOUT):
                stream = await source.join(request, make_stream)
        except TimeoutError:
            raise no_answer(node.title) from None
        output = stream.format.output
        log.info(
            "%s began to capture from %s: %s %dx%d by %s",
            *(client, node.title, output.fourcc, output.width, output.height, request.transport),
            extra={**stream.log_fields, "V4L2D_EVENT": "capture-began"},
        )
        return stream

    async def try_format(self, node: Node, request: Request) -> StreamFormat:
        request = with_fourcc(request, node.info, node.title)
        if promised := self._promise_if_running(node, request):
            return promised
        settings = self.store.settings(node.device.id, node.name)
        layout, fps = await node.run(lambda handle: predict(handle, node.info, settings, request))
        return promise(layout, fps, request, node.title)

    async def close(self, stream: Stream) -> None:
        if source := self.streams.get(stream):
            source.end(stream, Reason.CLOSED)
        await stream.ended.wait()

    def set_active_users(self, uids: frozenset[int]) -> None:
        """Pause the streams of those who have left the seat, and resume those of who is back."""
        self.active_users = uids
        for stream, source in list(self.streams.items()):
            if stream.paused != self._has_left(stream.client):
                stream.paused = not stream.paused
                source.reconsider()

    async def set_blocked(self, blocked: bool) -> None:
        """The switch holds even if it cannot be saved, which is then reported."""
        if blocked != self.blocked:
            self.blocked = blocked
            self.blocked_changed.emit()
        closing = self._reconsider_all(closes=blocked)
        try:
            await self.store.save_blocked(blocked)
        finally:
            await _wait_for(closing, DEVICE_TIMEOUT)

    async def set_sleeping(self, sleeping: bool, patience: float) -> None:
        self.sleeping = sleeping
        await _wait_for(self._reconsider_all(closes=sleeping), patience)

    async def shut_down(self, patience: float) -> None:
        closing = [stream.sink.closed for stream in self._charged]
        for stream, source in list(self.streams.items()):
            source.end(stream, Reason.SHUTDOWN)
        if closing:
            await asyncio.wait(closing, timeout=patience)

    def update(self, stream: Stream, state: State, node: Node, io: str) -> None:
        if (stream.state, stream.node, stream.io) == (state, node, io):
            return
        if state != stream.state:
            stream.sink.tell(state)
            log.info("The stream of %s is %s", stream.client, state, extra=stream.log_fields)
        stream.state, stream.node, stream.io = state, node, io
        self.stream_changed.emit(stream)

    def conclude(self, stream: Stream, reason: Reason) -> None:
        del self.streams[stream]
        log.info(
            "%s stopped capturing from %s: %s, with %d given and %d dropped",
            *(stream.client, stream.node.title, reason, stream.sink.sent, stream.sink.dropped),
            extra={**stream.log_fields, "V4L2D_EVENT": "capture-ended"},
        )
        self.stream_ended.emit(stream, reason)
        stream.sink.finish(reason)
        stream.ended.set()

    def _has_left(self, client: Client) -> bool:
        return client.needs_seat and client.uid not in self.active_users

    def _promise_if_running(self, node: Node, request: Request) -> StreamFormat | None:
        source = self._sources.get(_key(node))
        running = source.running if source else None
        return promise(running.queue.layout, running.fps, request, node.title) if running else None

    def _estimate(self, node: Node, request: Request) -> StreamFormat:
        """From memory, so that a request past the limits is refused before any buffer is made."""
        if promised := self._promise_if_running(node, request):
            return promised
        info = with_users_crop(node.info, self.store.settings(node.device.id, node.name))
        if not info.video.formats:
            raise errors.NotSupported(f"{node.title} offers no format to capture in. {info.error}".strip())
        mode = plan_modes(info, request, node.title)[0]
        layout = Layout(packed_image(mode.fourcc, mode.width, mode.height), mode.compressed)
        return promise(layout, mode.fps, request, node.title)

    def _check_limits(self, client: Client, request: Request, promised: StreamFormat) -> None:
        check_limits([stream for stream in self._charged if stream.client.uid == client.uid], request, promised)

    def _forget(self, key: tuple[str, object]) -> None:
        del self._sources[key]

    def _reconsider_all(self, closes: bool) -> list[asyncio.Event]:
        """Returns what to wait for until the cameras are closed."""
        for source in list(self._sources.values()):
            source.reconsider()
        return [source.loop.finished for source in self._sources.values() if closes and source.loop]

    def _devices_changed(self, devices: list[Device]) -> None:
        nodes = {_key(node): node for device in devices if device.present for node in device.nodes.values()}
        for key, source in list(self._sources.items()):
            if nodes.get(key, source.node) is not source.node or not source.node.present:
                source.reconsider(nodes.get(key))


async def _wait_for(events: list[asyncio.Event], patience: float) -> None:
    try:
        async with asyncio.timeout(patience):
            for event in events:
                await event.wait()
    except TimeoutError:
        log.warning("A camera is slow to close. Its frames reach nobody in the meantime")
