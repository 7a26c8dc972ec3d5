"""All the streams of one capture node: running the camera while they want it, through every fault."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from v4l2d import errors
from v4l2d.common.protocol import Reason, State
from v4l2d.daemon.devices.device import Device
from v4l2d.daemon.devices.node import Node
from v4l2d.daemon.tasks import DEVICE_TIMEOUT, spawn

from .loop import CaptureLoop
from .negotiation import Running
from .output import Output, StreamFormat, promise
from .request import Request
from .router import Router
from .stream import Stream

if TYPE_CHECKING:
    from .manager import StreamManager

log = logging.getLogger(__name__)

_FIRST_RETRY, _SLOWEST_RETRY, _SLOWEST_SIGNAL_RETRY = 0.1, 8.0, 1.0
_HEALTHY_RUN = 10.0


class CaptureSession:
    def __init__(self, manager: "StreamManager", node: Node, on_idle: Callable[[], None]) -> None:
        self.node = node
        self.streams: list[Stream] = []
        self.loop: CaptureLoop | None = None
        self._manager = manager
        self._on_idle = on_idle
        self._router = Router(self._conversion_failed)
        self._mode = Request()  # What the camera last ran in, as a request that brings it back.
        self._counted_on: Device | None = None
        self._recovering = False
        self._must_restart = False
        self._signal_is_lost = False
        self._retry_delay = _FIRST_RETRY
        self._retry_at = 0.0
        self._joining = 0
        self._starting_or_stopping = asyncio.Lock()
        self._news = asyncio.Event()
        spawn(self._supervise())

    @property
    def running(self) -> Running | None:
        return self.loop.running if self.loop and self.loop.is_live else None

    @property
    def _is_wanted(self) -> bool:
        has_audience = any(not stream.paused for stream in self.streams)
        return has_audience and self.node.present and not self._manager.blocked and not self._manager.sleeping

    async def join(self, request: Request, make_stream: Callable[[StreamFormat], Stream]) -> Stream:
        """The first client sets the mode. Later ones get that, or a conversion of it."""
        self._joining += 1
        try:
            async with self._starting_or_stopping:
                running = await self._run_for(request)
                stream = make_stream(promise(running.queue.layout, running.fps, request, self.node.title))
                self.streams.append(stream)
                self._route()
                return stream
        finally:
            self._joining -= 1
            self._news.set()

    def end(self, stream: Stream, reason: Reason) -> None:
        if stream in self.streams:
            self.streams.remove(stream)
            exposed = self._disconnect(stream)
            if self.loop and not self.streams:
                self.loop.stop()
                self.loop.node.capture_closed = self.loop.finished
            self._news.set()
            spawn(self._see_off(stream, reason, exposed))

    def reconsider(self, node: Node | None = None) -> None:
        """Act on a change outside: the kill switch, sleep, a pause, an unplug, or `node` having returned."""
        if node and node is not self.node:
            self._unplugged()
            self.node, self._retry_at, self._retry_delay = node, 0.0, _FIRST_RETRY
        elif not self.node.present:
            self._unplugged()
        self._route()
        if self.loop and (self._manager.blocked or self._manager.sleeping or self.loop.node is not self.node):
            self.loop.stop()  # Without waiting for the lock, which a slow start may hold.
        self._news.set()

    async def _run_for(self, request: Request) -> Running:
        if not self.streams or not self.running or self._must_restart:
            await self._stop()
        if self.streams and self.running and request.transport == "dmabuf" and self.running.queue.io != "mmap":
            promise(self.running.queue.layout, self.running.fps, request, self.node.title)  # Before any gap.
            await self._stop()
        if self.running:
            return self.running
        self._manager.check_open()
        if not self.streams:
            self._recovering = False
            return await self._start(request)
        return await self._start(self._resumption(request))

    def _resumption(self, *newcomers: Request) -> Request:
        requests = [*(stream.request for stream in self.streams), *newcomers]
        has_dmabuf = any(request.transport == "dmabuf" for request in requests)
        return replace(self._mode, transport="dmabuf" if has_dmabuf else "shared")

    async def _start(self, request: Request) -> Running:
        node = self.node
        settings = self._manager.store.settings(node.device.id, node.name)
        known = node.info
        self._must_restart = False
        loop = self.loop = CaptureLoop(node, settings, request, self._router.outlets, self._news.set)
        await loop.started.wait()
        if loop.running is None:
            self.loop = None
            assert loop.fault
            raise loop.fault
        running, image = loop.running, loop.running.queue.layout.image
        if (running.info.crop, running.info.video) != (known.crop, known.video):
            node.update(replace(node.info, crop=running.info.crop, video=running.info.video))
        self._mode = Request(image.fourcc, image.width, image.height, running.fps, io=request.io)
        return running

    async def _stop(self) -> None:
        if loop := self.loop:
            loop.stop()
            await loop.finished.wait()
            self.loop = None
            if loop.fault and self.streams and loop.node is self.node:
                if time.monotonic() - loop.began > _HEALTHY_RUN:
                    self._retry_delay = _FIRST_RETRY
                self._note_fault(loop.fault)

    def _note_fault(self, fault: errors.Error) -> None:
        self._recovering = True
        if isinstance(fault, errors.Disconnected):
            self._unplugged()
        else:
            log.warning("%s Trying again", fault, extra=self.node.device.log_fields)
        self._note_signal(is_lost=isinstance(fault, errors.NoSignal))
        slowest = _SLOWEST_SIGNAL_RETRY if isinstance(fault, errors.NoSignal) else _SLOWEST_RETRY
        self._retry_at = time.monotonic() + min(self._retry_delay, slowest)
        self._retry_delay = min(self._retry_delay * 2, _SLOWEST_RETRY)

    def _note_signal(self, is_lost: bool) -> None:
        """The status of the input changes with the signal."""
        if is_lost != self._signal_is_lost and self.node.present:
            self._signal_is_lost = is_lost
            spawn(self.node.refresh())

    def _unplugged(self) -> None:
        self._recovering = True
        for stream in [stream for stream in self.streams if not stream.request.reconnect]:
            self.end(stream, Reason.DISCONNECTED)

    def _conversion_failed(self, output: Output) -> None:
        for stream in [stream for stream in self.streams if stream.format.output == output]:
            self.end(stream, Reason.FAILED)

    async def _supervise(self) -> None:
        while True:
            awaits_retry = self._is_wanted and not self.loop
            with suppress(TimeoutError):
                async with asyncio.timeout(max(self._retry_at - time.monotonic(), 0) if awaits_retry else None):
                    await self._news.wait()
            self._news.clear()
            async with self._starting_or_stopping:
                await self._settle()
                if not (self.streams or self.loop or self._joining):
                    self._on_idle()
                    return

    async def _settle(self) -> None:
        if self._must_restart or not (self._is_wanted and self.running):
            await self._stop()
        if self._is_wanted and not self.loop and time.monotonic() >= self._retry_at:
            try:
                await self._start(self._resumption())
            except errors.Error as fault:
                self._note_fault(fault)
        self._route()

    def _route(self) -> None:
        """Bring every stream's connection and state into line with the camera's."""
        running = self.running
        if self.loop and running and self.loop.has_delivered:
            self._recovering = False
            self._note_signal(is_lost=False)
        for stream in list(self.streams):
            if self._manager.blocked or stream.paused:
                # Access is gone at once, so the buffers that the driver still has must go too.
                self._must_restart |= self._disconnect(stream)
                state = State.BLOCKED
            elif running and not self._router.connect(stream, running.queue.layout.image):
                self.end(stream, Reason.FORMAT_CHANGED)
                continue
            else:
                is_running = running and self._is_wanted and not self._recovering
                state = State.RUNNING if is_running else State.WAITING
            self._manager.update(stream, state, self.node, running.queue.io if running else stream.io)
        if self.loop and running and self._is_wanted:
            self.loop.proceed()
        self._count_use(self.node.device if self._is_wanted or running else None)

    def _count_use(self, device: Device | None) -> None:
        if device is not self._counted_on:
            previous, self._counted_on = self._counted_on, device
            for counted, change in ((previous, -1), (device, 1)):
                if counted:
                    self._manager.registry.count_capture(counted, change)

    def _disconnect(self, stream: Stream) -> bool:
        queue = self.loop.running.queue if self.loop and self.loop.running else None
        exposed = self._router.disconnect(stream, queue.pool if queue else None)
        if exposed and stream.request.transport == "dmabuf":
            self._must_restart = True  # It has the driver's own memory, and only a restart renews that.
        return exposed

    async def _see_off(self, stream: Stream, reason: Reason, exposed: bool) -> None:
        """A stream has ended only when its client can see no more, and the camera is off if it was the last."""
        loop, deadline = self.loop, time.monotonic() + DEVICE_TIMEOUT
        while loop and reason != Reason.SHUTDOWN and not loop.finished.is_set() and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
            carries_on = loop.is_live and self._is_wanted and not self._must_restart
            if carries_on and loop.running and not (exposed and loop.running.queue.fills_retired_buffers()):
                break
        self._manager.conclude(stream, reason)
