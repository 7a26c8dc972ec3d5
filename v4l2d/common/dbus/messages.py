"""D-Bus messages. The body is decoded on demand, and a header can be searched undecoded, so a flood costs little."""

import os
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from .values import pack, packed_size, unpack

CALL, RETURN, ERROR, SIGNAL = 1, 2, 3, 4
NO_REPLY_EXPECTED, NO_AUTO_START, ALLOW_INTERACTIVE_AUTHORIZATION = 1, 2, 4

FIXED_HEADER_SIZE = 16
LITTLE_ENDIAN = ord("l")
# A header field begins on a multiple of 8, with its code and its type. No name or path can hold these bytes.
DESTINATION, SENDER, DESCRIPTORS = b"\x06\x01s\0", b"\x07\x01s\0", b"\x09\x01u\0"

# The type, the flags, the size of the body, the serial and the size of the header's fields.
Fixed = tuple[int, int, int, int, int]
read_little: Callable[[bytes | bytearray, int], Fixed] = struct.Struct("<xBBxIII").unpack_from
read_big: Callable[[bytes | bytearray, int], Fixed] = struct.Struct(">xBBxIII").unpack_from

# Headers are coded here, since the general marshaller spends longer on one than the daemon does on most calls.
_pack_fixed = struct.Struct("<BBBBIII").pack
_FIELDS = {
    1: ("path", "o"),
    2: ("interface", "s"),
    3: ("member", "s"),
    4: ("error_name", "s"),
    5: ("reply_serial", "u"),
    6: ("destination", "s"),
    7: ("sender", "s"),
    8: ("signature", "g"),
    9: ("descriptor_count", "u"),
}


class RemoteError(Exception):
    """An error reply under any D-Bus name."""

    def __init__(self, bus_name: str, text: str) -> None:
        super().__init__(text)
        self.bus_name = bus_name


@dataclass(slots=True)
class Message:
    kind: int
    destination: str = ""
    path: str = ""
    interface: str = ""
    member: str = ""
    signature: str = ""
    flags: int = 0
    serial: int = 0
    reply_serial: int = 0
    error_name: str = ""
    sender: str = ""
    descriptor_count: int = 0
    descriptors: list[int] = field(default_factory=list)
    body: bytes | bytearray | None = b""  # None if it was too large to be read.
    byte_order: int = LITTLE_ENDIAN

    @classmethod
    def decode_call(cls, data: bytes | bytearray) -> "Message":
        """`data` lacks the body if that was too large."""
        _, _, body_size, _, fields_size = read_fixed(data)
        split = header_size(fields_size)
        message = decode_header(data[:split])
        message.body = data[split:] if len(data) == split + body_size else None
        return message

    @property
    def wants_reply(self) -> bool:
        return not self.flags & NO_REPLY_EXPECTED

    def holding(self, signature: str, values: Sequence[Any]) -> "Message":
        self.signature, self.body = signature, pack(signature, values)
        return self

    def values(self) -> list[Any]:
        assert self.body is not None
        return unpack(self.signature, self.body, self.byte_order)

    def results(self) -> list[Any]:
        """The values of a reply. Raises `RemoteError` if it is an error."""
        if self.kind == ERROR:
            raise RemoteError(self.error_name, self.values()[0] if self.signature.startswith("s") else self.error_name)
        return self.values()

    def close_descriptors(self) -> None:
        while self.descriptors:
            os.close(self.descriptors.pop())

    def encode(self) -> bytearray:
        assert self.body is not None
        self.descriptor_count = len(self.descriptors)
        fields = bytearray()
        for code, (name, kind) in _FIELDS.items():
            if value := getattr(self, name):
                fields += bytes(-len(fields) % 8) + _encode_field(code, kind, value)
        fixed = _pack_fixed(LITTLE_ENDIAN, self.kind, self.flags, 1, len(self.body), self.serial, len(fields))
        return bytearray().join((fixed, fields, bytes(-len(fields) % 8), self.body))


def _encode_field(code: int, kind: str, value: str | int) -> bytes:
    start = bytes((code, 1, ord(kind), 0))
    if isinstance(value, int):
        return start + value.to_bytes(4, "little")
    text = value.encode()
    return start + len(text).to_bytes(1 if kind == "g" else 4, "little") + text + b"\0"


def decode_header(data: bytes | bytearray) -> Message:
    """The bus has checked that each field which the specification names has its type."""
    kind, flags, _, serial, fields_size = read_fixed(data)
    message = Message(kind, flags=flags, serial=serial, byte_order=data[0])
    order: Literal["little", "big"] = "little" if data[0] == LITTLE_ENDIAN else "big"
    at = FIXED_HEADER_SIZE
    while at < FIXED_HEADER_SIZE + fields_size:
        if data[at] in _FIELDS:
            name, signature = _FIELDS[data[at]]
            end = at + (5 if signature == "g" else 8)
            number = int.from_bytes(data[at + 4 : end], order)  # The value, or the length of the text that follows.
            setattr(message, name, number if signature == "u" else data[end : end + number].decode())
            at = end if signature == "u" else end + number + 1
        else:
            at += packed_size("(yv)", data[at:], data[0])
        at += -at % 8
    return message


def read_fixed(data: bytes | bytearray, start: int = 0) -> Fixed:
    return (read_little if data[start] == LITTLE_ENDIAN else read_big)(data, start)


def header_size(fields_size: int) -> int:
    return FIXED_HEADER_SIZE + fields_size + -fields_size % 8


def find_field(data: bytes | bytearray, start: int, end: int, field: bytes) -> int:
    """Where the value of a field begins in the header from `start` to `end`, or -1. A number could look like one."""
    at = data.find(field, start + FIXED_HEADER_SIZE, end)
    while at >= 0 and (at - start) % 8:
        at = data.find(field, at + 1, end)
    return at if at < 0 else at + 4


def descriptor_count(data: bytes | bytearray, start: int, end: int) -> int:
    at = find_field(data, start, end, DESCRIPTORS)
    return 0 if at < 0 else int.from_bytes(data[at : at + 4], "little" if data[start] == LITTLE_ENDIAN else "big")
