"""A wait for the daemon or a camera on a thread of its own, which an event loop can follow and cancel."""

import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from typing import Generic, Protocol, TypeVar

from .connection import reporting_shortages


class _Closable(Protocol):
    def close(self) -> None: ...


_T = TypeVar("_T", bound=_Closable)


class Background(Generic[_T]):
    """`socket` reaches end of file when the job is done.

    The job gets the other end. It may send messages there, and must stop when that becomes readable.
    """

    @reporting_shortages()
    def __init__(self, job: Callable[[socket.socket], _T]) -> None:
        self.socket, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self.socket.setblocking(True)
        self._outcome: list[_T | Exception] = []
        # The thread has no reference to us, so that dropping the last one cancels it too.
        arguments = (_run, job, theirs, self._outcome)
        threading.Thread(target=copy_context().run, args=arguments, name="v4l2d-wait", daemon=True).start()

    def result(self) -> _T | None:
        """Return or raise what the job did. None if it was cancelled."""
        outcome = _take(self._outcome)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def cancel(self) -> None:
        """A result that has not been taken is closed, now or when it comes."""
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        self.socket.close()
        _discard(self._outcome)


def _run(job: Callable[[socket.socket], _T], ours: socket.socket, outcome: list[_T | Exception]) -> None:
    with ours:
        ours.setblocking(False)
        try:
            outcome.append(job(ours))
        except Exception as error:
            outcome.append(error)
        with suppress(BlockingIOError):
            with suppress(ConnectionError):
                ours.recv(1)
            _discard(outcome)  # Reached only if the other end is closed.
        ours.shutdown(socket.SHUT_WR)  # A forked child may have a copy, so closing is not enough.


def _take(outcome: list[_T | Exception]) -> _T | Exception | None:
    try:
        return outcome.pop()
    except IndexError:
        return None


def _discard(outcome: list[_T | Exception]) -> None:
    result = _take(outcome)
    if not (result is None or isinstance(result, Exception)):
        result.close()
