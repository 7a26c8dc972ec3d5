"""Finding messages in a stream of bytes, and their senders, at a cost that a flood cannot raise."""

import struct
from collections.abc import Callable

FIXED_HEADER_SIZE = 16
LITTLE_ENDIAN = ord("l")
# A header field begins on a multiple of 8, with its code and its type. No name or path can hold these bytes.
DESTINATION, SENDER, DESCRIPTORS = b"\x06\x01s\0", b"\x07\x01s\0", b"\x09\x01u\0"

# The type, the flags, the size of the body, the serial and the size of the header's fields.
Fixed = tuple[int, int, int, int, int]
read_little: Callable[[bytes | bytearray, int], Fixed] = struct.Struct("<xBBxIII").unpack_from
read_big: Callable[[bytes | bytearray, int], Fixed] = struct.Struct(">xBBxIII").unpack_from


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
