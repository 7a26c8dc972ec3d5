"""A capture that a service keeps asking for, while its event loop goes on."""

import socket
from typing import Unpack

from v4l2d import errors

from .connection import stop_prompting
from .objects import Features
from .options import CaptureOptions
from .stream import Stream
from .waiting import retry_in_background


class PendingCapture:
    """It tries on a thread until it has the stream, whatever the refusal. It never starts the daemon."""

    def __init__(self, source: Features, **options: Unpack[CaptureOptions]) -> None:
        self.refusal = ""  # The message of the last refusal that `poll` has seen.
        self._attempts = retry_in_background(lambda: source.capture(**options), (errors.Error,), source._bus, _refused)

    def fileno(self) -> int:
        """It is readable when the stream is there, and at each refusal that differs from the last."""
        return self._attempts.socket.fileno()

    def poll(self) -> Stream | None:
        """The stream, which is the caller's from then on, or None. It never waits."""
        try:
            message = self._attempts.socket.recv(1 << 16, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return None
        if not message:
            return self._attempts.result()
        self.refusal = message.decode(errors="replace")
        return None

    def close(self) -> None:
        """Stop trying. A stream that `poll` has not returned is closed."""
        self._attempts.cancel()


def _refused(error: errors.Error) -> bytes:
    stop_prompting()  # Where polkit asks for a password, it asks once and not at every attempt.
    return str(error).encode()
