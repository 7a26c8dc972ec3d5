"""An authenticated socket to a message bus. It works blocking or not, and raises only `OSError`."""

import array
import errno
import os
import socket
from collections import deque
from collections.abc import Callable, Iterator

from .messages import (
    CALL,
    FIXED_HEADER_SIZE,
    LITTLE_ENDIAN,
    Message,
    decode_header,
    descriptor_count,
    read_big,
    read_little,
)
from .values import InvalidAddressError, parse_address

LARGEST_CALL = 32 << 10
_CHUNK = 64 << 10
_ROOM_FOR_DESCRIPTORS = socket.CMSG_SPACE(253 * 4)  # As many as the kernel passes at once.
_HANDSHAKE_TIMEOUT = 10.0

# The bytes; where a message, its body and its end are in them; and its type, flags and serial.
Interceptor = Callable[[bytearray, int, int, int, int, int, int], bool]


def _address(bus: str) -> str:
    if bus == "system":
        return os.environ.get("DBUS_SYSTEM_BUS_ADDRESS") or "unix:path=/run/dbus/system_bus_socket"
    if address := os.environ.get("DBUS_SESSION_BUS_ADDRESS"):
        return address
    if directory := os.environ.get("XDG_RUNTIME_DIR"):
        return f"unix:path={directory}/bus"
    raise OSError(errno.ENOENT, "DBUS_SESSION_BUS_ADDRESS is not set")


def _connect(address: str) -> socket.socket:
    failure = OSError(errno.EINVAL, "its address names no Unix socket")
    try:
        candidates = [options for transport, options in parse_address(address) if transport == "unix"]
    except InvalidAddressError:
        raise failure from None
    for options in candidates:
        connection = socket.socket(socket.AF_UNIX)
        try:
            connection.connect(options.get("path") or "\0" + options.get("abstract", ""))
        except OSError as error:
            connection.close()
            failure = error
        else:
            return connection
    raise failure


def receive_with_descriptors(source: socket.socket, size: int, flags: int = 0) -> tuple[bytes, list[int]]:
    """Like `socket.recv_fds`, which ignores its flags and so lets descriptors leak into child processes."""
    data, extras, _, _ = source.recvmsg(size, _ROOM_FOR_DESCRIPTORS, flags | socket.MSG_CMSG_CLOEXEC)
    return data, descriptors_in(extras)


def descriptors_in(extras: list[tuple[int, int, bytes]]) -> list[int]:
    """Those in the ancillary data that `recvmsg` returned."""
    return [fd for _, kind, passed in extras if kind == socket.SCM_RIGHTS for fd in array.array("i", passed)]


class Link:
    def __init__(self, bus: str) -> None:
        """`bus` is `system` or `session`."""
        self.socket = _connect(_address(bus))
        self._serial = 0
        self._unread = bytearray()
        self._descriptors: deque[int] = deque()
        self._to_skip = 0
        try:
            self._authenticate()
        except OSError:
            self.socket.close()
            raise

    def close(self) -> None:
        self.socket.close()
        while self._descriptors:
            os.close(self._descriptors.pop())

    def next_serial(self) -> int:
        self._serial = self._serial % 0xFFFFFFFF + 1
        return self._serial

    def encode(self, message: Message) -> bytearray:
        """Give a message its serial, and return its bytes."""
        message.serial = self.next_serial()
        return message.encode()

    def fill(self) -> bool:
        """Read once from the socket. Returns whether there may be more at once."""
        data, descriptors = receive_with_descriptors(self.socket, _CHUNK)
        if not data:
            raise ConnectionResetError(errno.ECONNRESET, "the bus closed the connection")
        self._descriptors += descriptors
        skipped = min(self._to_skip, len(data))
        self._to_skip -= skipped
        self._unread += data[skipped:]
        return len(data) == _CHUNK or bool(descriptors)

    def messages(self, intercept: Interceptor | None = None) -> Iterator[Message]:
        """The whole messages that have been read. The caller closes their descriptors.

        `intercept` sees each message before it is decoded, and returns True to take it. The body of a large call is
        skipped unread.
        """
        unread, start, available = self._unread, 0, len(self._unread)
        try:
            while available - start >= FIXED_HEADER_SIZE:
                kind, flags, body_size, serial, fields = (read_little if unread[start] == LITTLE_ENDIAN else read_big)(
                    unread, start
                )
                body = start + FIXED_HEADER_SIZE + fields + -fields % 8
                end = body + body_size
                kept = body if kind == CALL and body_size > LARGEST_CALL else end
                if kept > available:
                    return
                first, start = start, end
                descriptors = self._take_descriptors(first, body) if self._descriptors else []
                if intercept and intercept(unread, first, body, kept, kind, flags, serial):
                    for descriptor in descriptors:
                        os.close(descriptor)
                    continue
                message = decode_header(unread[first:body])
                message.body, message.descriptors = unread[body:end] if kept == end else None, descriptors
                yield message
        finally:
            self._to_skip += max(start - available, 0)
            del unread[:start]

    def _take_descriptors(self, start: int, end: int) -> list[int]:
        count = min(descriptor_count(self._unread, start, end), len(self._descriptors))
        return [self._descriptors.popleft() for _ in range(count)]

    def _authenticate(self) -> None:
        """It names no uid, since in a user namespace ours is not the one that the bus sees."""
        self.socket.settimeout(_HANDSHAKE_TIMEOUT)
        self.socket.sendall(b"\0AUTH EXTERNAL\r\nDATA\r\nNEGOTIATE_UNIX_FD\r\n", socket.MSG_NOSIGNAL)
        answer = b""
        while answer.count(b"\r\n") < 3 and (more := self.socket.recv(256)):
            answer += more
        if [line.partition(b" ")[0] for line in answer.split(b"\r\n")[:3]] != [b"DATA", b"OK", b"AGREE_UNIX_FD"]:
            raise PermissionError(errno.EACCES, "the bus refuses this user")
        self.socket.sendall(b"BEGIN\r\n", socket.MSG_NOSIGNAL)
