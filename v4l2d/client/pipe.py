"""Reading the `pipe` transport in whole frames, for `v4l2dctl capture`."""

import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress

from v4l2d import errors
from v4l2d.common import names, protocol
from v4l2d.common.protocol import Reason, State
from v4l2d.video import jpeg, pixels

from .channel import readable
from .grant import Grant
from .lifecycle import LOST, StreamLifecycle

_CHUNK = 1 << 20


class PipeReader(StreamLifecycle):
    """With `reconnect` it outlasts the daemon, and drops a frame that the daemon's end has cut short."""

    def __init__(self, grant: Grant) -> None:
        super().__init__(grant)
        self._unread = bytearray()
        self._frames = 0
        self._attach(grant)

    @property
    def knows_frames(self) -> bool:
        """Whether it can tell where a frame ends. If not, as with H.264, `read` gives the bytes as they come."""
        return bool(self.format.frame_size) or self.format.format in pixels.JPEG

    def close(self) -> None:
        self._pipe.close()
        self._grant.close()
        if self._reconnection:
            self._reconnection.cancel()

    def read(self, timeout: float) -> list[bytearray]:
        """Wait for data once, and return the frames that it completes. The stream has ended if `reason` is set."""
        source = (self._reconnection.socket if self._reconnection else self._pipe).fileno()
        bus = self._grant.connection.fileno()
        ready = dict(readable({source, bus} - {-1}, time.monotonic() + timeout))
        if bus in ready:
            self._hear(self._grant.connection.receive)
        if source not in ready:
            return []
        if self._reconnection:
            self._on_message(self._reconnection.socket.recv(protocol.LARGEST_MESSAGE))
        elif data := self._pipe.read(_CHUNK):
            self._unread += data
        else:
            self._unread.clear()
            self._on_end(self._ask_reason(), self._cause)
        self._raise_if_broken()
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
        if self.knows_frames:  # Search after the JPEG header, since a thumbnail in it has an end marker too.
            header = jpeg.read_header(self._unread, 0, len(self._unread))
            end = self._unread.find(jpeg.END, header.scan) if header else -1
            return end + 2 if end >= 0 else 0
        return len(self._unread)

    def _frames_had(self) -> int:
        return self._frames

    def _detach(self, stand_in: socket.socket) -> None:
        self._pipe.close()
        self._grant.close()

    def _attach(self, grant: Grant) -> None:
        """A pipe carries only frames, so its state and its end are heard on the bus."""
        self._grant, self.state = grant, State.RUNNING
        self._pipe = os.fdopen(grant.take_descriptor(), "rb", buffering=0)
        self._signalled_reason = self._cause = ""
        grant.connection.destination = grant.daemon
        rule = f"type='signal',sender='{grant.daemon}',path='{grant.path}',member='PropertiesChanged'"

        def subscribe() -> None:
            grant.connection.ask_bus("AddMatch", "s", rule)
            with suppress(errors.Disconnected):  # The stream has ended already.
                # The state may have changed before the match rule was in place.
                self.state = grant.connection.properties(grant.path, names.STREAM)["State"]

        self._hear(subscribe)

    def _hear(self, exchange: Callable[[], object]) -> bool:
        """Note the signals that come during an exchange on the bus. False if the daemon or the bus has gone."""
        connection, is_there = self._grant.connection, True
        try:
            exchange()
        except errors.DaemonUnavailable:
            connection.close()
            is_there = False
        while connection.signals:
            signal = connection.signals.popleft()
            if (signal.sender, signal.member) == (self._grant.daemon, "Ended"):
                self._signalled_reason = signal.values()[0]
            elif (signal.sender, signal.member) == (self._grant.daemon, "PropertiesChanged"):
                changed = signal.values()[1]
                self.state, self._cause = changed.get("State", self.state), changed.get("Error", self._cause)
        return is_there

    def _ask_reason(self) -> str:
        """The daemon signals `Ended` before it closes the pipe, so before it answers a ping."""
        if self.knows_frames and self._frames == self._request.options.get("frames"):
            return Reason.COMPLETE
        is_alive = self._hear(lambda: self._grant.connection.call(names.ROOT, names.PEER, "Ping"))
        return self._signalled_reason or (Reason.FAILED if is_alive else LOST)
