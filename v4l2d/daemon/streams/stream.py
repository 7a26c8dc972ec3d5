"""One client's capture."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from v4l2d.common.protocol import Reason, State
from v4l2d.daemon.negotiation.request import SNAPSHOT, Client, Request
from v4l2d.daemon.negotiation.stream_format import StreamFormat, is_native
from v4l2d.daemon.sources.frames import Buffer
from v4l2d.daemon.sources.v4l2.node import Node
from v4l2d.daemon.transports.sink import Sink
from v4l2d.video.layout import Layout

from .conversion import Stage

log = logging.getLogger(__name__)
SinkFactory = Callable[[Request, StreamFormat, Callable[[Reason], None]], Sink]


@dataclass(eq=False)
class Stream:
    number: int
    client: Client
    request: Request
    format: StreamFormat
    node: Node
    sink: Sink = field(init=False)
    state: State = State.RUNNING
    io: str = ""
    is_converted: bool = False  # Now. That changes with the camera's mode.
    source: Layout | None = None  # The camera's, when it was last connected.
    last_stages: list[Stage[Any]] = field(default_factory=list)  # Those that its leaving has closed.
    paused: bool = False  # Its user has lost access for now.
    reason: Reason | None = None  # Set once it is to end.
    cause: str = ""  # A sentence on why it failed.
    exposed: list[Buffer] = field(default_factory=list)  # Retired, but still being filled when they were.
    ended: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def is_done_converting(self) -> bool:
        return self.ended.is_set() and all(stage.is_finished for stage in self.last_stages)

    @property
    def via(self) -> str:
        return self.client.via or self.request.via

    @property
    def log_fields(self) -> dict[str, object]:
        return {
            **self.node.device.log_fields,
            **self.client.log_fields,
            "V4L2D_STREAM": self.number,
            "V4L2D_VIA": self.via,
        }

    def update(self, state: State, node: Node, io: str) -> bool:
        """Returns whether anything has changed."""
        if (self.state, self.node, self.io) == (state, node, io):
            return False
        if state != self.state:
            self.sink.tell(state)
            log.info("The stream of %s is %s", self.client, state, extra=self.log_fields)
        self.state, self.node, self.io = state, node, io
        return True

    def takes_as_is(self, layout: Layout) -> bool:
        """A snapshot converts the one frame that it keeps by itself."""
        return self.request.transport == SNAPSHOT or is_native(self.format.output, layout, self.request)
