"""A stream on its way out. It has ended only when its client can see no more."""

import time

from v4l2d.common.protocol import Reason
from v4l2d.daemon.tasks import DEVICE_TIMEOUT

from .stream import Stream

_LONGEST_DRAIN = 3.0


class Departure:
    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self._began = time.monotonic()

    @property
    def deadline(self) -> float:
        """When `cannot_wait` or `is_over` changes by itself."""
        drained_at = self._began + _LONGEST_DRAIN
        return drained_at if time.monotonic() < drained_at else self._began + DEVICE_TIMEOUT

    @property
    def cannot_wait(self) -> bool:
        """For the driver to finish with the client's buffers. A dmabuf stays the driver's until a restart."""
        return self.stream.request.borrows_buffers or time.monotonic() >= self._began + _LONGEST_DRAIN

    def is_over(self, camera_is_turning_off: bool) -> bool:
        if self.stream.reason == Reason.SHUTDOWN or time.monotonic() >= self._began + DEVICE_TIMEOUT:
            return True
        return not camera_is_turning_off and not any(buffer.is_being_filled for buffer in self.stream.exposed)
