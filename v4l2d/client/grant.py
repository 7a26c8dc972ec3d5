"""Calling `Capture`: for a new stream, or to take one up again from the next daemon."""

import math
import os
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple

from v4l2d.common import names

from .connection import Closable, Connection, connect
from .frames import Format
from .options import capture_variants

_SAME_RATE = 0.01  # 29.97 is as good as 30.


class CaptureCall(NamedTuple):
    bus: str
    node: str  # Its object path, made of the device's id and the node's name, which every daemon gives alike.
    options: Mapping[str, Any]

    def resumed(self, negotiated: Format, frames_had: int) -> "CaptureCall":
        """The request for the rest of a stream, in the format that it has."""
        is_unconverted = self.options.get("native") or negotiated.transport == "dmabuf"
        frames = self.options.get("frames")
        fixed = {
            "format": negotiated.format,
            "width": negotiated.width,  # Both are after any rotation, in the request as in the format.
            "height": negotiated.height,
            "fps": negotiated.fps or None,
            "exact": None if is_unconverted else True,
            "frames": frames and frames - frames_had,
        }
        return self._replace(options={**self.options, **fixed})


class Grant(Closable):
    """What `Capture` returned. It owns the descriptor, and the connection that `Ended` is sent to."""

    def __init__(self, request: CaptureCall) -> None:
        wanted = capture_variants(request.options)
        with ExitStack() as on_failure:
            self.connection: Connection = on_failure.enter_context(connect(request.bus))
            descriptor, path, described = self.connection.call(
                request.node, names.VIDEO_CAPTURE, "Capture", "a{sv}", wanted
            )
            on_failure.pop_all()
        self._descriptors: list[int] = [descriptor]
        self.request = request
        self.path: str = path
        self.format = Format.from_bus(described)
        self.daemon = self.connection.last_sender

    def take_descriptor(self) -> int:
        return self._descriptors.pop()

    def close(self) -> None:
        self.connection.close()
        while self._descriptors:
            os.close(self._descriptors.pop())


def is_same_rate(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_SAME_RATE)
