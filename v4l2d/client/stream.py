"""Reading the `shared` and `dmabuf` transports."""

import os
import select
import socket
import time
from collections.abc import Iterator
from contextlib import suppress

from v4l2d import errors
from v4l2d.common import names, usual
from v4l2d.common.protocol import Reason, State

from .channel import DONT_WAIT, Channel, Counts
from .connection import Connection, shortage
from .frames import Frame
from .grant import Grant
from .lifecycle import StreamLifecycle

INTER_FRAME = ("H264", "HEVC")  # Each frame needs the one before it, so `latest` skips none.
_LONGEST_LATENCY = 0.25  # Seconds from the sensor to the socket. An older frame has waited in the queue.
LONGEST_STALL = 5.0  # How long a read with no timeout waits for another thread to release a held frame.
_pid = os.getpid()  # Cached, since getpid(2) at each read would double the system calls for a frame.


def _note_fork() -> None:
    global _pid
    _pid = os.getpid()


os.register_at_fork(after_in_child=_note_fork)


class Stream(StreamLifecycle):
    """Iterating gives frames until the stream ends. An end that nobody asked for raises its error."""

    def __init__(self, grant: Grant) -> None:
        super().__init__(grant)
        self.path = grant.path
        self._owner = os.getpid()
        self._channel = self._open(grant, None)
        # Each daemon gives a new socket, so event loops get a descriptor that stands for whichever is current.
        self._epoll = self._new_epoll() if self._request.options.get("reconnect") else None

    def __iter__(self) -> Iterator[Frame]:
        return iter(self.read, None)

    def fileno(self) -> int:
        """For an event loop: when it is readable, call `poll`. It stays the same until `close`."""
        return self._epoll.fileno() if self._epoll and not self._epoll.closed else self._channel.socket.fileno()

    def read(self, timeout: float | None = None, latest: bool = False) -> Frame | None:
        """Release the last frame and wait for the next; with `latest`, for the newest. None at the end."""
        self._owner = _pid  # A child that reads has taken the stream over.
        if latest:
            return self._read_latest(timeout)
        deadline = None if timeout is None else time.monotonic() + timeout
        must_poll = self._channel.release() or deadline is not None
        while self.reason is None:
            if must_poll and not self._wait(deadline):
                raise self._timeout(timeout)
            received = self._channel.receive(0)
            if isinstance(received, Frame):
                return received
            self._on_message(received)
        self._raise_if_broken()
        return None

    def poll(self, latest: bool = False) -> Frame | None:
        """Like `read`, but None at once if no frame is waiting. The stream has ended if `reason` is set."""
        self._channel.release()
        return self._take(latest and self.format.format not in INTER_FRAME)

    def statistics(self) -> tuple[int, int]:
        """How many frames the daemon has given to this stream, and how many it has dropped."""
        channel = self._channel
        if self.reason is None and not self._reconnection:
            try:
                # By its unique name, since the next daemon gives the same path to another stream.
                with Connection(self._request.bus, self._daemon) as connection:
                    values = connection.properties(self.path, names.STREAM)
                channel.reported = Counts(values["Frames"], values["Dropped"])
            except (errors.Disconnected, errors.DaemonUnavailable):  # It has ended, and the end is not read yet.
                channel.count_unread()
        given, dropped = channel.totals()
        return given, dropped

    def close(self) -> None:
        """Safe to repeat, and to call while another thread reads. A forked child closes only its own copy."""
        self.reason = self.reason or Reason.CLOSED
        channel, reconnection = self._channel, self._reconnection
        if self._owner == os.getpid():
            channel.shut_down()
            if reconnection:
                reconnection.cancel()
        if self._epoll:
            self._epoll.close()
        channel.close()

    def _new_epoll(self) -> select.epoll:
        try:
            epoll = select.epoll()
            epoll.register(self._channel.socket, select.EPOLLIN)
        except OSError as error:
            self._channel.close()
            raise shortage(error) from None
        return epoll

    def _wait(self, deadline: float | None) -> bool:
        """Whether there is something to receive in time."""
        if deadline is not None:
            return self._channel.wait(deadline)
        if self._is_stalled() and not self._channel.wait(time.monotonic() + LONGEST_STALL) and self._is_stalled():
            return False
        return self._channel.wait(None)

    def _is_stalled(self) -> bool:
        """Held frames fill the queue, so the daemon sends none until one is released."""
        return 0 < self._channel.queue <= self._channel.kept_by_holds

    def _read_latest(self, timeout: float | None) -> Frame | None:
        deadline = None if timeout is None else time.monotonic() + timeout
        for frame, is_final in self._search_latest(timeout):
            if is_final:
                break
            if not self._wait(deadline):
                if frame:
                    break
                raise self._timeout(timeout)
        return frame

    def _search_latest(self, timeout: float | None = None) -> Iterator[tuple[Frame | None, bool]]:
        """Gives the newest frame so far, and whether that is final. If not, wait until there is more to read."""
        if self.format.format in INTER_FRAME:
            while not (frame := self.poll()) and self.reason is None:
                yield None, False
            yield frame, True
        channel, period = self._channel, 1 / (self.format.fps or usual.FPS)
        full_at = channel.received + channel.queue - (channel.kept_by_holds or channel.holds_a_frame)
        frame = self.poll(latest=True)
        if frame:
            # While the queue was full, the daemon dropped the newer frames.
            oldest = period if channel.received >= full_at else max(2 * period, _LONGEST_LATENCY)
            is_stale = (time.monotonic_ns() - frame.timestamp_ns) / 1e9 > oldest
            can_wait = self.reason is None and self.state == State.RUNNING and (timeout is None or timeout > period)
            if not (is_stale and can_wait):
                yield frame, True
            if channel.queue == 1:  # Otherwise the stale frame is held, in case it turns out to be the last.
                channel.release()
                frame = None
        while self.reason is None and not (frame and self.state != State.RUNNING):
            yield frame, False
            if fresh := self._take(latest=True, raises=frame is None):
                yield fresh, True
        yield frame, True

    def _take(self, latest: bool, raises: bool = True) -> Frame | None:
        """The first or the last of the frames that are waiting."""
        frame = None
        with suppress(BlockingIOError):
            while self.reason is None:
                received = self._channel.receive(DONT_WAIT)
                if not isinstance(received, Frame):
                    self._on_message(received)
                elif latest:
                    frame = received
                else:
                    return received
        if frame:
            self._channel.release_all_but_the_last()
        elif raises:
            self._raise_if_broken()
        return frame

    def _frames_had(self) -> int:
        return self._channel.received_earlier + self._channel.received

    def _detach(self, stand_in: socket.socket) -> None:
        self._switch_to(Channel(stand_in, self.format, self._channel))

    def _attach(self, grant: Grant) -> None:
        self._switch_to(self._open(grant, self._channel))
        self.path, self.state = grant.path, State.RUNNING

    def _open(self, grant: Grant, earlier: Channel | None) -> Channel:
        with grant:
            channel = Channel(socket.socket(fileno=grant.take_descriptor()), self.format, earlier)
        try:
            channel.read_hello()
        except BaseException:
            channel.close()
            raise
        return channel

    def _switch_to(self, channel: Channel) -> None:
        earlier, self._channel = self._channel, channel
        if self._epoll:
            with suppress(OSError, ValueError):  # Another thread may be closing the stream.
                self._epoll.register(channel.socket, select.EPOLLIN)
                self._epoll.unregister(earlier.socket)
        earlier.close()
        if self.reason:  # A `close` on another thread may have closed only the earlier channel.
            self.close()

    def _timeout(self, timeout: float | None) -> errors.Error:
        if timeout is None or self._is_stalled():
            return errors.Timeout(
                f"No frame came in {LONGEST_STALL if timeout is None else timeout:g} s, because a held frame and "
                f"those after it fill the queue of {self._channel.queue}. Release it, or copy what you keep for long."
            )
        return errors.Timeout(f"No frame came in {timeout:g} s; the stream is {self.state}.")
