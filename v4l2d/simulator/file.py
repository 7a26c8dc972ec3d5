"""One open handle of a simulated node."""

import errno
import mmap
import os
from collections import deque
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from v4l2d.kernel.constants import Priority
from v4l2d.kernel.ioctls import NAMES
from v4l2d.kernel.structs import v4l2_buffer

from .spec import refuse

if TYPE_CHECKING:
    from .node import SimulatedNode


class SimulatedFile:
    def __init__(self, node: "SimulatedNode") -> None:
        self.priority = int(Priority.INTERACTIVE)
        self.subscriptions: set[tuple[int, int]] = set()
        self.events: deque[tuple[int, int]] = deque()
        self._node = node
        self._bell = os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK)

    def ioctl(self, request: int, argument: Any, /) -> None:
        call = NAMES[request].removeprefix("VIDIOC_").lower()
        if isinstance(argument, bytearray):  # Only buffers are passed so.
            argument = v4l2_buffer.from_buffer(argument)
        self._node.answer(self, call, argument)

    def fileno(self) -> int:
        return self._bell

    def map(self, offset: int, length: int) -> mmap.mmap:
        with self._node.lock:
            return self._node.queue.map(offset, length)

    def read_into(self, memory: mmap.mmap) -> int:
        with self._node.lock:
            try:
                if not self._node.is_plugged:
                    raise refuse(errno.ENODEV)
                return self._node.queue.read(self, memory)
            finally:
                self.update_readiness()

    def close(self) -> None:
        with self._node.lock:
            self._node.files.remove(self)
            self._node.queue.release(self)
            os.close(self._bell)

    def update_readiness(self) -> None:
        """An eventfd cannot tell frames from events, so it is readable when there is either."""
        with suppress(BlockingIOError):
            os.eventfd_read(self._bell)
        if self.events or self._node.queue.has_frame_for(self) or not self._node.is_plugged:
            os.eventfd_write(self._bell, 1)
