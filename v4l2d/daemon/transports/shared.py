"""The `shared` and `dmabuf` transports: buffers are passed once, and then only small frame messages."""

import asyncio
import fcntl
import os
import socket
import termios
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from v4l2d.common import protocol
from v4l2d.common.protocol import Kind, Reason, State
from v4l2d.daemon.negotiation.request import Request
from v4l2d.daemon.sources.frames import FIXED_SIZE, Buffer, SourceFrame, sealed_memory
from v4l2d.video.output import Output

from .sink import Sink

_SEND_BUFFER = 12 << 10  # Room for about 30 messages, as the kernel counts them.
_FIRST_CHECK = 0.02
_FRAME = int(Kind.FRAME)
_pack_frame = protocol.FRAME.pack


class SharedSink(Sink):
    def __init__(
        self, request: Request, output: Output, on_end: Callable[[Reason], None], on_given: Callable[[Buffer], None]
    ) -> None:
        super().__init__(request, on_end)
        self._on_given = on_given
        self._borrows = request.borrows_buffers
        self._is_finished = False
        self._socket, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._socket.setblocking(False)
        # A client that releases frames unread could otherwise pile up passed buffers in the socket.
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)
        self._descriptor = self._socket.fileno()
        self._held: deque[tuple[int, Buffer]] = deque()  # With their sequence numbers.
        self._mapped: dict[int, Buffer] = {}  # By their numbers.
        # The client releases frames by writing here, so a release wakes nobody. Whatever it writes
        # can only make its own frames reusable sooner or later.
        page, self._page = sealed_memory("v4l2d-release", protocol.RELEASE_PAGE_SIZE, FIXED_SIZE)
        self._released = memoryview(self._page).cast("Q")
        hello = (protocol.VERSION, request.queue, output.fourcc.encode(), output.width, output.height)
        try:
            socket.send_fds(self._socket, [protocol.HELLO.pack(Kind.HELLO, *hello)], [page])
        finally:
            os.close(page)
        self.client_descriptor = theirs.detach()
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._socket, self._on_readable)

    def collect(self) -> int:
        held, released = self._held, self._released[0]
        while held and held[0][0] < released:
            held.popleft()[1].release(self)
        return len(held)

    def take_mapped_buffers(self) -> list[Buffer]:
        mapped, self._mapped = self._mapped, {}
        return list(mapped.values())

    def tell(self, state: State) -> None:
        self._send_text(Kind.STATE, state)

    def finish(self, reason: Reason, cause: str) -> None:
        """Descriptors that lie unread in the socket stay in flight, and so the stream stays charged to its user."""
        has_unread = reason != Reason.SHUTDOWN and self._has_unread()
        self._send_text(Kind.END, reason, *filter(None, [cause]))
        self._loop.remove_reader(self._socket)
        self._is_finished = True
        self._socket.shutdown(socket.SHUT_RDWR)
        while self._held:
            self._held.pop()[1].release(self)
        self._released.release()
        self._page.close()
        if has_unread:
            self._settle_later(_FIRST_CHECK)
        else:
            self._close()

    def settle(self) -> None:
        if self._is_finished and not self.closed.done() and not self._has_unread():
            self._close()

    def _settle_later(self, delay: float) -> None:
        """No event says that the client has read the socket, so poll, less and less often. A new stream checks too."""
        self.settle()
        if not self.closed.done():
            self._loop.call_later(delay, self._settle_later, 2 * delay)

    def _has_unread(self) -> bool:
        return any(fcntl.ioctl(self._socket, termios.TIOCOUTQ, bytes(4)))

    def _close(self) -> None:
        self._socket.close()
        self.closed.set_result(None)

    def _transmit(self, frame: SourceFrame, sequence: int) -> bool:
        buffer, placement = frame.buffer, frame.placement
        number = buffer.number
        message = _pack_frame(_FRAME, number, sequence, frame.timestamp_ns, placement.size, placement.count)
        try:
            if self._mapped.get(number) is buffer:
                os.write(self._descriptor, message + placement.packed)
            else:
                socket.send_fds(self._socket, [message, placement.packed], buffer.descriptors)
                self._mapped[number] = buffer
                if not self._borrows:
                    self._on_given(buffer)
        except OSError:  # Full, or closed, which the event loop is about to notice.
            return False
        buffer.acquire(self)
        self._held.append((sequence, buffer))
        return True

    def _send_text(self, kind: Kind, *texts: str) -> None:
        with suppress(OSError):
            self._socket.send(protocol.pack_text(kind, *texts))

    def _on_readable(self) -> None:
        """The client never sends, so the socket is readable only when it has closed or misbehaves."""
        self._loop.remove_reader(self._socket)
        has_sent_data = False
        with suppress(OSError):
            # Unread messages would turn our close into a reset, and the client would miss the reason.
            self._socket.shutdown(socket.SHUT_RD)
            while self._socket.recv(1):
                has_sent_data = True
        self._ask_to_end(Reason.PROTOCOL_ERROR if has_sent_data else Reason.CLOSED)
