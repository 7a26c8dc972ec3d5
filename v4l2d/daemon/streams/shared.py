"""The `shared` and `dmabuf` transports: buffers are passed once, and then only small notices."""

import asyncio
import os
import socket
import sys
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress

from v4l2d.common import protocol
from v4l2d.common.protocol import Kind, Reason, State

from .fanout import Sink
from .memory import FIXED_SIZE, Buffer, Frame, sealed_memory
from .output import Output
from .request import Request

_SEND_BUFFER = 12 << 10  # Room for about 30 messages, as the kernel counts them.
_NOTHING_RELEASED = memoryview(bytes(protocol.RELEASE_PAGE_SIZE)).cast("Q")


class SharedSink(Sink):
    shares_memory = True

    def __init__(self, request: Request, output: Output, on_end: Callable[[Reason], None]) -> None:
        super().__init__(request, on_end)
        self._socket, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._socket.setblocking(False)
        # A client that releases frames unread could otherwise pile up passed buffers in the socket.
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)
        self._send = self._socket.send
        self._held: deque[Frame] = deque()
        self._serials: dict[int, int] = {}  # Of the buffers that the client has, by their numbers.
        # The client releases frames by writing here, so a release wakes nobody. Whatever it writes
        # can only make its own frames reusable sooner or later.
        page, memory = sealed_memory("v4l2d-release", protocol.RELEASE_PAGE_SIZE, FIXED_SIZE)
        self.released = memoryview(memory).cast("Q")
        hello = (protocol.VERSION, request.queue, output.fourcc.encode(), output.width, output.height)
        try:
            socket.send_fds(self._socket, [protocol.HELLO.pack(Kind.HELLO, *hello)], [page])
        finally:
            os.close(page)
        self.client_descriptor = theirs.detach()
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._socket, self._client_stirred)

    def offer(self, frame: Frame) -> None:
        if self.sent == self._limit:
            return
        held, released = self._held, self.released[0]
        while held and held[0].sequence < released:
            held.popleft()
        if len(held) >= self._queue:
            self.dropped += 1
            return
        buffer = frame.buffer
        try:
            if self._serials.get(buffer.number) == buffer.serial:
                self._send(frame.notice)
            else:
                socket.send_fds(self._socket, [frame.notice], buffer.descriptors)
                self._serials[buffer.number] = buffer.serial
        except OSError:  # Full, or closed, which the event loop is about to notice.
            self.dropped += 1
            return
        held.append(frame)
        self.sent += 1
        if self.sent == self._limit:
            self._ask_to_end(Reason.COMPLETE)

    @property
    def frames_left(self) -> int:
        return self._limit - self.sent if self._limit > 0 else sys.maxsize

    def sole_frame(self, ring: Iterable[Buffer]) -> Frame | None:
        """The one frame that the client holds, if it holds no other and has all these buffers."""
        has_all = all(self._serials.get(buffer.number) == buffer.serial for buffer in ring)
        return self._held[0] if has_all and len(self._held) == 1 and self.frames_left else None

    def duplicate_socket(self) -> socket.socket:
        return self._socket.dup()

    def tell(self, state: State) -> None:
        self._send_text(Kind.STATE, state)

    def finish(self, reason: Reason) -> None:
        self._send_text(Kind.END, reason)
        self._loop.remove_reader(self._socket)
        with suppress(OSError):  # A duplicate may still be open.
            self._socket.shutdown(socket.SHUT_WR)
        self._socket.close()
        self._held.clear()
        self.released = _NOTHING_RELEASED  # Unmaps the page, once no other thread is reading it.
        self.closed.set_result(None)

    def _send_text(self, kind: Kind, text: str) -> None:
        with suppress(OSError):
            self._send(protocol.pack_text(kind, text))

    def _client_stirred(self) -> None:
        """The client never sends, so the socket is readable only when it has closed or misbehaves."""
        self._loop.remove_reader(self._socket)
        rubbish = False
        with suppress(OSError):
            # Unread messages would turn our close into a reset, and the client would miss the reason.
            self._socket.shutdown(socket.SHUT_RD)
            while self._socket.recv(1):
                rubbish = True
        self._ask_to_end(Reason.PROTOCOL_ERROR if rubbish else Reason.CLOSED)
