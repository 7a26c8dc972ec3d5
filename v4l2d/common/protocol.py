"""The messages of the `shared` and `dmabuf` transports. docs/protocol.md is the specification."""

import struct
from collections.abc import Iterable
from enum import IntEnum, StrEnum
from typing import NamedTuple

VERSION = 1
LARGEST_MESSAGE = 256
LARGEST_SIDE = 8192
LONGEST_QUEUE = 8

KIND = struct.Struct("=I")
HELLO = struct.Struct("=III8sII")  # kind, version, queue, format, width, height
FRAME = struct.Struct("=IIQQII")  # kind, buffer, sequence, timestamp, size, plane count
PLANE = struct.Struct("=IIII")
RELEASE_PAGE_SIZE = 8


class Kind(IntEnum):
    HELLO = 1
    FRAME = 2
    STATE = 3
    END = 4


class State(StrEnum):
    RUNNING = "running"
    WAITING = "waiting"
    BLOCKED = "blocked"


class Reason(StrEnum):
    """Why a stream ended."""

    COMPLETE = "complete"
    CLOSED = "closed"
    DENIED = "denied"
    DISCONNECTED = "disconnected"
    FORMAT_CHANGED = "format-changed"
    PROTOCOL_ERROR = "protocol-error"
    SHUTDOWN = "shutdown"
    FAILED = "failed"


class Plane(NamedTuple):
    """Where one colour plane lies: in which of the buffer's descriptors, and how."""

    descriptor: int
    offset: int
    size: int
    stride: int


def pack_planes(planes: Iterable[Plane]) -> bytes:
    return b"".join(PLANE.pack(*plane) for plane in planes)


def unpack_planes(message: bytes) -> tuple[Plane, ...]:
    count = FRAME.unpack_from(message)[-1]
    return tuple(map(Plane._make, PLANE.iter_unpack(message[FRAME.size : FRAME.size + count * PLANE.size])))


def pack_text(kind: Kind, *texts: str) -> bytes:
    """The last text is cut if the message would be too long."""
    body = "\0".join(texts).encode()[: LARGEST_MESSAGE - KIND.size - 1]
    return KIND.pack(kind) + body.decode(errors="ignore").encode() + b"\0"


def unpack_text(message: bytes) -> str:
    return message[KIND.size :].partition(b"\0")[0].decode()
