"""Taking a stream up again after the daemon has gone."""

import socket
import time
from contextlib import suppress

from v4l2d import errors
from v4l2d.common import names, protocol
from v4l2d.common.protocol import Kind, Reason, State

from .background import Background
from .connection import connect
from .endings import error_for
from .frames import Format
from .grant import Grant, Request, check_same_pictures
from .waiting import ABSENT_OR_BUSY, retry

# The faults that the daemon waits out for a running stream.
_PASSING = (*ABSENT_OR_BUSY, errors.Blocked, errors.NoSignal, errors.NoBandwidth, errors.Timeout, errors.Failed)
_TIME_TO_STOP = 5.0  # The unit's TimeoutStopSec. After it, the old unique name may be a new daemon's on a new bus.


def start(request: Request, negotiated: Format, old_daemon: str) -> Background[Grant]:
    """Its socket carries State messages in the meantime, as the daemon's would."""
    stopped_by = time.monotonic() + _TIME_TO_STOP

    def attempt() -> Grant:
        with connect(request.bus) as connection:
            [owner] = connection.ask_bus("GetNameOwner", "s", names.SERVICE)
        if owner == old_daemon and time.monotonic() < stopped_by:
            raise errors.DaemonUnavailable("v4l2d is stopping.")
        grant = Grant(request)
        try:
            check_same_pictures(negotiated, grant.format)
        except errors.Error:
            grant.close()
            raise
        return grant

    def job(reader: socket.socket) -> Grant:
        told = State.WAITING

        def tell(error: errors.Error) -> None:
            nonlocal told
            state = State.BLOCKED if isinstance(error, errors.Blocked) else State.WAITING
            if state != told:
                with suppress(OSError):
                    reader.send(protocol.pack_text(Kind.STATE, state), socket.MSG_NOSIGNAL)
                    told = state

        return retry(attempt, _PASSING, request.bus, cancel=reader, on_error=tell)

    return Background(job)


def ending_for(error: errors.Error) -> tuple[str, errors.Error | None]:
    """The reason and the error of a stream that the new daemon has refused for good."""
    if isinstance(error, errors.NotSupported | errors.InvalidArgument):
        return Reason.FORMAT_CHANGED, error_for(Reason.FORMAT_CHANGED, str(error))
    return Reason.FAILED, error
