"""Where a run's frames leave for the clients: in sealed memory of the daemon's, with numbers and times that hold."""

import threading
import time
from collections.abc import Callable

from v4l2d.daemon.sources.frames import WRITER, Buffer, FrameReceiver, Pool, SourceFrame
from v4l2d.daemon.sources.source import CameraFormat, FirstFrame, Report

_SECOND = 1_000_000_000
_OLDEST_TIMESTAMP = 5 * _SECOND
_LONGEST_FILL = 1.0  # A read of the socket returns within 0.1 s, and a copy or a conversion sooner.


class FrameOutlet:
    """Any thread may publish. No lock is held while a buffer is filled."""

    def __init__(self, camera: CameraFormat, receiver: FrameReceiver, report: Report) -> None:
        self.layout = camera.layout
        self.is_open = True
        placement = self.layout.place(((0, self.layout.image.planes[0].size),))
        assert placement
        self._placement, self._fps = placement, camera.fps
        self._receiver, self._report = receiver, report
        self._pool = Pool(self.layout.buffer_size)
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        self._filling = 0
        self._last_timestamp = self._last_sequence = 0

    def publish(self, fill: Callable[[Buffer], bool], timestamp_ns: int = 0, sequence: int = 0) -> bool:
        """`fill` says if the frame is whole. The time and the number are the producer's, and may be anything."""
        with self._lock:
            if not self.is_open:
                return False
            buffer = self._pool.take(WRITER)
            self._filling += 1
        is_whole = False
        try:
            is_whole = fill(buffer)
        finally:
            with self._lock:
                self._filling -= 1
                try:
                    if not self.is_open:
                        self._changed.notify_all()
                    elif is_whole:
                        self._deliver(buffer, timestamp_ns, sequence)
                finally:
                    buffer.release(WRITER)
        return is_whole

    def shut(self) -> None:
        """No frame is delivered once this has returned."""
        with self._lock:
            self.is_open = False

    def close(self) -> None:
        """Waits until no buffer is being filled."""
        self.shut()
        with self._lock:
            self._changed.wait_for(lambda: not self._filling, _LONGEST_FILL)
            self._pool.close()

    def _deliver(self, buffer: Buffer, timestamp_ns: int, sequence: int) -> None:
        now, before = time.monotonic_ns(), self._last_timestamp
        if not max(before, now - _OLDEST_TIMESTAMP) < timestamp_ns <= now:
            timestamp_ns = max(now, before + 1)
        # A gap in the numbers counts only as far as there was time for those frames.
        had_time_for = round((timestamp_ns - before) * self._fps / _SECOND) if before else 0
        if (lost := min(sequence - self._last_sequence, had_time_for) - 1) > 0 and self._last_sequence:
            self._receiver.miss(lost)
        self._last_timestamp, self._last_sequence = timestamp_ns, sequence
        frame = SourceFrame(buffer, self.layout, self._placement, self._receiver.next_sequence(), timestamp_ns)
        self._receiver.deliver(frame)
        if not before:
            self._report(FirstFrame())
