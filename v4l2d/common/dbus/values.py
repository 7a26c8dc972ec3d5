"""Python values to D-Bus bytes and back, with dbus-next's marshaller.

That is not public API, so pyproject.toml pins the version and tests/quick/test_dbus_next.py checks what is used.
It is loaded as a private package: `import dbus_next` would load asyncio and GLib, and fails on Python 3.15.
"""

import importlib
import importlib.machinery
import importlib.util
import sys
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

from v4l2d import errors
from v4l2d.common.text import quoted

__all__ = ["InvalidAddressError", "Typed", "pack", "packed_size", "parse_address", "unpack"]

if TYPE_CHECKING:
    from dbus_next._private.address import parse_address
    from dbus_next._private.marshaller import Marshaller
    from dbus_next._private.unmarshaller import Unmarshaller
    from dbus_next.errors import InvalidAddressError
    from dbus_next.signature import SignatureTree
else:
    _PACKAGE = f"{__name__}_dbus_next"
    if (_installed := importlib.util.find_spec("dbus_next")) is None:
        raise ModuleNotFoundError("v4l2d needs the package dbus-next", name="dbus_next")
    _spec = importlib.machinery.ModuleSpec(_PACKAGE, None, is_package=True)
    _spec.submodule_search_locations = _installed.submodule_search_locations
    sys.modules[_PACKAGE] = importlib.util.module_from_spec(_spec)

    # Its modules import each other in a cycle, which resolves only if `errors` comes first.
    InvalidAddressError = importlib.import_module(".errors", _PACKAGE).InvalidAddressError
    SignatureTree = importlib.import_module(".signature", _PACKAGE).SignatureTree
    Marshaller = importlib.import_module("._private.marshaller", _PACKAGE).Marshaller
    Unmarshaller = importlib.import_module("._private.unmarshaller", _PACKAGE).Unmarshaller
    parse_address = importlib.import_module("._private.address", _PACKAGE).parse_address

_IMPLIED_SIGNATURES = {bool: "b", int: "u", float: "d"}


class Typed(NamedTuple):
    """The content of a variant. A plain `str`, `bool`, `float` or unsigned 32-bit `int` needs none."""

    signature: str
    value: Any


@lru_cache(maxsize=256)  # Bounded, unlike dbus-next's own cache: callers choose the signatures.
def _types(signature: str) -> Any:
    return SignatureTree(signature).types


class _ValueWriter(Marshaller):
    writers: Any

    def write_string(self, value: str, _: object = None) -> Any:
        # The bus disconnects a client that sends a NUL or invalid UTF-8.
        if "\0" in value or not (value.isascii() or value == value.encode(errors="replace").decode()):
            raise errors.InvalidArgument(f"{quoted(value)} holds a NUL or is not UTF-8. Give valid text.")
        text = value.encode()  # Most of a message is strings, and dbus-next's way takes three times as long.
        packed = bytes(-len(self.buffer) % 4) + len(text).to_bytes(4, "little") + text + b"\0"
        self.buffer += packed
        return len(packed)

    def write_variant(self, variant: Any, _: object = None) -> Any:
        signature, value = variant if type(variant) is Typed else (_IMPLIED_SIGNATURES.get(type(variant), "s"), variant)
        return self.writers["g"](signature) + self.writers[signature[0]](value, _types(signature)[0])


class _ValueReader(Unmarshaller):
    readers: Any

    def read(self, n: int, prefetch: bool = False) -> int:
        """The whole message is at hand, and the bus has validated it."""
        self.offset += n
        return self.offset - n

    def read_variant(self, _: object = None) -> Any:
        signature = self.readers["g"]()
        return self.readers[signature[0]](_types(signature)[0])


def pack(signature: str, values: Sequence[Any]) -> bytearray:
    writer: Any = _ValueWriter("", [])
    try:
        for kind, value in zip(_types(signature), values, strict=True):
            writer.write_single(kind, value)
    finally:
        writer.writers.clear()  # A reference cycle, which would keep the bytes until the next collection.
    packed: bytearray = writer.buffer
    return packed


def unpack(signature: str, data: bytes | bytearray, byte_order: int) -> list[Any]:
    """Variants come back as their plain contents, and structs as lists."""
    return _read(signature, data, byte_order)[0]


def packed_size(signature: str, data: bytes | bytearray, byte_order: int) -> int:
    """Of the values with which `data` begins."""
    return _read(signature, data, byte_order)[1]


def _read(signature: str, data: bytes | bytearray, byte_order: int) -> tuple[list[Any], int]:
    reader: Any = _ValueReader(None)
    reader.buf, reader.endian = data, byte_order
    try:
        return [reader.read_argument(kind) for kind in _types(signature)], reader.offset
    finally:
        reader.readers.clear()
