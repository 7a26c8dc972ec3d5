"""An authenticated socket to a message bus. It works blocking or not, and raises only `OSError`."""

import array
import errno
import os
import socket
from collections import deque
from collections.abc import Iterator

from .marshalling import InvalidAddressError, parse_address
from .messages import CALL, FIXED_HEADER_SIZE, Message, decode_header, sizes

LARGEST_CALL = 32 << 10
_CHUNK = 64 << 10
_ROOM_FOR_DESCRIPTORS = socket.CMSG_SPACE(253 * 4)  # As many as the kernel passes at once.
_HANDSHAKE_TIMEOUT = 10.0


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
    return data, [fd for _, kind, passed in extras if kind == socket.SCM_RIGHTS for fd in array.array("i", passed)]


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

    def encode(self, message: Message) -> bytearray:
        """Give a message its serial, and return its bytes."""
        message.serial = self._serial = self._serial % 0xFFFFFFFF + 1
        return message.encode()

    def fill(self) -> None:
        """Read once from the socket."""
        data, descriptors = receive_with_descriptors(self.socket, _CHUNK)
        if not data:
            raise ConnectionResetError(errno.ECONNRESET, "the bus closed the connection")
        self._descriptors += descriptors
        skipped = min(self._to_skip, len(data))
        self._to_skip -= skipped
        self._unread += data[skipped:]

    def messages(self) -> Iterator[Message]:
        """The whole messages that have been read. The caller closes their descriptors."""
        unread = self._unread
        while len(unread) >= FIXED_HEADER_SIZE:
            header_size, body_size = sizes(unread)
            is_too_large = unread[1] == CALL and body_size > LARGEST_CALL
            end = header_size + body_size
            if len(unread) < (header_size if is_too_large else end):
                return
            message = decode_header(unread[:header_size])
            message.body = None if is_too_large else unread[header_size:end]
            self._to_skip = max(end - len(unread), 0)
            del unread[:end]
            count = min(message.descriptor_count, len(self._descriptors))
            message.descriptors = [self._descriptors.popleft() for _ in range(count)]
            yield message

    def _authenticate(self) -> None:
        self.socket.settimeout(_HANDSHAKE_TIMEOUT)
        user = str(os.geteuid()).encode().hex()
        for request, expected in ((f"\0AUTH EXTERNAL {user}", b"OK "), ("NEGOTIATE_UNIX_FD", b"AGREE_UNIX_FD")):
            self.socket.sendall(request.encode() + b"\r\n", socket.MSG_NOSIGNAL)
            answer = b""
            while not answer.endswith(b"\r\n") and (more := self.socket.recv(256)):
                answer += more
            if not answer.startswith(expected):
                raise PermissionError(errno.EACCES, "the bus refuses this user")
        self.socket.sendall(b"BEGIN\r\n", socket.MSG_NOSIGNAL)
