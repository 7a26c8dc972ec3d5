"""Capture with read()."""

import time

from v4l2d.daemon.streams.memory import Frame
from v4l2d.kernel.buffers import read_frame

from .base import FrameQueue


class ReadQueue(FrameQueue):
    """For drivers without streaming. Frames are stamped and numbered as they are read."""

    io = "read"

    def start(self) -> bool:
        if len(self.layout.image.planes) > 1:
            return False
        self.forward()  # The first read starts the camera, and brings its refusal if there is one.
        return True

    def forward(self) -> bool | None:
        buffer = self.pool.take()
        size = read_frame(self._handle, buffer.memory)
        placement = None if size is None else self._accept(buffer.memory, self._driver_sequence + 1, ((0, size),))
        if placement is None:
            self.pool.give_back(buffer)
            return None if size is None else False
        sequence, now = self._outlets.sequence, time.monotonic_ns()
        self._outlets.frames.deliver(Frame(buffer, self.pool.give_back, self.layout, placement, sequence, now))
        return True
