"""One client's capture."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field

from v4l2d.common.protocol import Reason, State
from v4l2d.daemon.devices.node import Node

from .fanout import Sink
from .output import StreamFormat
from .request import Client, Request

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
    paused: bool = False  # Its user has lost access for now.
    ended: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def log_fields(self) -> dict[str, object]:
        return {**self.node.device.log_fields, **self.client.log_fields, "V4L2D_STREAM": self.number}
