"""A stream's states, its end and its reconnection, which are the same for every transport."""

import socket
from abc import abstractmethod
from typing import TYPE_CHECKING

from v4l2d import errors
from v4l2d.common import protocol
from v4l2d.common.protocol import Kind, Reason, State
from v4l2d.common.text import printable

from .connection import Closable
from .grant import Grant

if TYPE_CHECKING:
    from .waiting import Background

LOST = "lost"  # End of file with no reason: the daemon died.
_COMES_BACK = "Capture again when it is back, or use `reconnect`."
_ENDINGS: dict[str, tuple[type[errors.Error], str, str]] = {
    Reason.DISCONNECTED: (
        errors.Disconnected,
        "The camera was unplugged or removed.",
        "With `reconnect`, a stream waits for it.",
    ),
    Reason.FORMAT_CHANGED: (errors.NotSupported, "The camera no longer gives the stream's format.", "Capture again."),
    Reason.DENIED: (errors.NotAuthorized, "A new rule denies this program the camera.", "See `v4l2dctl rules`."),
    Reason.SHUTDOWN: (errors.DaemonUnavailable, "v4l2d was stopped.", _COMES_BACK),
    LOST: (errors.DaemonUnavailable, "v4l2d went away.", _COMES_BACK),
}


class StreamLifecycle(Closable):
    """When the daemon goes, a thread asks the next one for the stream, and its socket stands in for the daemon's.

    That socket carries State messages, and reaches end of file when the thread has its answer.
    """

    def __init__(self, grant: Grant) -> None:
        self.format = grant.format
        self.state: str = State.RUNNING
        self.reason: str | None = None  # Why it has ended.
        self._request = grant.request
        self._daemon = grant.daemon
        self._error: errors.Error | None = None
        self._reconnection: Background[Grant] | None = None

    @abstractmethod
    def _frames_had(self) -> int:
        """How many frames the stream has received, from all daemons together."""

    @abstractmethod
    def _detach(self, stand_in: socket.socket) -> None:
        """Read `stand_in` from now on, and pass its messages to `_on_message`."""

    @abstractmethod
    def _attach(self, grant: Grant) -> None:
        """Read the new daemon's stream from now on, and set `state`."""

    def _on_message(self, message: bytes) -> None:
        """Any message but a frame. It is empty at end of file."""
        kind = protocol.KIND.unpack_from(message)[0] if message else Kind.END
        if kind == Kind.STATE:
            self.state = protocol.unpack_text(message)
        elif kind == Kind.END and self.reason is None:
            reason, cause, *_ = (*message[protocol.KIND.size :].decode(errors="replace").split("\0"), "")
            self._on_end(reason or LOST, printable(cause))

    def _on_end(self, reason: str, cause: str) -> None:
        try:
            if self._reconnection:
                self._finish_reconnecting(self._reconnection)
            elif reason in (Reason.SHUTDOWN, LOST) and self._request.options.get("reconnect"):
                self._start_reconnecting()
            else:
                self._end(reason, _error_for(reason, cause))
        except (errors.NotSupported, errors.InvalidArgument) as refusal:
            self._end(Reason.FORMAT_CHANGED, _error_for(Reason.FORMAT_CHANGED, str(refusal)))
        except errors.Error as error:
            self._end(Reason.FAILED, error)
        except Exception as error:
            self._end(Reason.FAILED, errors.Failed(f"Reconnecting failed: {error!r}. Capture again."))

    def _start_reconnecting(self) -> None:
        from . import reconnect  # Most programs never get here, and start faster without it.

        request = self._request.resumed(self.format, self._frames_had())
        if request.options["frames"] == 0:
            self._end(Reason.COMPLETE)
            return
        self.state = State.WAITING
        self._reconnection = reconnect.start(request, self.format, self._daemon)
        self._detach(self._reconnection.socket)

    def _finish_reconnecting(self, reconnection: "Background[Grant]") -> None:
        if grant := reconnection.result():
            self._attach(grant)
            self._daemon, self._reconnection = grant.daemon, None
            reconnection.cancel()  # Only its socket is left to close.
        else:
            self._end(Reason.CLOSED)

    def _end(self, reason: str, error: errors.Error | None = None) -> None:
        if self.reason is None:
            self.reason, self._error = reason, error

    def _raise_if_broken(self) -> None:
        if self._error:
            raise type(self._error)(*self._error.args)


def _error_for(reason: str, cause: str = "") -> errors.Error | None:
    """None for an end that somebody asked for."""
    if reason in (Reason.COMPLETE, Reason.CLOSED):
        return None
    fallback = (errors.Failed, f"The stream ended: {reason}.", "`journalctl -u v4l2d` has the details.")
    kind, summary, way_out = _ENDINGS.get(reason, fallback)
    return kind(" ".join(filter(None, (summary, cause, way_out))))
