"""What every transport shares: which frames a client gets, their numbers, and the counts."""

import asyncio
import os
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable

from v4l2d.common.protocol import Reason, State
from v4l2d.daemon.negotiation.pacing import AlignedPacer, Pacer, is_faster, measured_rate
from v4l2d.daemon.negotiation.request import Request
from v4l2d.daemon.sources.frames import Buffer, SourceFrame

SKIP = -1
_FRAMES_MEASURED = 128


class Sink(ABC):
    """The daemon's end of one client's transport.

    `admit`, `send`, `collect` and `miss` are called under the router's lock by the threads that make frames,
    and must not block.
    """

    client_descriptor = -1  # The other end. Whoever passes it on closes it.

    def __init__(self, request: Request, on_end: Callable[[Reason], None]) -> None:
        self.sent = 0
        self.dropped = 0
        self.room = request.queue  # The most frames that the client may hold.
        self.closed: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._limit = request.frames or -1
        self._ask_to_end = on_end  # From any thread.
        self._timestamps: deque[int] = deque(maxlen=_FRAMES_MEASURED)
        self._pacer: Pacer | None = None
        self._make_pacer = AlignedPacer if request.align else Pacer
        self._skipped = 0  # The camera's frames that leave no gap in the client's sequence numbers.
        self._missed_since_due = 0
        self._last_sequence = -2

    @property
    def measured_fps(self) -> float:
        return measured_rate(self._timestamps.copy(), time.monotonic_ns())

    def set_rates(self, camera_fps: float, client_fps: float) -> None:
        if not is_faster(camera_fps, client_fps):
            self._pacer = None
        elif self._pacer is None or self._pacer.rates != (camera_fps, client_fps):
            self._pacer = self._make_pacer(camera_fps, client_fps)

    def admit(self, frame: SourceFrame) -> int:
        """The sequence number under which the client is to get one of the camera's frames, or `SKIP`."""
        if self._pacer and not self._is_due(self._pacer, frame):
            self.collect()
            return SKIP
        return frame.sequence - self._skipped if self.has_room() else SKIP

    def has_room(self) -> bool:
        """Counts a drop if the client holds too many frames."""
        if self.sent == self._limit:
            return False
        if self.collect() < self.room:
            return True
        self.dropped += 1
        return False

    def send(self, frame: SourceFrame, sequence: int) -> None:
        if frame.is_delta and frame.sequence != self._last_sequence + 1:  # Wait for a keyframe.
            self.drop(bool(self.sent))
        elif self._transmit(frame, sequence):
            self._last_sequence = frame.sequence
            self._timestamps.append(frame.timestamp_ns)
            self.sent += 1
            if self.sent == self._limit:
                self._ask_to_end(Reason.COMPLETE)
        else:
            self.dropped += 1

    def miss(self, count: int) -> None:
        """The camera has lost or corrupted some frames. A client at a lower rate may not have been due any."""
        if self._pacer:
            self._skipped += count
            self._missed_since_due += count
        else:
            self.drop(count)

    def drop(self, count: int = 1) -> None:
        if self.sent != self._limit:
            self.dropped += count

    @abstractmethod
    def collect(self) -> int:
        """Release the frames that the client is done with, and return how many it still holds."""

    @abstractmethod
    def finish(self, reason: Reason, cause: str) -> None:
        """End the stream, and release all frames. None is sent after this."""

    def withdraw(self) -> None:
        """The client will never get its end of the transport."""
        if self.client_descriptor >= 0:
            os.close(self.client_descriptor)
            self.client_descriptor = -1

    def settle(self) -> None:  # noqa: B027
        """Set `closed` if the stream has ended and its client has just taken the last of it."""

    def tell(self, state: State) -> None:  # noqa: B027
        """Pass on a change of state, if the transport has a way to."""

    def take_mapped_buffers(self) -> list[Buffer]:
        """The buffers that the client has been given since the last call, and may have mapped."""
        return []

    @abstractmethod
    def _transmit(self, frame: SourceFrame, sequence: int) -> bool: ...

    def _is_due(self, pacer: Pacer, frame: SourceFrame) -> bool:
        if periods := pacer.periods_served(frame.timestamp_ns):
            lost, self._missed_since_due = min(periods - 1, self._missed_since_due), 0
            self._skipped -= lost
            self.drop(lost)
        else:
            self._skipped += 1
        return bool(periods)
