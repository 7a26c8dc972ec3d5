"""Capture with read()."""

import time

from v4l2d.daemon.sources.frames import WRITER
from v4l2d.kernel.buffers import read_frame

from .queue import FrameQueue


class ReadQueue(FrameQueue):
    """For drivers without streaming. Frames are stamped and numbered as they are read."""

    io = "read"

    def allocate(self) -> bool:
        return len(self.layout.image.planes) == 1

    def start(self) -> None:
        """The first read starts the camera, and brings its refusal if there is one."""
        buffer = self._pool.take(WRITER)
        try:
            read_frame(self._handle, buffer.memory)
        finally:
            buffer.release(WRITER)

    def forward(self) -> bool | None:
        buffer = self._pool.take(WRITER)
        try:
            size = read_frame(self._handle, buffer.memory)
            if size is None:
                return None
            placement = self._accept(buffer.memory, self._driver_sequence + 1, ((0, size),))
            if placement:
                self._deliver(buffer, placement, time.monotonic_ns())
            return placement is not None
        finally:
            buffer.release(WRITER)
