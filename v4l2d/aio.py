"""The client for asyncio. Frames and events are awaited on the loop; requests run on a thread."""

import asyncio
import socket
from collections.abc import AsyncIterator, Coroutine, Generator
from typing import Any, Generic, Self, TypeVar, Unpack

from .client import events, manager, stream, virtual
from .client.frames import Frame
from .client.objects import Device
from .client.options import CaptureOptions, wait_for
from .client.waiting import Background

_T = TypeVar("_T", "Stream", "Monitor")
_Blocking = TypeVar("_Blocking", stream.Stream, events.Monitor)


class _Opening(Generic[_T]):
    """Await it, or use it in `async with` or `async for` to have it closed."""

    def __init__(self, opening: Coroutine[Any, Any, _T]) -> None:
        self._opening: Coroutine[Any, Any, _T] = opening

    def __await__(self) -> Generator[Any, None, _T]:
        return self._opening.__await__()

    async def __aenter__(self) -> _T:
        self._opened: _T = await self._opening
        return self._opened

    async def __aexit__(self, *_: object) -> None:
        self._opened.close()

    async def __aiter__(self) -> AsyncIterator[Any]:
        async with self as opened:
            async for item in opened:
                yield item


class _LoopReader(Generic[_Blocking]):
    """Lets one task close what another is waiting on."""

    def __init__(self, blocking: _Blocking) -> None:
        self._blocking: _Blocking = blocking
        self._wakeup = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        self._is_closed = False

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._stop_watching()
        self._is_closed = True
        self._blocking.close()
        self._wakeup.set()

    async def _wait(self) -> None:
        self._wakeup.clear()
        self._loop.add_reader(self._blocking.fileno(), self._wakeup.set)
        try:
            await self._wakeup.wait()
        finally:
            self._stop_watching()

    def _stop_watching(self) -> None:
        if not self._is_closed:
            self._loop.remove_reader(self._blocking.fileno())


class Stream(_LoopReader[stream.Stream]):
    def __init__(self, blocking: stream.Stream) -> None:
        super().__init__(blocking)
        self.format = blocking.format

    @property
    def path(self) -> str:
        return self._blocking.path

    @property
    def state(self) -> str:
        return self._blocking.state

    @property
    def reason(self) -> str | None:
        return self._blocking.reason

    async def read(self, latest: bool = False) -> Frame | None:
        """Release the last frame and wait for the next; with `latest`, for the newest. None at the end."""
        if latest:
            for frame, is_final in self._blocking._search_latest():
                if is_final:
                    return frame
                await self._wait_for_frame()
        while not (frame := self._blocking.poll()) and self.reason is None:
            await self._wait_for_frame()
        return frame

    async def _wait_for_frame(self) -> None:
        try:
            async with asyncio.timeout(stream.LONGEST_STALL if self._blocking._is_stalled() else None):
                await self._wait()
        except TimeoutError:
            if self._blocking._is_stalled():
                raise self._blocking._timeout(None) from None

    async def statistics(self) -> tuple[int, int]:
        return await asyncio.to_thread(self._blocking.statistics)

    async def __aiter__(self) -> AsyncIterator[Frame]:
        while frame := await self.read():
            yield frame


class Monitor(_LoopReader[events.Monitor]):
    async def read(self) -> events.Event | None:
        """None once it is closed."""
        while not self._is_closed:
            if event := self._blocking.read(0):
                return event
            await self._wait()
        return None

    async def __aiter__(self) -> AsyncIterator[events.Event]:
        while event := await self.read():
            yield event


async def devices() -> list[Device]:
    return await asyncio.to_thread(manager.devices)


async def device(selector: manager.Selector = "default") -> Device:
    return await asyncio.to_thread(manager.device, selector)


async def add_virtual(
    name: str,
    width: int | None = None,
    height: int | None = None,
    fps: float | None = None,
    *,
    everyone: bool = False,
    owner: int | None = None,
) -> Device:
    return await asyncio.to_thread(virtual.add_virtual, name, width, height, fps, everyone=everyone, owner=owner)


async def remove_virtual(selector: manager.Selector) -> None:
    await asyncio.to_thread(virtual.remove_virtual, selector)


def capture(selector: manager.Selector = "default", **options: Unpack[CaptureOptions]) -> _Opening[Stream]:
    wait = options.pop("wait", None)

    def job(cancel: socket.socket) -> stream.Stream:
        return wait_for(lambda: manager.capture(selector, **options), wait, cancel=cancel)

    async def start() -> Stream:
        # Not in the loop's executor, where a wait could not be cancelled and would hold up the loop's end.
        background, loop, done = Background(job), asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(background.socket, done.set)
        try:
            await done.wait()
            opened = background.result()
            assert opened
            return Stream(opened)
        finally:
            loop.remove_reader(background.socket)
            background.cancel()

    return _Opening(start())


def monitor(present: bool = False) -> _Opening[Monitor]:
    async def start() -> Monitor:
        return Monitor(await asyncio.to_thread(events.monitor, present))

    return _Opening(start())
