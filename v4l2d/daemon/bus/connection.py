"""The daemon's connection to a bus, on the event loop."""

import asyncio
import socket
from collections import deque
from collections.abc import Sequence
from typing import Any

from v4l2d.common import names
from v4l2d.common.dbus.link import Link
from v4l2d.common.dbus.messages import CALL, SIGNAL, Message, RemoteError
from v4l2d.daemon.tasks import Signal

# With more than this unsent, calls are left unread until the bus has caught up.
_LARGEST_BACKLOG = 4 << 20


class Connection:
    def __init__(self, bus: str) -> None:
        self.calls: Signal[[Message]] = Signal()
        self.broadcasts: Signal[[Message]] = Signal()
        self.lost: Signal[[]] = Signal()
        self._link = Link(bus)
        self._socket = self._link.socket
        self._socket.setblocking(False)
        self._loop = asyncio.get_running_loop()
        self._unsent: deque[tuple[memoryview, Message]] = deque()
        self._backlog = 0
        self._flushed = asyncio.Event()
        self._replies: dict[int, asyncio.Future[Message]] = {}
        self._is_open = True
        self._is_reading = False
        self._is_writing = False
        self.send(Message(CALL, names.BUS, names.BUS_PATH, names.BUS, "Hello"))

    def send(self, message: Message) -> None:
        """Queue a message. Its descriptors are closed once they have been passed."""
        if not self._is_open:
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
        if not self._is_open:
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
        except OSError:
            self._lose()
        self._watch_socket()

    def _watch_socket(self) -> None:
        reads = self._is_open and self._backlog <= _LARGEST_BACKLOG
        writes = self._is_open and bool(self._unsent)
        if reads != self._is_reading:
            self._loop.add_reader(self._socket, self._read) if reads else self._loop.remove_reader(self._socket)
        if writes != self._is_writing:
            self._loop.add_writer(self._socket, self._write) if writes else self._loop.remove_writer(self._socket)
        self._is_reading, self._is_writing = reads, writes
        self._flushed.clear() if writes else self._flushed.set()

    def _read(self) -> None:
        try:
            self._link.fill()
        except BlockingIOError:
            return
        except OSError:
            self._lose()
            return
        for message in self._link.messages():
            # The system bus lets only the callee reply.
            reply = self._replies.get(message.reply_serial) if message.kind not in (CALL, SIGNAL) else None
            if reply and not reply.done():
                reply.set_result(message)
                continue
            message.close_descriptors()
            if message.kind == CALL:
                self.calls.emit(message)
            elif message.kind == SIGNAL and not message.destination:  # Anyone can address a signal to us.
                self.broadcasts.emit(message)

    def _lose(self) -> None:
        self._is_open = False
        self._watch_socket()
        for reply in self._replies.values():
            if not reply.done():
                reply.set_exception(_disconnected())
        self.lost.emit()


def _disconnected() -> RemoteError:
    return RemoteError(names.BUS_ERROR + "Disconnected", "The bus has gone away.")
