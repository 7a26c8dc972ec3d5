"""One opener's stream from the daemon, read on a thread of its own."""

import errno
import logging
import time
from collections import deque
from collections.abc import Callable
from contextvars import copy_context
from fractions import Fraction
from typing import NamedTuple, Protocol

from v4l2d import client
from v4l2d.bridges.black import black_frame
from v4l2d.common.protocol import LONGEST_QUEUE, State

from .buffers import MmapBuffer
from .callers import start_thread
from .formats import FileFormat
from .fuse import errno_of

log = logging.getLogger(__name__)

_LONGEST_LOAN = LONGEST_QUEUE - 3  # In frames. A held frame counts against the queue, and new ones need room.
_LONGEST_SILENCE = 4.0  # Then a black frame is sent, since Chromium and OpenCV give up after 10 s.


class StreamSpec(NamedTuple):
    uid: int
    image: FileFormat
    rate: Fraction


class FrameTarget(Protocol):
    def take_frame(
        self, capture: "FileCapture", data: memoryview, sequence: int, timestamp_ns: int
    ) -> MmapBuffer | None:
        """Returns the buffer whose content is now `data`, if there is one."""

    def copy_content(self, buffer: MmapBuffer, data: memoryview) -> None:
        """Copy `data` if it is still the buffer's content, because the daemon is about to reuse it."""

    def end(self, capture: "FileCapture", code: int) -> None: ...


class _Loan(NamedTuple):
    """A held frame whose memory is, or was, the content of a buffer."""

    frame: client.Frame
    count_at_start: int
    buffer: MmapBuffer
    data: memoryview


class FileCapture:
    """A buffer's content is the daemon's own frame, held and not copied. It is copied only if a program keeps it."""

    def __init__(self, receiver: FrameTarget, wanted: StreamSpec) -> None:
        self.wanted = wanted
        self._receiver = receiver
        self._stream: client.Stream | None = None
        self._loans: deque[_Loan] = deque()
        self._is_stopped = False

    @property
    def is_paused(self) -> bool:
        return self._stream is not None and self._stream.state != State.RUNNING and self._stream.reason is None

    def start(self, device: client.Device, on_started: Callable[[], object]) -> None:
        """Call it within `acting_for`, and `stop` if it raises. The thread reconnects as the same program."""
        _, (fourcc, width, height), rate = self.wanted
        self._stream = stream = device.capture(
            format=fourcc, width=width, height=height, fps=float(rate), exact=True,
            encoding="bt601", range="limited", reconnect=True, queue=LONGEST_QUEUE,
        )  # fmt: skip
        if self._is_stopped:  # STREAMOFF or close() came during the call.
            stream.close()
        else:
            context = copy_context()
            start_thread(lambda: context.run(self._run, stream), "capture")
        on_started()

    def stop(self) -> None:
        self._is_stopped = True
        if self._stream:
            self._stream.close()

    def _run(self, stream: client.Stream) -> None:
        code = errno.EIO  # Also after `v4l2dctl close`.
        try:
            with stream:
                try:
                    self._pass_frames(stream)
                finally:
                    while self._loans:
                        self._end_oldest_loan()
        except client.Error as error:
            log.warning("A stream has ended: %s", error)
            code = errno.ENODEV if errno_of(error) == errno.ENODEV else errno.EIO
        except Exception:
            log.exception("A stream has failed")
        self._receiver.end(self, code)

    def _pass_frames(self, stream: client.Stream) -> None:
        """The program's sequence numbers start at 0, count black frames too, and skip where the daemon's do."""
        receiver, loans, count, sequence, offset = self._receiver, self._loans, 0, -1, None
        while True:
            try:
                frame = stream.read(_LONGEST_SILENCE)
            except client.Timeout:
                if stream.state == State.WAITING and stream.reason is None:
                    sequence, offset, black = sequence + 1, None, black_frame(*self.wanted.image)
                    receiver.take_frame(self, memoryview(black), sequence, time.monotonic_ns())
                elif stream.reason:
                    raise
                continue
            if frame is None:
                return
            offset = frame.sequence - sequence - 1 if offset is None else offset
            count, sequence, data = count + 1, frame.sequence - offset, frame.data
            if buffer := receiver.take_frame(self, data, sequence, frame.timestamp_ns):
                loans.append(_Loan(frame.hold(), count, buffer, data))
            while loans:
                oldest = loans[0]
                if oldest.buffer.content is oldest.data and count - oldest.count_at_start < _LONGEST_LOAN:
                    break
                self._end_oldest_loan()

    def _end_oldest_loan(self) -> None:
        frame, _, buffer, data = self._loans.popleft()
        if buffer.content is data:
            self._receiver.copy_content(buffer, data)
        frame.release()
