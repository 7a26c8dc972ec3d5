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
from v4l2d.client.objects import request_capture
from v4l2d.common.protocol import LONGEST_QUEUE, State

from .buffers import MmapBuffer
from .callers import start_thread
from .formats import FileFormat
from .fuse import errno_of

log = logging.getLogger(__name__)

_LONGEST_LOAN = LONGEST_QUEUE - 3  # In frames. The daemon needs room for the next ones.
_LONGEST_SILENCE = 4.0  # Chromium and OpenCV give up after 10 s.


class StreamSpec(NamedTuple):
    uid: int
    image: FileFormat
    rate: Fraction


class FrameReceiver(Protocol):
    def take_frame(
        self, capture: "FileCapture", data: memoryview, sequence: int, timestamp_ns: int
    ) -> MmapBuffer | None:
        """Returns the buffer whose content is now `data`, if there is one."""

    def copy_content(self, buffer: MmapBuffer, data: memoryview) -> None:
        """`data` is about to change."""

    def end(self, capture: "FileCapture", code: int) -> None: ...


class _Loan(NamedTuple):
    count_at_start: int
    sequence: int
    buffer: MmapBuffer
    data: memoryview


class _Stream(client.Stream):
    def next_frame(self, oldest_kept: int | None) -> client.Frame | None:
        """Releases only what is older than `oldest_kept`. None at the end, and after a while without the camera."""
        while self.reason is None:
            self._channel.release() if oldest_kept is None else self._channel.release_before(oldest_kept)
            if self.state == State.WAITING and not self._channel.wait(_LONGEST_SILENCE):
                return None
            received = self._channel.receive(0)
            if isinstance(received, client.Frame):
                return received
            self._on_message(received)
        self._raise_if_broken()
        return None


class FileCapture:
    """A buffer's content is on loan from the daemon, which saves a copy. Only one that a program keeps is copied."""

    def __init__(self, receiver: FrameReceiver, wanted: StreamSpec) -> None:
        self.wanted = wanted
        self._receiver = receiver
        self._stream: _Stream | None = None
        self._is_stopped = False

    @property
    def is_paused(self) -> bool:
        return self._stream is not None and self._stream.state != State.RUNNING and self._stream.reason is None

    def start(self, device: client.Device, on_started: Callable[[], object]) -> None:
        """Call it as the program, whose identity the thread keeps for when the daemon restarts."""
        _, (fourcc, width, height), rate = self.wanted
        picture = {"format": fourcc, "width": width, "height": height, "encoding": "bt601", "range": "limited"}
        delivery = {"fps": float(rate), "exact": True, "transport": "shared", "reconnect": True, "queue": LONGEST_QUEUE}
        self._stream = stream = _Stream(request_capture(device, picture | delivery))
        try:
            if not self._is_stopped:
                context = copy_context()
                start_thread(lambda: context.run(self._run, stream), "capture")
        except OSError:
            self._is_stopped = True
            raise
        finally:
            if self._is_stopped:
                stream.close()
        on_started()

    def stop(self) -> None:
        self._is_stopped = True
        if self._stream:
            self._stream.close()

    def _run(self, stream: _Stream) -> None:
        code = errno.EIO  # Someone has closed the stream.
        loans: deque[_Loan] = deque()
        try:
            self._pass_frames(stream, loans)
        except client.Error as error:
            log.warning("A stream has ended: %s", error)
            code = errno.ENODEV if errno_of(error) == errno.ENODEV else errno.EIO
        finally:
            for loan in loans:
                self._receiver.copy_content(loan.buffer, loan.data)
            stream.close()
            self._receiver.end(self, code)

    def _pass_frames(self, stream: _Stream, loans: deque[_Loan]) -> None:
        receiver, count, sequence, offset = self._receiver, 0, -1, None
        while (frame := stream.next_frame(loans[0].sequence if loans else None)) or not stream.reason:
            if frame is None:
                sequence, offset = sequence + 1, None
                receiver.take_frame(self, memoryview(black_frame(*self.wanted.image)), sequence, time.monotonic_ns())
                continue
            offset = frame.sequence - sequence - 1 if offset is None else offset
            count, sequence, data = count + 1, frame.sequence - offset, frame.data
            if buffer := receiver.take_frame(self, data, sequence, frame.timestamp_ns):
                loans.append(_Loan(count, frame.sequence, buffer, data))
            while loans:
                loan = loans[0]
                if loan.buffer.content is loan.data:
                    if count - loan.count_at_start < _LONGEST_LOAN:
                        break
                    receiver.copy_content(loan.buffer, loan.data)
                loans.popleft()
