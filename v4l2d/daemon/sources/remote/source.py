"""A camera that another process drives, and starts and stops when it is asked."""

import asyncio
import socket
import time
from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

from v4l2d import errors
from v4l2d.common.source.wire import ProtocolError, SourceMode
from v4l2d.daemon.controls.state import ControlDriver, OpenControls
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.sources.frames import FrameReceiver
from v4l2d.daemon.sources.source import (
    CameraFormat,
    ModeRefused,
    Report,
    Run,
    RunRequest,
    Source,
    Started,
    Stopped,
)
from v4l2d.daemon.tasks import from_any_thread, start_thread
from v4l2d.kernel.formats import FormatInfo, FrameSize, Span
from v4l2d.video import pixels

from .link import IncomingFrame, LinkNews, ProducerLink
from .messages import Fields, ProducerHello, ProducerLimits, SentFormat
from .outlet import FrameOutlet
from .run import RemoteRun

ANSWER_TIMEOUT = 10.0
STOP_TIMEOUT = 2.0  # The kill switch and sleep wait for it.
FRAME_TIMEOUT = 5.0  # And three periods.

CAMERA_LIMITS = ProducerLimits(pixels.SHAPES)


class RemoteSource(Source):
    """A subclass starts and ends the producer, and lists the modes and controls. With no producer, starts fail."""

    def __init__(self, store: Store | None = None) -> None:
        super().__init__(store)
        self._link: ProducerLink | None = None
        self._greeting: asyncio.Future[ProducerHello] | None = None
        self._run: _DrivenRun | None = None
        self._forget_on_loop = from_any_thread(self._forget)
        self._take_hello_on_loop = from_any_thread(self._take_hello)

    async def attach(self, connected: socket.socket, timeout: float | None = None) -> ProducerHello:
        """Take over the socket of a new producer, and wait for its `hello`."""
        self.detach()
        link = ProducerLink(connected, CAMERA_LIMITS, self)
        try:
            start_thread("producer", link.serve)
        except errors.Error:
            connected.close()
            raise
        self._link, self._greeting = link, asyncio.get_running_loop().create_future()
        try:
            return await asyncio.wait_for(self._greeting, timeout or ANSWER_TIMEOUT)
        except TimeoutError:
            link.close(error := _no_answer(self.title))
            raise error from None

    def detach(self) -> None:
        if link := self._link:
            link.close(errors.Failed(f"The process that drives {self.title} was ended."), says_why=False)
            self._forget(link)

    def start(self, request: RunRequest, receiver: FrameReceiver, report: Report) -> Run:
        if self._link is None:
            raise errors.Failed(f"The process that drives {self.title} is not running. Try again in a moment.")
        run = _DrivenRun(self, self._link, request, receiver, report)
        run.begin()
        self._run = run
        return run

    async def with_control_driver(self, job: Callable[[ControlDriver], Any]) -> Any:
        return await self._worker.submit(lambda: job(self.control_driver()))

    @abstractmethod
    def control_driver(self) -> ControlDriver:
        """It keeps the controls' values, and passes them to the producer with `set`."""

    def on_news(self, link: ProducerLink, news: LinkNews) -> None:
        if (run := self._run) and run.link is link:
            run.on_news(news)
        if isinstance(news, ProducerHello):
            self._take_hello_on_loop(link, news)

    def on_frame(self, link: ProducerLink, frame: IncomingFrame) -> None:
        if (run := self._run) and run.link is link:
            run.on_frame(frame)

    def on_closed(self, link: ProducerLink, error: errors.Error) -> None:
        if (run := self._run) and run.link is link:
            run.end(Stopped(_failure_of(self.title, error)))
        self._forget_on_loop(link)

    def _take_hello(self, link: ProducerLink, hello: ProducerHello) -> None:
        if link is self._link and self._greeting and not self._greeting.done():
            self._greeting.set_result(hello)

    def _forget(self, link: ProducerLink) -> None:
        if link is self._link:
            self._link = None
            if self._greeting and not self._greeting.done() and link.error:
                self._greeting.set_exception(link.error)


class _DrivenRun(RemoteRun):
    def __init__(
        self, source: RemoteSource, link: ProducerLink, request: RunRequest, receiver: FrameReceiver, report: Report
    ) -> None:
        super().__init__(report)
        self.link = link
        self._source, self._mode, self._receiver = source, request.mode, receiver
        self._sent: SentFormat | None = None
        self._last_frame_at = 0.0
        self._has_asked = self._is_over = False
        self._stop_timer: asyncio.TimerHandle | None = None

    def stop(self) -> None:
        super().stop()
        if not (self._stop_timer or self._is_over):  # The thread may be waiting for the answer to `start`.
            give_up = _no_answer(self._source.title)
            self._stop_timer = asyncio.get_running_loop().call_later(STOP_TIMEOUT, self.link.close, give_up)

    def on_news(self, news: LinkNews) -> None:
        if isinstance(news, errors.Error):
            self.end(Stopped(news))
        elif isinstance(news, SentFormat) and self.is_flowing and news != self._sent:
            raise ProtocolError("A camera cannot change its format while it runs.")

    def on_frame(self, frame: IncomingFrame) -> None:
        self._last_frame_at = time.monotonic()
        if self.is_flowing and frame.sent == self._sent and (outlet := self.outlet):
            outlet.publish(
                lambda buffer: frame.copy_to(buffer.memory, outlet.layout, lambda: outlet.is_open),
                frame.timestamp_ns,
                frame.sequence,
            )

    def _capture(self) -> None:
        source = self._source
        with source.settings_lock:
            source.apply_remembered(OpenControls(source.control_driver(), source.controls.state))
        if not self._ending and (camera := self._turn_on()):
            self.outlet = FrameOutlet(camera, self._receiver, self._report)
            self._report(Started(camera, "copy"))
            self._watch_for_silence(FRAME_TIMEOUT + 3 / (camera.fps or 1))

    def _turn_on(self) -> CameraFormat | None:
        mode, self._has_asked = self._mode, True
        wanted = {"format": mode.fourcc, "width": mode.width, "height": mode.height, "fps": mode.fps}
        try:
            _ask(self.link, self._source.title, "start", ANSWER_TIMEOUT, **wanted)
        except errors.Error as error:
            self.end(
                Stopped(_failure_of(self._source.title, error))
                if self.link.error
                else ModeRefused(type(error)(*error.args))
            )
            return None
        self._sent = self.link.sent
        if self._sent is None:
            self.link.close(problem := ProtocolError('"format" must come before the reply to "start".'))
            raise _failure_of(self._source.title, problem)
        return CameraFormat(mode, self._sent.layout(), self._sent.fps or mode.fps)

    def _watch_for_silence(self, timeout: float) -> None:
        self._last_frame_at = time.monotonic()
        while not self._ending:
            if (left := self._last_frame_at + timeout - time.monotonic()) <= 0:
                raise errors.Timeout(f"{self._source.title} sends no usable frames: none arrives.")
            self._sleep(left)

    def _turn_off(self) -> None:
        if self._has_asked and not self.link.error:
            try:
                _ask(self.link, self._source.title, "stop", STOP_TIMEOUT)
            except errors.Error as error:
                self.link.close(error)  # The camera may still be on, so the producer has to go.

    def _finish(self, ending: Stopped) -> None:
        self._is_over = True
        if self._stop_timer:
            self._stop_timer.cancel()
        super()._finish(ending)


def _ask(link: ProducerLink, name: str, kind: str, timeout: float, **fields: object) -> Fields:
    """A producer that does not answer in time is hung up on."""
    try:
        return link.request(kind, **fields).result(timeout)
    except TimeoutError:
        link.close(_no_answer(name))
        raise _no_answer(name) from None


def _failure_of(name: str, error: errors.Error) -> errors.Failed:
    return errors.Failed(f"The process that drives {name} has failed. {error}")


def _no_answer(name: str) -> errors.Timeout:
    return errors.Timeout(f"The process that drives {name or 'the camera'} does not answer. Try again in a moment.")


def formats_of(modes: Iterable[SourceMode]) -> tuple[FormatInfo, ...]:
    sizes: dict[str, list[FrameSize]] = {}
    for mode in modes:
        size = FrameSize(Span(mode.width, mode.width), Span(mode.height, mode.height), mode.rates)
        sizes.setdefault(mode.format, []).append(size)
    distinct: dict[tuple[FrameSize, ...], tuple[FrameSize, ...]] = {}  # Negotiation groups formats by their identity.
    return tuple(
        FormatInfo(fourcc, fourcc, False, distinct.setdefault(tuple(each), tuple(each)))
        for fourcc, each in sizes.items()
    )
