"""One socket of the `shared` or `dmabuf` transport. A stream that reconnects has several in turn."""

import mmap
import os
import select
import socket
import struct
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from v4l2d import errors
from v4l2d.common import protocol
from v4l2d.common.dbus.link import descriptors_in, receive_with_descriptors

from .connection import reporting_shortages
from .frames import Format, Frame, MappedBuffer, ReleasePage

_FRAME = protocol.KIND.pack(protocol.Kind.FRAME)
# `receive` runs with cold CPU caches, where each attribute look-up is a cache miss. So these are looked up once.
_FRAME_KIND, _LARGEST_MESSAGE = int(protocol.Kind.FRAME), protocol.LARGEST_MESSAGE
_unpack_frame = protocol.FRAME.unpack_from
_ROOM_FOR_DESCRIPTORS = socket.CMSG_SPACE(8 * 4)
_CLOEXEC = int(socket.MSG_CMSG_CLOEXEC)  # Combining enum flags would take longer than the system call.
_TRUNCATED = int(socket.MSG_CTRUNC)
DONT_WAIT = int(socket.MSG_DONTWAIT)
_SO_PEEK_OFF = 42
_LONGEST_POLL = 86_400.0  # poll(2) takes 32 bits of milliseconds.


class Counts(NamedTuple):
    given: int = 0
    dropped: int = 0


class Channel:
    def __init__(self, source: socket.socket, stream_format: Format, earlier: "Channel | None" = None) -> None:
        """The sequence numbers and the counts go on from those of `earlier`."""
        self.socket = source
        self.queue = 0
        self.received = 0
        self.reported = Counts()  # The daemon's last answer for this socket.
        self._format = stream_format
        self._receive = source.recvmsg
        self._buffers: dict[int, MappedBuffer] = {}
        self._page = ReleasePage()
        self._first = self._next = 0  # Sequence numbers as the daemon counts them.
        self._offset = 0
        self._resumes_at: int | None = earlier.next_sequence if earlier else None
        self._earlier: Counts = earlier.totals() if earlier else Counts()
        self.received_earlier: int = earlier.received_earlier + earlier.received if earlier else 0

    @property
    def next_sequence(self) -> int | None:
        return self._next + self._offset if self.received else self._resumes_at

    @property
    def holds_a_frame(self) -> bool:
        return self._page.word[0] < self._next

    @property
    def kept_by_holds(self) -> int:
        """How many frames the daemon cannot reuse: the oldest held one, and all that were read after it."""
        oldest = min(self._page.holds.copy(), default=None)
        return self.received - oldest[1] if oldest else 0

    @reporting_shortages()
    def read_hello(self) -> None:
        self.socket.setblocking(True)
        hello, descriptors = receive_with_descriptors(self.socket, protocol.LARGEST_MESSAGE)
        if not descriptors:
            raise _no_descriptor()
        try:
            self._page.word = memoryview(mmap.mmap(descriptors[0], protocol.RELEASE_PAGE_SIZE)).cast("Q")
        finally:
            os.close(descriptors[0])
        _, version, self.queue, *_ = protocol.HELLO.unpack_from(hello)
        if version != protocol.VERSION:
            raise errors.NotSupported(f"The daemon speaks stream protocol {version}. Upgrade the v4l2d package.")

    def release(self) -> bool:
        """Release all frames that have been read, but for the held ones. True if some are held."""
        page = self._page
        if page.holds:
            page.release_below(self._next)
            return True
        page.word[0] = self._next
        return False

    def release_before(self, sequence: int) -> None:
        self._page.release_below(max(sequence - self._offset, 0))

    def release_all_but_the_last(self) -> None:
        self._page.release_below(max(self._next - 1, self._page.word[0]))

    def receive(self, flags: int) -> Frame | bytes:
        """A frame, or the bytes of any other message. The bytes are empty at end of file."""
        try:
            message, extras, lost, _ = self._receive(_LARGEST_MESSAGE, _ROOM_FOR_DESCRIPTORS, flags | _CLOEXEC)
            kind, number, sequence, timestamp_ns, size, _ = _unpack_frame(message)
        except BlockingIOError:
            raise
        except OSError:
            return b""
        except struct.error:  # Too short for a frame.
            kind = None
        if kind != _FRAME_KIND:
            for descriptor in descriptors_in(extras):  # A later release may add messages with descriptors.
                os.close(descriptor)
            return message
        if extras or lost & _TRUNCATED:
            self._add_buffer(number, sequence, extras, is_whole=not lost & _TRUNCATED)
        frame = Frame()
        try:
            frame._buffer = self._buffers[number]
        except KeyError:
            if self.socket.fileno() < 0:  # Another thread has just closed it.
                return b""
            raise _no_descriptor() from None
        frame._message = message
        frame.format = self._format
        frame.sequence = sequence + self._offset
        frame.size = size
        frame.timestamp_ns = timestamp_ns
        self._next = sequence + 1
        frame._place = place = self.received
        self.received = place + 1
        return frame

    def _add_buffer(self, number: int, sequence: int, extras: list[tuple[int, int, bytes]], is_whole: bool) -> None:
        """If the kernel dropped a descriptor, forget the old buffer of that number too: it holds another frame."""
        buffer = MappedBuffer(descriptors_in(extras), self._page)
        self._buffers.pop(number, None)
        if is_whole and buffer.descriptors:
            self._buffers[number] = buffer
            if not self.received:
                self._first = sequence
                self._offset = 0 if self._resumes_at is None else self._resumes_at - sequence

    def wait(self, deadline: float | None) -> bool:
        """Whether `receive` has something to return by the deadline."""
        try:
            return bool(readable((self.socket,), deadline))
        except ValueError:  # Another thread has just closed the socket.
            return True

    def totals(self) -> Counts:
        """Including the earlier channels. Gaps in the sequence count as drops, since a dead daemon cannot be asked."""
        given = max(self.reported.given, self.received)
        dropped = max(self.reported.dropped, self._next - self._first - self.received)
        return Counts(self._earlier.given + given, self._earlier.dropped + dropped)

    def count_unread(self) -> None:
        """Add the frames that still wait in the socket to `reported`."""
        given = self.received
        with suppress(OSError):
            self.socket.setsockopt(socket.SOL_SOCKET, _SO_PEEK_OFF, 0)
            while message := self.socket.recv(protocol.LARGEST_MESSAGE, socket.MSG_PEEK | socket.MSG_DONTWAIT):
                given += message.startswith(_FRAME)
        self.reported = Counts(max(given, self.reported.given), self.reported.dropped)

    def shut_down(self) -> None:
        """This wakes a reader, and ends the stream for every process that has a copy of the socket."""
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.socket.close()
        self._buffers = {}
        self._page.unmap()


def readable(sources: Iterable[Any], deadline: float | None) -> list[tuple[int, int]]:
    """Wait until a source is readable, or until `time.monotonic` reaches the deadline. Returns what poll(2) does."""
    waiter = select.poll()
    for source in sources:
        waiter.register(source, select.POLLIN)
    return waiter.poll(None if deadline is None else min(max(deadline - time.monotonic(), 0), _LONGEST_POLL) * 1000)


def _no_descriptor() -> errors.Error:
    return errors.LimitExceeded("This process has no descriptor left for a frame. Raise `ulimit -n`.")
