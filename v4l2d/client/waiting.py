"""Trying again until the daemon and a camera are there, woken by signals wherever there is one."""

import math
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from typing import Generic, TypeVar

from v4l2d import errors
from v4l2d.common import names
from v4l2d.common.dbus.messages import Message

from .channel import readable
from .connection import OWNER_RULE, Closable, Connection, chosen_bus, no_auto_start, reporting_shortages

_T = TypeVar("_T")
_C = TypeVar("_C", bound=Closable)

_SIGNALLED = (errors.NotFound, errors.Disconnected, errors.Blocked)  # A D-Bus signal tells when to try again.
_FIRST_DELAY, _LONGEST_DELAY = 0.25, 4.0
_FROM_DAEMON = f"type='signal',sender='{names.SERVICE}'"
_RULES = (
    OWNER_RULE,
    f"{_FROM_DAEMON},member='InterfacesAdded'",
    f"{_FROM_DAEMON},member='PropertiesChanged',arg0='{names.MANAGER}'",
    f"{_FROM_DAEMON},member='PropertiesChanged',arg0='{names.DEVICE}'",
)


class Cancelled(Exception):
    """The `cancel` socket of `retry` became readable."""


class _DaemonWatcher(Closable):
    """Hears the daemon come and go, and its devices change."""

    def __init__(self, bus: str, cancel: socket.socket | None) -> None:
        self._buses = [bus] if bus else ["session", "system"]
        self._cancel = cancel
        self._connections: dict[str, Connection] = {}

    def close(self) -> None:
        for bus in list(self._connections):
            self._drop(bus)

    def subscribe(self) -> None:
        """Call it before each attempt, so that no change falls between the attempt and the wait."""
        for bus in self._buses:
            try:
                if bus not in self._connections:
                    self._connections[bus] = Connection(bus)
                    for rule in _RULES:
                        self._connections[bus].ask_bus("AddMatch", "s", rule)
                self._connections[bus].signals.clear()
            except errors.Error:
                self._drop(bus)

    def will_hear_the_end_of(self, error: errors.Error) -> bool:
        # Many programs have no session bus, so only the last bus in the list has to be reachable.
        if isinstance(error, errors.DaemonUnavailable) and self._buses[-1] in self._connections:
            with suppress(errors.Error):
                return not any(each.has_daemon() for each in self._connections.values())
        return bool(self._connections) and isinstance(error, _SIGNALLED)

    def wait(self, until: float | None, for_devices: bool) -> None:
        """Return at `until`, or when the daemon has come or gone; with `for_devices`, also when those change."""
        buses = {connection.fileno(): bus for bus, connection in self._connections.items()}
        sources = [*buses, self._cancel] if self._cancel else [*buses]
        while not self._has_heard(for_devices) and (until is None or time.monotonic() < until):
            for descriptor, _ in readable(sources, until):
                if descriptor not in buses:
                    raise Cancelled
                try:
                    self._connections[buses[descriptor]].receive()
                except errors.Error:
                    self._drop(buses[descriptor])
                    return

    def _has_heard(self, for_devices: bool) -> bool:
        for connection in self._connections.values():
            while connection.signals:
                signal = connection.signals.popleft()
                if signal.destination:  # Not matched by our rules, so it could be from anyone.
                    continue
                if signal.member == "NameOwnerChanged" or (for_devices and not _is_about_streams(signal)):
                    return True
        return False

    def _drop(self, bus: str) -> None:
        if connection := self._connections.pop(bus, None):
            connection.close()


def _is_about_streams(signal: Message) -> bool:
    changed = signal.values()[1]
    return names.STREAM in changed or list(changed) == ["InUse"]


def retry(
    attempt: Callable[[], _T],
    passing: tuple[type[errors.Error], ...],
    bus: str = "",
    deadline: float | None = None,
    cancel: socket.socket | None = None,
    on_error: Callable[[errors.Error], object] = lambda _: None,
) -> _T:
    """Repeat `attempt` while it raises one of `passing`. It never starts a daemon that somebody has stopped.

    At the deadline the last error is raised, and `Cancelled` once `cancel` is readable.
    """
    delay = _FIRST_DELAY
    with _DaemonWatcher(bus or chosen_bus(), cancel) as watcher, no_auto_start():
        while True:
            watcher.subscribe()
            try:
                return attempt()
            except passing as error:
                if deadline is not None and time.monotonic() >= deadline:
                    raise
                on_error(error)
                is_signalled = watcher.will_hear_the_end_of(error)
            if is_signalled:
                watcher.wait(deadline, for_devices=True)
                delay = _FIRST_DELAY
            else:  # A failed start makes the device send signals, so waking for those would be a busy loop.
                watcher.wait(min(time.monotonic() + delay, deadline or math.inf), for_devices=False)
                delay = min(delay * 2, _LONGEST_DELAY)


class Background(Generic[_C]):
    """Runs a job on a thread that an event loop can follow and cancel. `socket` reaches end of file when it is done.

    The job gets the other end. It may send messages there, and must stop when that becomes readable.
    """

    @reporting_shortages()
    def __init__(self, job: Callable[[socket.socket], _C]) -> None:
        self.socket, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self.socket.setblocking(True)
        self._outcome: list[_C | BaseException] = []
        # The thread has no reference to this object, so that dropping the last one cancels the job too.
        arguments = (_run, job, theirs, self._outcome)
        try:
            threading.Thread(target=copy_context().run, args=arguments, name="v4l2d-wait", daemon=True).start()
        except RuntimeError:
            self.socket.close()
            theirs.close()
            raise

    def result(self) -> _C | None:
        """Return or raise what the job did. None if it was cancelled."""
        outcome = _take(self._outcome)
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    def cancel(self) -> None:
        """A result that has not been taken is closed, now or when it comes."""
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        self.socket.close()
        _discard(self._outcome)


def retry_in_background(
    attempt: Callable[[], _C],
    passing: tuple[type[errors.Error], ...],
    bus: str,
    on_error: Callable[[errors.Error], bytes],
) -> Background[_C]:
    """`retry` on a thread. What `on_error` returns is sent to the socket, unless it repeats the last message."""

    def job(owner: socket.socket) -> _C:
        last_sent = b""

        def report(error: errors.Error) -> None:
            nonlocal last_sent
            if (message := on_error(error)) != last_sent:
                with suppress(OSError):
                    owner.send(message, socket.MSG_NOSIGNAL)
                    last_sent = message

        return retry(attempt, passing, bus, cancel=owner, on_error=report)

    return Background(job)


def _run(job: Callable[[socket.socket], _C], ours: socket.socket, outcome: list[_C | BaseException]) -> None:
    with ours:
        ours.setblocking(False)
        try:
            outcome.append(job(ours))
        except BaseException as error:
            outcome.append(error)
        with suppress(BlockingIOError):
            with suppress(ConnectionError):
                ours.recv(1)
            _discard(outcome)  # `recv` did not block, so the owner has cancelled.
        ours.shutdown(socket.SHUT_WR)  # A forked child may have a copy, so closing is not enough.


def _take(outcome: list[_C | BaseException]) -> _C | BaseException | None:
    with suppress(IndexError):  # The owner and the thread may both try.
        return outcome.pop()
    return None


def _discard(outcome: list[_C | BaseException]) -> None:
    result = _take(outcome)
    if not (result is None or isinstance(result, BaseException)):
        result.close()
