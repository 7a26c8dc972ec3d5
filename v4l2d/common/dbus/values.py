"""Python values to D-Bus bytes, and back."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from v4l2d import errors
from v4l2d.common.text import quoted

from .marshalling import Marshaller, SignatureTree, Unmarshaller

_IMPLIED_SIGNATURES = {bool: "b", int: "u", float: "d"}


class Typed(NamedTuple):
    """The content of a variant. A plain `str`, `bool`, `float` or unsigned 32-bit `int` needs none."""

    signature: str
    value: Any


@lru_cache(maxsize=256)  # Bounded, unlike dbus-next's own cache: callers choose the signatures.
def _types(signature: str) -> Any:
    return SignatureTree(signature).types


class _Writer(Marshaller):
    writers: Any

    def write_string(self, value: str, _: object = None) -> Any:
        # The bus drops the whole connection for either.
        if "\0" in value or not (value.isascii() or value == value.encode(errors="replace").decode()):
            raise errors.InvalidArgument(f"{quoted(value)} holds a NUL or is not UTF-8. Give valid text.")
        return super().write_string(value)

    def write_variant(self, variant: Any, _: object = None) -> Any:
        signature, value = variant if type(variant) is Typed else (_IMPLIED_SIGNATURES.get(type(variant), "s"), variant)
        return self.writers["g"](signature) + self.writers[signature[0]](value, _types(signature)[0])


class _Reader(Unmarshaller):
    readers: Any

    def read(self, n: int, prefetch: bool = False) -> int:
        """The whole message is at hand, and the bus has validated it."""
        self.offset += n
        return self.offset - n

    def read_variant(self, _: object = None) -> Any:
        signature = self.readers["g"]()
        return self.readers[signature[0]](_types(signature)[0])


def pack(signature: str, values: Sequence[Any]) -> bytearray:
    writer: Any = _Writer("", [])
    try:
        for kind, value in zip(_types(signature), values, strict=True):
            writer.write_single(kind, value)
    finally:
        writer.writers.clear()  # A reference cycle, which would keep the bytes until the next collection.
    packed: bytearray = writer.buffer
    return packed


def unpack(signature: str, data: bytes | bytearray, byte_order: int) -> list[Any]:
    """Variants come back as their plain contents, and structs as lists."""
    reader: Any = _Reader(None)
    reader.buf, reader.endian = data, byte_order
    try:
        return [reader.read_argument(kind) for kind in _types(signature)]
    finally:
        reader.readers.clear()
