"""The thread that asks the next daemon for a stream, in the format that the stream had."""

import time

from v4l2d import errors
from v4l2d.common import names, protocol
from v4l2d.common.protocol import Kind, State

from .connection import connect
from .frames import Format
from .grant import CaptureCall, Grant, is_same_rate
from .options import ABSENT_OR_BUSY
from .waiting import Background, retry_in_background

# The faults that the daemon waits out for a running stream.
_PASSING = (*ABSENT_OR_BUSY, errors.Blocked, errors.NoSignal, errors.NoBandwidth, errors.Timeout, errors.Failed)
_TIME_TO_STOP = 5.0  # The unit's TimeoutStopSec. After it, the old unique name may be a new daemon's on a new bus.


def start(request: CaptureCall, negotiated: Format, old_daemon: str) -> Background[Grant]:
    """Until the thread has its answer, its socket carries State messages, as the daemon's would."""
    stopped_by = time.monotonic() + _TIME_TO_STOP

    def attempt() -> Grant:
        with connect(request.bus) as connection:
            [owner] = connection.ask_bus("GetNameOwner", "s", names.SERVICE)
        if owner == old_daemon and time.monotonic() < stopped_by:
            raise errors.DaemonUnavailable("v4l2d is stopping.")
        return _capture_again(request, negotiated)

    return retry_in_background(attempt, _PASSING, request.bus, _state_message)


def _state_message(error: errors.Error) -> bytes:
    return protocol.pack_text(Kind.STATE, State.BLOCKED if isinstance(error, errors.Blocked) else State.WAITING)


def _capture_again(request: CaptureCall, had: Format) -> Grant:
    """Strides may differ from what the stream had, since each frame carries its own."""
    grant = Grant(request)
    # An exact size that is scaled from another client's mode comes in BT.601, not in the camera's own colours.
    # And a virtual camera has the colours of its producer, which may not be back yet.
    for change in ({"exact": None}, {"encoding": had.encoding or None, "range": had.range}):
        if _has_same_mode(had, grant.format) and not _has_same_colours(had, grant.format) and request.options["exact"]:
            with grant:
                grant = Grant(request._replace(options={**request.options, **change}))
    new = grant.format
    if _has_same_mode(had, new) and _has_same_colours(had, new):
        return grant
    grant.close()
    colours = "" if _has_same_colours(had, new) else f", in {new.encoding or 'RGB'} of {new.range} range"
    raise errors.NotSupported(f"It gives {new.format} {new.width}x{new.height} at {new.fps:g} fps{colours}.")


def _has_same_mode(had: Format, new: Format) -> bool:
    has_same_rate = not had.fps or is_same_rate(had.fps, new.fps)
    return has_same_rate and (had.format, had.width, had.height) == (new.format, new.width, new.height)


def _has_same_colours(had: Format, new: Format) -> bool:
    return (had.encoding, had.range) == (new.encoding, new.range)
