"""The messages between the daemon and a process that sends it frames. docs/source-protocol.md is the specification."""

import array
import json
import os
import select
import socket
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

from v4l2d import errors

VERSION = 1
HEADER = struct.Struct("=IIIIQQ")  # kind, length, buffer, reserved, sequence, timestamp
LARGEST_JSON = 256 << 10
MOST_BUFFERS = 32
MOST_DESCRIPTORS = 4  # With one message.
INLINE = 0xFFFFFFFF  # In place of a buffer's number: the pixels follow the header.
SLOWEST, FASTEST = 0.001, 1000  # Frames a second.
LARGEST_SCALED_AREA = 4096 * 2304  # Of frames that are larger than their virtual camera.
ENCODINGS = ("bt601", "bt709", "bt2020", "smpte240m")
RANGES = ("limited", "full")


class PacketKind(IntEnum):
    JSON = 1
    FRAME = 2
    RELEASE = 3


# As plain numbers, since arithmetic on enums would show in the cost of a frame.
_WITHOUT_A_BODY = (int(PacketKind.FRAME), int(PacketKind.RELEASE))
_CLOSE_ON_EXEC, _CONTROL_WAS_CUT, _NO_SIGNAL = map(
    int, (socket.MSG_CMSG_CLOEXEC, socket.MSG_CTRUNC, socket.MSG_NOSIGNAL)
)


@dataclass(frozen=True)
class SourceMode:
    """A format and a size that a camera offers."""

    format: str
    width: int
    height: int
    rates: tuple[float, ...] = ()


@dataclass(frozen=True)
class FrameFormat:
    """What the frames are. What is left empty takes V4L2's default: BT.601, limited range for Y'CbCr, tight rows."""

    format: str
    width: int
    height: int
    fps: float = 0.0
    encoding: str = ""
    range: str = ""
    strides: tuple[int, ...] = ()  # One for each colour plane.


@dataclass(frozen=True)
class ControlDescription:
    """As `VIDIOC_QUERY_EXT_CTRL` gives it, with V4L2's numbers for the id, the type and the flags."""

    id: int
    name: str
    label: str
    type: int
    minimum: int
    maximum: int
    step: int = 1
    default: int = 0
    flags: int = 0
    menu: tuple[tuple[int, str], ...] = ()


class ProtocolError(errors.InvalidArgument):
    """The other end has broken the protocol, and the connection is of no more use."""


class PacketHeader(NamedTuple):
    kind: int
    length: int = 0
    buffer: int = 0
    reserved: int = 0
    sequence: int = 0
    timestamp_ns: int = 0


class Packet(NamedTuple):
    """The receiver owns the descriptors. The pixels of an inline frame are still in the socket."""

    header: PacketHeader
    fields: dict[str, Any]
    descriptors: list[int]

    def close_descriptors(self) -> None:
        while self.descriptors:
            os.close(self.descriptors.pop())


def pack_json(fields: Mapping[str, object]) -> bytes:
    body = json.dumps(fields, separators=(",", ":")).encode()
    return HEADER.pack(*PacketHeader(PacketKind.JSON, len(body))) + body


def error_fields(error: errors.Error) -> dict[str, str]:
    kind = errors.InvalidArgument if isinstance(error, ProtocolError) else type(error)
    return {"error": kind.__name__, "message": str(error)}


class Channel:
    """Packets on a blocking stream socket. One thread at a time may send, and one may receive."""

    def __init__(
        self, connected: socket.socket, largest_json: int = LARGEST_JSON, takes_descriptors: bool = True
    ) -> None:
        """Without `takes_descriptors`, the kernel drops those that are sent, and they never enter this process."""
        connected.setblocking(True)
        self.socket = connected
        self._largest_json = largest_json
        self._control_size = socket.CMSG_SPACE(4 * MOST_DESCRIPTORS) if takes_descriptors else 0
        self._poller = select.poll()
        self._poller.register(connected, select.POLLIN)

    def send(self, fields: Mapping[str, object], descriptors: Sequence[int] = ()) -> None:
        data = pack_json(fields)
        sent = self.send_some(data, descriptors) if descriptors else 0
        if sent < len(data):
            self.socket.sendall(data[sent:], socket.MSG_NOSIGNAL)

    def send_some(self, data: bytes, descriptors: Sequence[int] = (), flags: int = 0) -> int:
        if not descriptors:
            return self.socket.send(data, flags | _NO_SIGNAL)
        rights = [(socket.SOL_SOCKET, socket.SCM_RIGHTS, array.array("i", descriptors))]
        return self.socket.sendmsg([data], rights, flags | _NO_SIGNAL)

    def wait(self, timeout: float | None = None) -> bool:
        """Whether something has come, or the other end has gone."""
        return bool(self._poller.poll(None if timeout is None else timeout * 1000))

    def has_hung_up(self) -> bool:
        """True as soon as the other end has, also while its packets are still unread. From any thread."""
        poller = select.poll()
        poller.register(self.socket, select.POLLRDHUP)
        return bool(poller.poll(0))

    def receive(self) -> Packet:
        """Waits for a whole packet. Raises `EOFError`, `OSError` or `ProtocolError`."""
        descriptors: list[int] = []
        try:
            header = PacketHeader._make(HEADER.unpack(self._read(HEADER.size, descriptors)))
            if header.kind in _WITHOUT_A_BODY:
                return Packet(header, {}, descriptors)
            if header.kind != PacketKind.JSON:
                raise ProtocolError(f"There is no packet of kind {header.kind}.")
            if header.length > self._largest_json:
                raise ProtocolError(f"A message has {header.length} bytes. The most is {self._largest_json}.")
            return Packet(header, _parse(self._read(header.length, descriptors)), descriptors)
        except BaseException:
            for descriptor in descriptors:
                os.close(descriptor)
            raise

    def _read(self, size: int, descriptors: list[int]) -> bytes:
        data = b""
        while len(data) < size:
            try:
                part, control, flags, _ = self.socket.recvmsg(size - len(data), self._control_size, _CLOSE_ON_EXEC)
            except BlockingIOError:  # The socket has a timeout of its own.
                self.wait()
                continue
            for level, kind, numbers in control:
                if (level, kind) == (socket.SOL_SOCKET, socket.SCM_RIGHTS):
                    descriptors += array.array("i", numbers)
            if flags & _CONTROL_WAS_CUT or len(descriptors) > MOST_DESCRIPTORS:
                raise ProtocolError("A packet has more descriptors than this connection takes.")
            if not part:
                raise EOFError
            data += part
        return data


def _parse(body: bytes) -> dict[str, Any]:
    try:
        fields = json.loads(body.decode())
    except (ValueError, RecursionError) as error:
        raise ProtocolError(f"A message is not JSON: {error}.") from None
    if not isinstance(fields, dict) or not isinstance(fields.get("type"), str):
        raise ProtocolError('A message must be a JSON object with a "type".')
    return fields
