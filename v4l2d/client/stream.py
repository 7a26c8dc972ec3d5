"""Reading the `shared` and `dmabuf` transports."""

import mmap
import os
import select
import socket
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Self

from v4l2d import errors
from v4l2d.common import names, protocol
from v4l2d.common.dbus.link import receive_with_descriptors
from v4l2d.common.protocol import Kind, Reason, State

from .connection import connect
from .frames import Buffer, Format, Frame

_ENDINGS: dict[str, tuple[type[errors.Error], str]] = {
    Reason.DISCONNECTED: (errors.Disconnected, "The camera was unplugged. With `reconnect`, a stream waits for it."),
    Reason.FORMAT_CHANGED: (errors.NotSupported, "The camera no longer gives the stream's format. Capture again."),
    Reason.SHUTDOWN: (errors.DaemonUnavailable, "v4l2d was stopped. Capture again when it is back."),
    "lost": (errors.DaemonUnavailable, "v4l2d went away. Capture again when it is back."),
}
_FRAME = int(Kind.FRAME)


class Stream:
    """Iterating gives frames until the stream ends. An end that nobody asked for raises its error."""

    def __init__(self, bus: str, descriptor: int, path: str, described: dict[str, Any]) -> None:
        self.path = path
        self.format = Format.from_bus(described)
        self.state: str = State.RUNNING
        self.reason: str | None = None  # Why it has ended.
        self._bus = bus
        self._socket = socket.socket(fileno=descriptor)
        self._socket.setblocking(True)
        self._buffers: dict[int, Buffer] = {}
        self._next_sequence = 0
        hello, [page] = receive_with_descriptors(self._socket, protocol.LARGEST_MESSAGE)
        try:
            self._released = memoryview(mmap.mmap(page, protocol.RELEASE_PAGE_SIZE)).cast("Q")
        finally:
            os.close(page)
        if (version := protocol.HELLO.unpack_from(hello)[1]) != protocol.VERSION:
            raise errors.NotSupported(f"The daemon speaks stream protocol {version}. Upgrade the v4l2d package.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Frame]:
        return iter(self.read, None)

    def fileno(self) -> int:
        """For an event loop: when it is readable, call `poll`."""
        return self._socket.fileno()

    def read(self, timeout: float | None = None, latest: bool = False) -> Frame | None:
        """Release the last frame and wait for the next; with `latest`, skip to the newest. None at the end."""
        deadline = None if timeout is None else time.monotonic() + timeout
        self._released[0] = self._next_sequence
        while self.reason is None:
            if deadline is not None:
                waiter = select.poll()
                waiter.register(self._socket, select.POLLIN)
                if not waiter.poll(max(deadline - time.monotonic(), 0) * 1000):
                    raise errors.Timeout(f"No frame came in {timeout:g} s; the stream is {self.state}.")
            if frame := self._receive(0):
                return self._drain(frame) if latest else frame
        self._raise_if_broken()
        return None

    def poll(self, latest: bool = False) -> Frame | None:
        """Like `read`, but None at once if no frame is waiting. The stream has ended if `reason` is set."""
        self._released[0] = self._next_sequence
        with suppress(BlockingIOError):
            while self.reason is None:
                if frame := self._receive(socket.MSG_DONTWAIT):
                    return self._drain(frame) if latest else frame
        self._raise_if_broken()
        return None

    def statistics(self) -> tuple[int, int]:
        """How many frames the daemon has given to this stream, and how many it has dropped."""
        with connect(self._bus) as connection:
            values = connection.properties(self.path, names.STREAM)
        return values["Frames"], values["Dropped"]

    def close(self) -> None:
        """Safe to repeat, and to call while another thread reads."""
        self.reason = self.reason or Reason.CLOSED
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()
        self._buffers = {}

    def _drain(self, frame: Frame) -> Frame:
        with suppress(BlockingIOError):
            while self.reason is None:
                frame = self._receive(socket.MSG_DONTWAIT) or frame
        self._released[0] = frame.sequence
        return frame

    def _receive(self, flags: int) -> Frame | None:
        try:
            message, descriptors = receive_with_descriptors(self._socket, protocol.LARGEST_MESSAGE, flags)
        except BlockingIOError:
            raise
        except OSError:
            message = b""
        kind = protocol.KIND.unpack_from(message)[0] if message else None
        if kind == _FRAME:
            number, buffers = protocol.FRAME.unpack_from(message)[1], self._buffers
            if descriptors:
                buffers[number] = Buffer(descriptors)
            if number in buffers:
                frame = Frame(message, buffers[number], self.format)
                self._next_sequence = frame.sequence + 1
                return frame
            if self.reason is None:
                raise errors.LimitExceeded("This process has no descriptor left for a frame. Raise `ulimit -n`.")
        elif kind == Kind.STATE:
            self.state = protocol.unpack_text(message)
        elif kind in (Kind.END, None):
            self.reason = self.reason or (protocol.unpack_text(message) if message else "lost")
        return None

    def _raise_if_broken(self) -> None:
        if self.reason not in (None, Reason.COMPLETE, Reason.CLOSED):
            fallback = (errors.Failed, f"The stream ended: {self.reason}. `journalctl -u v4l2d` has the details.")
            kind, text = _ENDINGS.get(self.reason or "", fallback)
            raise kind(text)
