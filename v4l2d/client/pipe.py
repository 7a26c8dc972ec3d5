"""Reading the `pipe` transport in whole frames, for `v4l2dctl capture`."""

import os
import select
from contextlib import suppress
from typing import TYPE_CHECKING

from v4l2d import errors
from v4l2d.common import names, protocol
from v4l2d.common.protocol import Reason, State
from v4l2d.video import pixels

from .endings import DAEMON_GONE, LOST, error_for
from .grant import Grant

if TYPE_CHECKING:
    from .background import Background

_CHUNK = 1 << 20


class PipeReader:
    """With `reconnect` it outlasts the daemon, and drops a frame that the daemon's end has cut short."""

    def __init__(self, grant: Grant) -> None:
        self.format = grant.format
        self.state: str = State.RUNNING
        self.reason: str | None = None
        self._request = grant.request
        self._grant = grant
        self._pipe = os.fdopen(grant.take_descriptor(), "rb", buffering=0)
        self._reconnection: Background[Grant] | None = None
        self._unread = bytearray()
        self._frames = 0

    @property
    def knows_frames(self) -> bool:
        """If not, as with H.264, `read` gives the bytes as they come."""
        return bool(self.format.frame_size) or self.format.format in pixels.JPEG

    def close(self) -> None:
        self._pipe.close()
        self._grant.close()
        if self._reconnection:
            self._reconnection.cancel()

    def read(self, timeout: float) -> list[bytearray]:
        """Wait for data once, and return the frames that it completes. The stream has ended if `reason` is set."""
        waiter = select.poll()
        waiter.register(self._reconnection.socket if self._reconnection else self._pipe, select.POLLIN)
        if not waiter.poll(timeout * 1000):
            return []
        if self._reconnection:
            self._follow(self._reconnection)
        elif data := self._pipe.read(_CHUNK):
            self._unread += data
        else:
            self._on_end(self._ask_reason())
        frames = []
        while size := self._first_frame_size():
            frames.append(self._unread[:size])
            del self._unread[:size]
        self._frames += len(frames)
        return frames

    def _first_frame_size(self) -> int:
        """0 until a whole frame is there."""
        if size := self.format.frame_size:
            return size if len(self._unread) >= size else 0
        if self.knows_frames:
            end = self._unread.find(b"\xff\xd9")
            return end + 2 if end >= 0 else 0
        return len(self._unread)

    def _ask_reason(self) -> str:
        """A pipe carries no reason. The daemon signals `Ended` before it closes the pipe, so before it answers this."""
        connection, reason = self._grant.connection, LOST
        connection.destination = self._grant.daemon
        with suppress(errors.DaemonUnavailable):
            connection.call(names.ROOT, names.PEER, "Ping")
            reason = Reason.FAILED
        ends = (each for each in connection.signals if (each.member, each.sender) == ("Ended", self._grant.daemon))
        return next((str(signal.values()[0]) for signal in ends), reason)

    def _on_end(self, reason: str) -> None:
        self._unread.clear()
        self.close()
        request = self._request.resumed(self.format, self._frames)
        if self.knows_frames and request.options["frames"] == 0:
            self.reason = Reason.COMPLETE
        elif reason in DAEMON_GONE and request.options.get("reconnect"):
            from . import reconnect

            self.state = State.WAITING
            self._reconnection = reconnect.start(request, self.format, self._grant.daemon)
        else:
            self.reason = reason
            if error := error_for(reason):
                raise error

    def _follow(self, reconnection: "Background[Grant]") -> None:
        from . import reconnect

        if message := reconnection.socket.recv(protocol.LARGEST_MESSAGE):
            self.state = protocol.unpack_text(message)
            return
        try:
            grant = reconnection.result()
        except errors.Error as refusal:
            self.reason, error = reconnect.ending_for(refusal)
            raise error or refusal from None
        assert grant
        reconnection.cancel()
        self._grant, self._reconnection, self.state = grant, None, State.RUNNING
        self._pipe = os.fdopen(grant.take_descriptor(), "rb", buffering=0)
