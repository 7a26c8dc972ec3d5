"""The daemon's end of one producer's socket.

Its own thread does all that a producer can make slow: reading, copying and closing. Nothing waits for that thread
without a deadline, and no other thread ever blocks on the socket.
"""

import fcntl
import itertools
import logging
import mmap
import socket
import struct
import termios
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Protocol

from v4l2d import errors
from v4l2d.common.source import wire
from v4l2d.common.source.wire import PacketHeader, PacketKind, ProtocolError
from v4l2d.daemon.sources.frames import address_of
from v4l2d.video.layout import Layout

from . import messages
from .memory import ProducerBuffer, copy_planes
from .messages import Fields, ProducerHello, ProducerLimits, SentFormat

log = logging.getLogger(__name__)

_READ_SLICE = struct.pack("@ll", 0, 100_000)  # How long a read of pixels goes on before it asks if they are wanted.
_MESSAGES_A_SECOND, _MESSAGES_AT_ONCE = 200, 400
_BYTES_OF_A_MESSAGE = 1024  # A longer one counts as several.
_FRAMES_AT_ONCE = 3
_DISCARDED_AT_ONCE = 256 << 10
_SEND_BUFFER = 32 << 10  # Room for about 80 packets, as the kernel counts them.
_FIRST_CHECK, _LONGEST_CHECK = 0.02, 5.0
_SO_PASSRIGHTS = 83
_DONT_WAIT, _WAIT_FOR_ALL = int(socket.MSG_DONTWAIT), int(socket.MSG_WAITALL)


class TokenBucket:
    def __init__(self, rate: float, burst: int) -> None:
        self._period, self._credit = 1 / rate, burst / rate
        self._paid_until = 0.0

    def delay(self, count: int = 1) -> float:
        """Take tokens. Returns the seconds to wait for them, if that is positive."""
        now = time.monotonic()
        self._paid_until = max(self._paid_until, now - self._credit) + count * self._period
        return self._paid_until - now


class IncomingFrame:
    """A frame that is still in the producer's memory, or in the socket. It lasts for the call that brings it."""

    def __init__(
        self, header: PacketHeader, sent: SentFormat, channel: wire.Channel, buffer: ProducerBuffer | None
    ) -> None:
        self.sequence, self.timestamp_ns = header.sequence, header.timestamp_ns
        self.sent = sent
        self._channel, self._buffer, self._unread = channel, buffer, header.length

    def copy_to(self, memory: mmap.mmap, layout: Layout, is_wanted: Callable[[], bool]) -> bool:
        """`layout` is of the frame's format and size. False if the frame must not be shown."""
        # A producer that has given up waiting for the release hangs up, and may then put anything into that memory.
        return self._copy(memory, layout, is_wanted) and not self._channel.has_hung_up()

    def _copy(self, memory: mmap.mmap, layout: Layout, is_wanted: Callable[[], bool]) -> bool:
        if self._buffer:
            self._buffer.copy_to(memory, layout)
            return True
        if layout.planes == self.sent.planes:
            return self._read_into(memory, is_wanted)
        with mmap.mmap(-1, self._unread, mmap.MAP_PRIVATE) as padded:
            if is_whole := self._read_into(padded, is_wanted):
                copy_planes([address_of(padded)], self.sent.planes, memory, layout)
        return is_whole

    def discard_rest(self) -> None:
        while self._unread:
            self._channel.wait()
            if not (count := len(self._channel.socket.recv(min(self._unread, _DISCARDED_AT_ONCE)))):
                raise EOFError
            self._unread -= count

    def _read_into(self, memory: mmap.mmap, is_wanted: Callable[[], bool]) -> bool:
        size, receive = self._unread, self._channel.socket.recv_into
        while self._unread and is_wanted():
            try:
                count = receive(memoryview(memory)[size - self._unread : size], 0, _WAIT_FOR_ALL)
            except BlockingIOError:
                continue
            if not count:
                break  # `discard_rest` raises.
            self._unread -= count
        return not self._unread


LinkNews = ProducerHello | SentFormat | errors.Error


class LinkListener(Protocol):
    """The first two are called on the link's thread. An `errors.Error` from them ends the link, with that reason."""

    def on_news(self, link: "ProducerLink", news: LinkNews) -> None: ...

    def on_frame(self, link: "ProducerLink", frame: IncomingFrame) -> None: ...

    def on_closed(self, link: "ProducerLink", error: errors.Error) -> None:
        """Once, on the thread that closes it, since its own may be stuck. It must not block."""


class ProducerLink:
    """Its owner runs `serve` on a thread. Any thread may call the other methods, which never block."""

    def __init__(self, connected: socket.socket, limits: ProducerLimits, listener: LinkListener) -> None:
        self.sent: SentFormat | None = None
        self.error: errors.Error | None = None  # Why it has ended.
        self._channel = wire.Channel(connected, limits.largest_json, limits.takes_descriptors)
        connected.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, _READ_SLICE)
        connected.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)
        if not limits.takes_descriptors:
            with suppress(OSError):  # From Linux 6.16 on, they cannot even be sent.
                connected.setsockopt(socket.SOL_SOCKET, _SO_PASSRIGHTS, 0)
        self._limits, self._listener = limits, listener
        self._lock = threading.RLock()  # For sending, `error` and `_requests`.
        self._ended = threading.Event()
        self._ids = itertools.count(1)
        self._requests: dict[int, tuple[str, Future[Fields]]] = {}
        self._buffers: dict[int, ProducerBuffer] = {}
        self._has_passed_descriptors = False
        self._messages = TokenBucket(_MESSAGES_A_SECOND, _MESSAGES_AT_ONCE)
        self._frames = TokenBucket(limits.fastest, _FRAMES_AT_ONCE)

    @property
    def is_open(self) -> bool:
        """False as soon as the producer has hung up, also if the thread has yet to notice."""
        with self._lock:
            return not self.error and not self._channel.has_hung_up()

    def tell(self, kind: str, **fields: object) -> None:
        """A request whose answer does not matter."""
        self._send(wire.pack_json({"type": kind, "id": next(self._ids), **fields}))

    def request(self, kind: str, **fields: object) -> Future[Fields]:
        """The future fails with the producer's error, or when the link ends."""
        answer: Future[Fields] = Future()
        with self._lock:
            if self.error:
                answer.set_exception(self.error)
            else:
                self._requests[number := next(self._ids)] = kind, answer
                self._send(wire.pack_json({"type": kind, "id": number, **fields}))
        return answer

    def close(self, error: errors.Error, says_why: bool = True) -> None:
        with self._lock:
            if self.error:
                return
            self.error, requests, self._requests = error, self._requests, {}
            with suppress(OSError):
                if says_why:
                    goodbye = wire.pack_json({"type": "goodbye", **wire.error_fields(error)})
                    self._channel.send_some(goodbye, flags=_DONT_WAIT)
            with suppress(OSError):
                self._channel.socket.shutdown(socket.SHUT_RDWR)
        self._ended.set()
        for _, answer in requests.values():
            answer.set_exception(error)
        self._listener.on_closed(self, error)

    def serve(self) -> None:
        try:
            self._greet()
            while not self.error:
                self._take_packet()
        except (EOFError, ConnectionError):
            self.close(errors.Failed("The producer has hung up."), says_why=False)
        except errors.Error as error:
            self.close(type(error)(*error.args))  # The traceback would keep frames mapped.
        except RecursionError:
            self.close(ProtocolError("A message is nested too deeply."))
        except (OSError, MemoryError) as error:
            self.close(errors.Failed(f"The daemon cannot take the producer's frames: {error}."))
        except Exception:
            log.exception("Serving a producer failed")
            self.close(errors.Failed("The daemon failed unexpectedly. Its log has more."))
        finally:
            self._drop_buffers()
            self._await_descriptors_taken()
            self._channel.socket.close()

    def _await_descriptors_taken(self) -> None:
        """Descriptors in flight count against the daemon's RLIMIT_NOFILE, so the link keeps its user's slot."""
        delay = _FIRST_CHECK
        while self._has_passed_descriptors and any(fcntl.ioctl(self._channel.socket, termios.TIOCOUTQ, bytes(4))):
            time.sleep(delay)  # No event says that the producer has read or closed its socket.
            delay = min(2 * delay, _LONGEST_CHECK)

    def _send(self, data: bytes, descriptors: Sequence[int] = ()) -> None:
        with self._lock:
            if self.error:
                return
            try:
                is_sent = self._channel.send_some(data, descriptors, _DONT_WAIT) == len(data)
            except ConnectionError:  # The thread finds that out, once it has read what came before.
                return
            except OSError:
                is_sent = False
            if not is_sent:
                self.close(errors.Timeout("The producer does not read its socket."), says_why=False)

    def _greet(self) -> None:
        packet = self._channel.receive()
        packet.close_descriptors()
        hello = messages.read_hello({"type": "", **packet.fields}, self._limits)
        self.sent = hello.frames
        self._send(wire.pack_json({"type": "hello", "version": wire.VERSION}))
        self._listener.on_news(self, hello)

    def _take_packet(self) -> None:
        packet = self._channel.receive()
        try:
            if packet.header.kind == PacketKind.FRAME:
                self._take_frame(packet.header)
            elif packet.header.kind == PacketKind.JSON:
                self._pause(self._messages.delay(1 + packet.header.length // _BYTES_OF_A_MESSAGE))
                self._take_message(packet.fields, packet.descriptors)
            else:
                raise ProtocolError("Only the daemon releases frames.")
        finally:
            packet.close_descriptors()

    def _pause(self, seconds: float) -> None:
        if seconds > 0:
            self._ended.wait(seconds)

    def _take_message(self, fields: Fields, descriptors: list[int]) -> None:
        """A type from a later version is ignored."""
        match fields["type"]:
            case "format":
                self._drop_buffers()
                self.sent = messages.read_format(fields, self._limits)
                self._listener.on_news(self, self.sent)
            case "buffer":
                planes = messages.read_planes(fields, self._format(), len(descriptors))
                self._add_buffer(fields, ProducerBuffer(planes)).map(descriptors)
            case "allocate":
                sent = self._format()
                descriptors.append(self._add_buffer(fields, ProducerBuffer(sent.planes)).allocate(sent.size))
                self._has_passed_descriptors = True
                self._send(wire.pack_json({"type": "allocated", "buffer": fields["buffer"]}), descriptors[-1:])
            case "reply":
                self._take_reply(fields)
            case "failed":
                self._listener.on_news(self, messages.read_error(fields))

    def _take_reply(self, fields: Fields) -> None:
        number = messages.integer(fields, "id", 0, 2**63)
        refusal = messages.read_error(fields) if "error" in fields else None
        with self._lock:
            kind, answer = self._requests.pop(number, ("", None))
        if kind == "stop":
            self.sent = None
            self._drop_buffers()
        if answer and refusal:
            answer.set_exception(refusal)
        elif answer:
            answer.set_result(fields)

    def _take_frame(self, header: PacketHeader) -> None:
        sent, buffer = self._format(), self._buffers.get(header.buffer)
        if not buffer and header.buffer != wire.INLINE:
            raise ProtocolError(f"There is no buffer {header.buffer}.")
        if header.length != (expected := 0 if buffer else sent.size):
            raise ProtocolError(f"A frame has {header.length} bytes after its header, and needs {expected}.")
        self._pause(self._frames.delay())
        frame = IncomingFrame(header, sent, self._channel, buffer)
        self._listener.on_frame(self, frame)
        frame.discard_rest()
        self._send(wire.HEADER.pack(PacketKind.RELEASE, 0, header.buffer, 0, header.sequence, 0))

    def _format(self) -> SentFormat:
        if self.sent is None:
            raise ProtocolError('"format" must come before buffers and frames.')
        return self.sent

    def _add_buffer(self, fields: Fields, buffer: ProducerBuffer) -> ProducerBuffer:
        number = messages.integer(fields, "buffer", 0, self._limits.most_buffers - 1)
        if number in self._buffers:
            raise ProtocolError(f"There is a buffer {number} already.")
        self._buffers[number] = buffer
        return buffer

    def _drop_buffers(self) -> None:
        while self._buffers:
            self._buffers.popitem()[1].close()
