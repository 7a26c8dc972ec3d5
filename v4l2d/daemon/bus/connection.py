"""The daemon's connection to a bus, on the event loop."""

import asyncio
import errno
import logging
import socket
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from v4l2d import errors
from v4l2d.common import names
from v4l2d.common.dbus.link import Link
from v4l2d.common.dbus.messages import (
    CALL,
    DESTINATION,
    ERROR,
    NO_REPLY_EXPECTED,
    SENDER,
    SIGNAL,
    Message,
    RemoteError,
    find_field,
)
from v4l2d.daemon.tasks import Signal

log = logging.getLogger(__name__)

# With more than this unsent, calls are left unread until the bus has caught up.
_LARGEST_BACKLOG = 4 << 20
_LARGEST_HEADER = 4096
_MOST_READS_IN_A_TURN = 8
_BUS_IS_GONE = (errno.EPIPE, errno.ECONNRESET, errno.ENOTCONN)

# The sender; the bytes, and where the call begins and ends in them; and its serial if it awaits a reply, else 0.
# A call that is too large to look at ends where it begins.
CallHandler = Callable[[bytes, bytearray, int, int, int], None]


class ServiceConnection:
    def __init__(self, bus: str) -> None:
        self.on_call: CallHandler = lambda *_: None
        self.broadcasts: Signal[[Message]] = Signal()
        self.lost: Signal[[]] = Signal()
        self._link = Link(bus)
        self._socket = self._link.socket
        self._socket.setblocking(False)
        self._loop = asyncio.get_running_loop()
        self._unsent: deque[tuple[memoryview, Message]] = deque()
        self._backlog = 0
        self._flushed = asyncio.Event()
        self._heard = asyncio.Event()
        self._replies: dict[int, asyncio.Future[Message]] = {}
        self.is_open = True
        self._is_reading = False
        self._is_writing = False
        self.send(Message(CALL, names.BUS, names.BUS_PATH, names.BUS, "Hello"))

    def send(self, message: Message) -> None:
        """Queue a message. Its descriptors are closed once they have been passed."""
        if not self.is_open:
            message.close_descriptors()
            return
        data = memoryview(self._link.encode(message))
        self._unsent.append((data, message))
        self._backlog += len(data)
        if self._is_writing:
            self._watch_socket()
        else:
            self._write()

    async def exchange(self, call: Message) -> Message:
        """Send a call and wait for its reply. The caller closes the reply's descriptors."""
        self.send(call)
        if not self.is_open:
            raise _disconnected()
        self._replies[call.serial] = self._loop.create_future()
        try:
            return await self._replies[call.serial]
        finally:
            del self._replies[call.serial]

    async def call(
        self, target: tuple[str, str, str], member: str, signature: str = "", values: Sequence[Any] = ()
    ) -> list[Any]:
        """`target` is a service, a path and an interface. Raises `RemoteError`."""
        reply = await self.exchange(Message(CALL, *target, member).holding(signature, values))
        reply.close_descriptors()
        return reply.results()

    async def ask_bus(self, member: str, signature: str, *values: Any) -> list[Any]:
        return await self.call((names.BUS, names.BUS_PATH, names.BUS), member, signature, values)

    async def hear_from_bus(self) -> None:
        """Any message will do, since in a flood dbus-broker can take a minute to deliver the reply."""
        self._heard.clear()
        self.send(Message(CALL, names.BUS, names.BUS_PATH, names.BUS, "GetId"))
        await self._heard.wait()

    async def flush(self) -> None:
        await self._flushed.wait()

    def _write(self) -> None:
        try:
            while self._unsent:
                data, message = self._unsent[0]
                if message.descriptors:
                    sent = socket.send_fds(self._socket, [data], message.descriptors)
                    message.close_descriptors()
                else:
                    sent = self._socket.send(data)
                self._backlog -= sent
                if sent == len(data):
                    self._unsent.popleft()
                else:
                    self._unsent[0] = data[sent:], message
        except BlockingIOError:
            pass
        except OSError as error:
            if self._unsent[0][1].descriptors and error.errno not in _BUS_IS_GONE:
                self._fail_reply(error)
            else:
                self._lose()
        self._watch_socket()

    def _fail_reply(self, error: OSError) -> None:
        """Replace the next reply with an error, since sendmsg refused its descriptor: too many may be in flight."""
        data, reply = self._unsent.popleft()
        reply.close_descriptors()
        failure = errors.LimitExceeded(f"The stream cannot be passed to you: {error.strerror}. Try again later.")
        instead = Message(ERROR, reply.destination, error_name=failure.bus_name, reply_serial=reply.reply_serial)
        self._unsent.appendleft((memoryview(self._link.encode(instead.holding("s", [str(failure)]))), instead))
        self._backlog += len(self._unsent[0][0]) - len(data)

    def _watch_socket(self) -> None:
        reads = self.is_open and self._backlog <= _LARGEST_BACKLOG
        writes = self.is_open and bool(self._unsent)
        if reads != self._is_reading:
            self._loop.add_reader(self._socket, self._read) if reads else self._loop.remove_reader(self._socket)
        if writes != self._is_writing:
            self._loop.add_writer(self._socket, self._write) if writes else self._loop.remove_writer(self._socket)
        self._is_reading, self._is_writing = reads, writes
        self._flushed.clear() if writes else self._flushed.set()

    def _read(self) -> None:
        for _ in range(_MOST_READS_IN_A_TURN):
            try:
                has_more = self._link.fill()
                self._heard.set()
                for message in self._link.messages(self._intercept):
                    self._on_message(message)
            except BlockingIOError:
                break
            except Exception as error:  # A reply or a user switch may have been lost, so the daemon must not go on.
                if not isinstance(error, OSError):
                    log.exception("Reading from the bus failed")
                self._lose()
                return
            if not has_more:
                break

    def _intercept(self, data: bytearray, start: int, body: int, end: int, kind: int, flags: int, serial: int) -> bool:
        """Take calls, and drop signals addressed to the daemon. Anyone can send both, so neither is decoded."""
        if kind != CALL:
            return kind > ERROR and (kind != SIGNAL or find_field(data, start, body, DESTINATION) >= 0)
        if (at := find_field(data, start, body, SENDER) + 4) > 4:
            sender, awaited = bytes(data[at : data.index(0, at)]), 0 if flags & NO_REPLY_EXPECTED else serial
            try:
                self.on_call(sender, data, start, end if body - start <= _LARGEST_HEADER else start, awaited)
            except Exception:  # One caller must not cost the others their connection.
                log.exception("Queueing a call failed")
        return True

    def _on_message(self, message: Message) -> None:
        # The system bus lets only the callee reply.
        reply = self._replies.get(message.reply_serial) if message.kind != SIGNAL else None
        if reply and not reply.done():
            reply.set_result(message)
            return
        message.close_descriptors()
        if message.kind == SIGNAL:
            self.broadcasts.emit(message)

    def _lose(self) -> None:
        self.is_open = False
        self._watch_socket()
        for reply in self._replies.values():
            if not reply.done():
                reply.set_exception(_disconnected())
        self.lost.emit()


def _disconnected() -> RemoteError:
    return RemoteError(names.BUS_ERROR + "Disconnected", "The bus has gone away.")
