"""One opener's stream from the daemon, read on a thread of its own."""

import errno
import logging
from collections import deque
from collections.abc import Callable
from contextvars import copy_context
from fractions import Fraction
from typing import Protocol

from v4l2d import client

from .buffers import Buffer
from .callers import start_thread
from .formats import Format
from .refusals import errno_of

log = logging.getLogger(__name__)

_QUEUE = 8
_LONGEST_LOAN = _QUEUE - 3  # In frames. The daemon needs room for the next ones.


class Receiver(Protocol):
    def take_frame(self, capture: "Capture", data: memoryview, sequence: int, timestamp_ns: int) -> Buffer | None:
        """Returns the buffer whose content is now `data`, if there is one."""

    def copy_content(self, buffer: Buffer, data: memoryview) -> None:
        """`data` is about to change."""

    def end(self, capture: "Capture", code: int) -> None: ...


class Capture:
    """A buffer's content is on loan from the daemon, which saves a copy. Only one that a program keeps is copied."""

    def __init__(self, receiver: Receiver) -> None:
        self._receiver = receiver
        self._stream: client.Stream | None = None
        self._is_stopped = False

    def start(self, device: client.Device, image: Format, rate: Fraction, on_started: Callable[[], object]) -> None:
        """Call it as the program, whose identity the thread keeps for when the daemon restarts."""
        self._stream = stream = device.capture(
            format=image.fourcc,
            width=image.width,
            height=image.height,
            fps=float(rate),
            exact=True,
            encoding="bt601",
            range="limited",
            reconnect=True,
            queue=_QUEUE,
        )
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

    def _run(self, stream: client.Stream) -> None:
        code = errno.EIO  # Someone has closed the stream.
        try:
            self._pass_frames(stream)
        except client.Error as error:
            log.warning("A stream has ended: %s", error)
            code = errno.ENODEV if errno_of(error) == errno.ENODEV else errno.EIO
        finally:
            stream.close()
            self._receiver.end(self, code)

    def _pass_frames(self, stream: client.Stream) -> None:
        loans: deque[tuple[int, int, Buffer, memoryview]] = deque()  # Each with its count and its sequence number.
        count, first = 0, None
        while frame := stream._read_keeping(loans[0][1] if loans else None):
            count, data = count + 1, frame.data
            first = frame.sequence if first is None else first
            if buffer := self._receiver.take_frame(self, data, frame.sequence - first, frame.timestamp_ns):
                loans.append((count, frame.sequence, buffer, data))
            while loans and (loans[0][2].content is not loans[0][3] or count - loans[0][0] >= _LONGEST_LOAN):
                _, _, buffer, data = loans.popleft()
                if buffer.content is data:
                    self._receiver.copy_content(buffer, data)
        for _, _, buffer, data in loans:
            self._receiver.copy_content(buffer, data)
