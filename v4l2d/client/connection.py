"""A blocking connection to the daemon. None outlasts its request, so threads and forks share nothing."""

import errno
import os
import socket
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Self, TypeVar

from v4l2d import errors
from v4l2d.common import names
from v4l2d.common.dbus.link import Link
from v4l2d.common.dbus.messages import (
    ALLOW_INTERACTIVE_AUTHORIZATION,
    CALL,
    NO_AUTO_START,
    SIGNAL,
    Message,
    RemoteError,
)
from v4l2d.common.text import quoted

Objects = dict[str, dict[str, dict[str, Any]]]  # Path, interface and property, to value.

OWNER_RULE = f"type='signal',sender='{names.BUS}',member='NameOwnerChanged',arg0='{names.SERVICE}'"

_T = TypeVar("_T")
_kept: ContextVar["list[Connection] | None"] = ContextVar("kept", default=None)
_call_flags = ContextVar("call_flags", default=ALLOW_INTERACTIVE_AUTHORIZATION)
_acting_for: ContextVar[tuple[object, ...]] = ContextVar("acting_for", default=())
_TIMEOUT = 120.0  # The daemon answers well within 25 s, unless polkit is waiting for a password.
_HOW_TO_START = "Start it with `sudo v4l2d install`, or for yourself alone with `v4l2d --session`."
_DYNAMIC_UIDS = range(61184, 65520)  # Those that systemd hands out.
_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS)
_STANDARD_ERRORS: dict[str, type[errors.Error]] = {
    "UnknownObject": errors.Disconnected,
    "UnknownInterface": errors.NotSupported,
    "UnknownMethod": errors.NotSupported,
    "InvalidArgs": errors.InvalidArgument,
    "AccessDenied": errors.NotAuthorized,
    "LimitsExceeded": errors.LimitExceeded,
}


class Closable(ABC):
    """A `with` block closes it."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @abstractmethod
    def close(self) -> None: ...


class Connection(Closable):
    def __init__(self, bus: str, destination: str = names.SERVICE) -> None:
        self.bus = bus
        self.destination = destination
        self.last_sender = ""  # The unique name behind the last reply.
        self.signals: deque[Message] = deque()
        try:
            self.link = Link(bus)
            self.link.socket.settimeout(_TIMEOUT)
            self._send(Message(CALL, names.BUS, names.BUS_PATH, names.BUS, "Hello"))
        except OSError as error:
            if error.errno in _SHORTAGES:
                raise shortage(error) from None
            _check_dynamic_user(bus, error)
            cause = error.strerror or error
            raise errors.DaemonUnavailable(f"Cannot reach the {bus} bus: {cause}. v4l2d needs D-Bus to run.") from None

    def close(self) -> None:
        self.link.close()

    def call(self, path: str, interface: str, member: str, signature: str = "", *values: Any) -> list[Any]:
        """A descriptor among the results belongs to the caller."""
        call = Message(CALL, self.destination, path, interface, member, flags=_call_flags.get())
        if process := _acting_for.get():
            delegation = Message(CALL, self.destination, names.ROOT, names.DELEGATION, "ActFor", flags=call.flags)
            self._exchange(delegation, "utusau", process)
            call.destination = self.last_sender  # A daemon that started in between would take the call for our own.
        return self._exchange(call, signature, values)

    def fileno(self) -> int:
        return self.link.socket.fileno()

    def ask_bus(self, member: str, signature: str = "", *values: Any) -> list[Any]:
        return self._exchange(Message(CALL, names.BUS, names.BUS_PATH, names.BUS, member), signature, values)

    def has_daemon(self) -> bool:
        return bool(self.ask_bus("NameHasOwner", "s", names.SERVICE)[0])

    def objects(self) -> Objects:
        found: Objects = self.call(names.ROOT, names.OBJECT_MANAGER, "GetManagedObjects")[0]
        found[names.ROOT] = {names.MANAGER: self.properties(names.ROOT, names.MANAGER)}
        return found

    def properties(self, path: str, interface: str) -> dict[str, Any]:
        values: dict[str, Any] = self.call(path, names.PROPERTIES, "GetAll", "s", interface)[0]
        return values

    def receive(self, serial: int = 0) -> Message | None:
        """Read once. Signals are kept in `signals`; the reply to `serial` is returned if it has come."""
        try:
            self.link.fill()
        except TimeoutError as error:
            raise errors.Timeout("v4l2d does not answer. `journalctl -u v4l2d` may say why.") from error
        except OSError as error:
            if not self.last_sender:
                _check_dynamic_user(self.bus, error)
            raise errors.DaemonUnavailable(f"The {self.bus} bus has gone away: {error.strerror}.") from None
        reply = None
        for message in self.link.messages():
            if serial and message.reply_serial == serial:
                reply = message
            else:
                message.close_descriptors()
                if message.kind == SIGNAL:
                    self.signals.append(message)
        return reply

    def _send(self, message: Message) -> None:
        self.link.socket.sendall(self.link.encode(message), socket.MSG_NOSIGNAL)

    def _exchange(self, call: Message, signature: str, values: tuple[Any, ...]) -> list[Any]:
        call.holding(signature, values)
        with suppress(OSError):  # If the bus has gone, `receive` raises the error.
            self._send(call)
        while not (reply := self.receive(call.serial)):
            pass
        self.last_sender = reply.sender
        try:
            results = reply.results()
        except RemoteError as error:
            raise self._explain(error) from None
        if not reply.signature.startswith("h"):
            return results
        if not reply.descriptors:  # The kernel drops one that there is no room for, and its index would be stdin.
            raise shortage(OSError(errno.EMFILE, os.strerror(errno.EMFILE)))
        return [reply.descriptors[0], *results[1:]]

    def _explain(self, error: RemoteError) -> errors.Error:
        if error.bus_name.startswith(errors.BUS_PREFIX):
            return errors.from_bus(error.bus_name, str(error))
        name = error.bus_name.removeprefix(names.BUS_ERROR)
        if name in _STANDARD_ERRORS:
            return _STANDARD_ERRORS[name](str(error))
        if name in ("ServiceUnknown", "NameHasNoOwner"):
            return errors.DaemonUnavailable(f"v4l2d is not running on the {self.bus} bus. {_HOW_TO_START}")
        return errors.DaemonUnavailable(f"v4l2d did not answer ({error}). `v4l2dctl doctor` looks for the cause.")


def _check_dynamic_user(bus: str, error: OSError) -> None:
    """dbus-daemon hangs up on a user that it cannot look up."""
    was_refused = error.errno in (errno.EACCES, errno.ECONNRESET, errno.EPIPE)
    if bus == "system" and was_refused and os.geteuid() in _DYNAMIC_UIDS:
        raise errors.NotAuthorized(
            f"The system bus refuses uid {os.geteuid()}, as it does a service with DynamicUser=. "
            "Give the unit a User= that you make with `useradd --system --groups video NAME`."
        ) from None


def shortage(error: Exception) -> errors.Error:
    cause = getattr(error, "strerror", None) or error
    return errors.LimitExceeded(f"This process has run out of resources: {cause}. Close some files, or raise `ulimit`.")


@contextmanager
def reporting_shortages() -> Iterator[None]:
    """For code that opens, maps or starts something. Python raises `RuntimeError` when it can start no thread."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise shortage(error) from None


@contextmanager
def no_auto_start() -> Iterator[None]:
    """Within it, this thread's calls fail where they would have made the bus start the daemon."""
    token = _call_flags.set(_call_flags.get() | NO_AUTO_START)
    try:
        yield
    finally:
        _call_flags.reset(token)


def stop_prompting() -> None:
    """From now on, this thread's calls fail where polkit would ask for a password."""
    _call_flags.set(_call_flags.get() & ~ALLOW_INTERACTIVE_AUTHORIZATION)


@contextmanager
def acting_for(process: tuple[object, ...]) -> Iterator[None]:
    """For the bridge: within it, this thread's calls count as those of a `sharing.Process`."""
    token = _acting_for.set(process)
    try:
        yield
    finally:
        _acting_for.reset(token)


def chosen_bus() -> str:
    """Empty if the user has left the choice to us."""
    bus = os.environ.get("V4L2D_BUS", "")
    if bus not in ("", "session", "system"):
        raise errors.InvalidArgument(f"V4L2D_BUS cannot be {quoted(bus)}. Set it to session or system, or unset it.")
    return bus


@contextmanager
def one_connection() -> Iterator[None]:
    """Within it, the connection on which this thread has made a `look_up` serves its next request too."""
    kept: list[Connection] = []
    token = _kept.set(kept)
    try:
        yield
    finally:
        _kept.reset(token)
        while kept:
            kept.pop().close()


def connect(bus: str = "") -> Connection:
    """Use the session bus if the daemon runs there, else the system bus, unless `V4L2D_BUS` decides."""
    bus = bus or chosen_bus()
    if (kept := _kept.get()) and bus in ("", kept[-1].bus):
        return kept.pop()
    if bus:
        return Connection(bus)
    with suppress(errors.DaemonUnavailable), ExitStack() as unless_used:
        session = unless_used.enter_context(Connection("session"))
        if session.has_daemon():
            unless_used.pop_all()
            return session
    return _system_instead()


def look_up(question: Callable[[Connection], _T]) -> _T:
    """Ask on the bus that `connect` would choose. The question itself finds out if the daemon is on the session bus."""

    def ask(connection: Connection) -> _T:
        with ExitStack() as unless_kept:
            answer = question(unless_kept.enter_context(connection))
            if (kept := _kept.get()) is not None:
                kept.append(connection)
                unless_kept.pop_all()
            return answer

    if chosen_bus() or _kept.get():
        return ask(connect())
    try:
        with suppress(errors.DaemonUnavailable), no_auto_start():
            return ask(Connection("session"))
    except errors.NotAuthorized:  # A sandbox may refuse the call although no daemon is there.
        return ask(connect())
    return ask(_system_instead())


def _system_instead() -> Connection:
    try:
        return Connection("system")
    except errors.DaemonUnavailable:
        raise errors.DaemonUnavailable(
            "v4l2d is not running on the session bus, and there is no system bus. Start it with `v4l2d --session`."
        ) from None
