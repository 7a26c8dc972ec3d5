"""The error for each way in which a stream can end."""

from v4l2d import errors
from v4l2d.common import protocol
from v4l2d.common.protocol import Reason
from v4l2d.common.text import printable

LOST = "lost"  # End of file with no reason: the daemon died.
DAEMON_GONE = (Reason.SHUTDOWN, LOST)

_COMES_BACK = "Capture again when it is back, or use `reconnect`."
_ENDINGS: dict[str, tuple[type[errors.Error], str, str]] = {
    Reason.DISCONNECTED: (errors.Disconnected, "The camera was unplugged.", "With `reconnect`, a stream waits for it."),
    Reason.FORMAT_CHANGED: (errors.NotSupported, "The camera no longer gives the stream's format.", "Capture again."),
    Reason.SHUTDOWN: (errors.DaemonUnavailable, "v4l2d was stopped.", _COMES_BACK),
    LOST: (errors.DaemonUnavailable, "v4l2d went away.", _COMES_BACK),
}


def parse_end(message: bytes) -> tuple[str, str]:
    """The reason and the cause in an End message. The cause may be absent."""
    reason, cause, *_ = (*message[protocol.KIND.size :].split(b"\0"), b"")
    return reason.decode(errors="replace") or LOST, printable(cause.decode(errors="replace"))


def error_for(reason: str, cause: str = "") -> errors.Error | None:
    """None for an end that somebody asked for."""
    if reason in (Reason.COMPLETE, Reason.CLOSED):
        return None
    fallback = (errors.Failed, f"The stream ended: {reason}.", "`journalctl -u v4l2d` has the details.")
    kind, summary, way_out = _ENDINGS.get(reason, fallback)
    return kind(" ".join(filter(None, (summary, cause, way_out))))
