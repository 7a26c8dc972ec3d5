"""SPA's serialisation, as far as formats and buffer parameters need it. In C it is all inline functions."""

import struct
from collections.abc import Mapping
from typing import NamedTuple

from . import spa

HEADER = struct.Struct("=II")  # The size of the body, and its type.
_PAIR = struct.Struct("=II")
_CHOICE = struct.Struct("=IIII")  # Its kind, its flags, and the header of each value.
_BODIES = {
    spa.SPA_TYPE_Id: struct.Struct("=I"),
    spa.SPA_TYPE_Int: struct.Struct("=i"),
    spa.SPA_TYPE_Rectangle: _PAIR,
    spa.SPA_TYPE_Fraction: _PAIR,
}


class Value(NamedTuple):
    type: int
    numbers: tuple[int, ...]


class Choice(NamedTuple):
    kind: int
    values: tuple[Value, ...]  # All of one type, and the default first.


def identifier(number: int) -> Value:
    return Value(spa.SPA_TYPE_Id, (number,))


def integer(number: int) -> Value:
    return Value(spa.SPA_TYPE_Int, (number,))


def rectangle(width: int, height: int) -> Value:
    return Value(spa.SPA_TYPE_Rectangle, (width, height))


def fraction(numerator: int, denominator: int) -> Value:
    return Value(spa.SPA_TYPE_Fraction, (numerator, denominator))


def build(object_type: int, param: int, properties: Mapping[int, Value | Choice]) -> bytes:
    body = b"".join(_PAIR.pack(key, 0) + _encode(value) for key, value in properties.items())
    return _framed(spa.SPA_TYPE_Object, _PAIR.pack(object_type, param) + body)


def parse(data: bytes) -> dict[int, Value]:
    """An object's properties, with each choice as its default. Those that are cut or of other types are left out."""
    object_type, body = _unframed(data, 0)
    properties, offset = {}, _PAIR.size
    while object_type == spa.SPA_TYPE_Object and offset + _PAIR.size <= len(body):
        key, _ = _PAIR.unpack_from(body, offset)
        value_type, content = _unframed(body, offset + _PAIR.size)
        offset += _PAIR.size + HEADER.size + len(content) + -len(content) % 8
        if value_type == spa.SPA_TYPE_Choice:
            value_type, content = _unframed(content, _CHOICE.size - HEADER.size)
        if (layout := _BODIES.get(value_type)) and len(content) >= layout.size:
            properties[key] = Value(value_type, layout.unpack_from(content))
    return properties


def _encode(value: Value | Choice) -> bytes:
    if isinstance(value, Value):
        return _framed(value.type, _BODIES[value.type].pack(*value.numbers))
    value_type = value.values[0].type
    layout = _BODIES[value_type]
    values = b"".join(layout.pack(*each.numbers) for each in value.values)
    return _framed(spa.SPA_TYPE_Choice, _CHOICE.pack(value.kind, 0, layout.size, value_type) + values)


def _framed(pod_type: int, body: bytes) -> bytes:
    return HEADER.pack(len(body), pod_type) + body + bytes(-len(body) % 8)


def _unframed(data: bytes, offset: int) -> tuple[int, bytes]:
    start = offset + HEADER.size
    size, pod_type = HEADER.unpack_from(data, offset) if start <= len(data) else (0, 0)
    return pod_type, data[start : start + size]
