"""One client's capture, from its join until its client can see no more."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from v4l2d.common.protocol import Reason, State
from v4l2d.daemon.negotiation.pending import PendingStream
from v4l2d.daemon.negotiation.request import Client, Request
from v4l2d.daemon.negotiation.stream_format import StreamFormat, is_native
from v4l2d.daemon.sources.frames import DRIVER, Buffer
from v4l2d.daemon.sources.source import Source
from v4l2d.daemon.tasks import DEVICE_TIMEOUT
from v4l2d.daemon.transports.sink import Sink
from v4l2d.video.layout import Layout
from v4l2d.video.view import PLAIN

from .conversion import Stage

log = logging.getLogger(__name__)

_LONGEST_DRAIN = 3.0  # For the driver to finish with a leaving client's buffers. After it, the camera is restarted.

SinkFactory = Callable[[Request, StreamFormat, Callable[[Reason], None]], Sink]


@dataclass(eq=False)
class ClientStream:
    number: int
    client: Client
    request: Request
    format: StreamFormat
    source: Source
    sink: Sink = field(init=False)
    state: State = State.RUNNING
    io: str = ""
    camera_layout: Layout | None = None  # When it was last connected.
    paused: bool = False  # Its user has lost access for now.
    provisional_until: float = 0.0  # Until then its demand gives way to a resumed stream that pins its mode.
    reason: Reason | None = None  # Set once it is to end.
    cause: str = ""  # A sentence on why it failed.
    exposed: list[Buffer] = field(default_factory=list)  # Mapped by the client, and retired while being filled.
    closing_stages: list[Stage[Any]] = field(default_factory=list)  # Conversion threads that its leaving has closed.
    is_announced: bool = False
    ended: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def is_done_converting(self) -> bool:
        return self.ended.is_set() and all(stage.is_finished for stage in self.closing_stages)

    @property
    def has_buffer_in_driver(self) -> bool:
        """Whether the driver may still put a frame where the client can see it."""
        return any(DRIVER in buffer.holders for buffer in self.exposed)

    @property
    def via(self) -> str:
        return self.client.via or self.request.via

    @property
    def log_fields(self) -> dict[str, object]:
        own = {"V4L2D_STREAM": self.number, "V4L2D_VIA": self.via}
        return {**self.source.device.log_fields, **self.client.log_fields, **own}

    def end(self, reason: Reason, cause: str = "") -> None:
        """The first reason counts. Only the session calls this."""
        if self.reason is None:
            self.reason, self.cause = reason, cause

    def update(self, state: State, source: Source, io: str) -> bool:
        """Returns whether anything has changed."""
        if self.is_announced and (self.state, self.source, self.io) == (state, source, io):
            return False
        if state != self.state:
            self.sink.tell(state)
            log.info("The stream of %s is %s", self.client, state, extra=self.log_fields)
        self.state, self.source, self.io, self.is_announced = state, source, io, True
        return True

    def needs_converter(self, layout: Layout) -> bool:
        has_view = self.source.view != PLAIN and self.format.demand.can_be_converted_from(layout.image.fourcc)
        return not self.format.picture and (has_view or not is_native(self.format.output, layout, self.request))


@dataclass(eq=False)
class Join:
    """A client that waits for its stream."""

    pending: PendingStream
    make_stream: Callable[[StreamFormat], ClientStream]
    outcome: "asyncio.Future[ClientStream]" = field(default_factory=asyncio.Future)


@dataclass(eq=False)
class Departure:
    """A stream that gets no more frames. Its end is announced when the buffers that it has mapped are all filled."""

    stream: ClientStream
    began: float

    def next_deadline(self, now: float) -> float:
        return self.began + (_LONGEST_DRAIN if now < self.began + _LONGEST_DRAIN else DEVICE_TIMEOUT)

    def needs_restart(self, now: float) -> bool:
        """A dmabuf stays in the driver's queue until STREAMOFF. Other buffers leave it as they are filled."""
        cannot_wait = self.stream.request.borrows_buffers or now >= self.began + _LONGEST_DRAIN
        return cannot_wait and self.stream.has_buffer_in_driver

    def is_over(self, now: float, camera_is_turning_off: bool) -> bool:
        if self.stream.reason == Reason.SHUTDOWN or now >= self.began + DEVICE_TIMEOUT:
            return True
        return not camera_is_turning_off and not any(buffer.is_being_filled for buffer in self.stream.exposed)
