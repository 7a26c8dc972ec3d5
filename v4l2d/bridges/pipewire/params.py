"""The parameters that a PipeWire link negotiates, as SPA pods. libpipewire exports no function to build or read one."""

import struct
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

from v4l2d.common.protocol import LARGEST_SIDE

from . import spa
from .library import META_HEADER
from .modes import LinkMode, LinkOffer

_RAW_FORMATS = {"YUYV": spa.SPA_VIDEO_FORMAT_YUY2, "NV12": spa.SPA_VIDEO_FORMAT_NV12}
_BUFFER_COUNTS = (8, 2, 32)  # The default, the fewest and the most.


HEADER = struct.Struct("=II")  # The size of the body, and its type.
_PAIR = struct.Struct("=II")
_CHOICE = struct.Struct("=IIII")  # Its kind, its flags, and the header of each value.
_BODIES = {
    spa.SPA_TYPE_Id: struct.Struct("=I"),
    spa.SPA_TYPE_Int: struct.Struct("=i"),
    spa.SPA_TYPE_Rectangle: _PAIR,
    spa.SPA_TYPE_Fraction: _PAIR,
}


class PodValue(NamedTuple):
    type: int
    numbers: tuple[int, ...]


class PodChoice(NamedTuple):
    kind: int
    values: tuple[PodValue, ...]  # All of one type, and the default first.


def identifier(number: int) -> PodValue:
    return PodValue(spa.SPA_TYPE_Id, (number,))


def integer(number: int) -> PodValue:
    return PodValue(spa.SPA_TYPE_Int, (number,))


def rectangle(width: int, height: int) -> PodValue:
    return PodValue(spa.SPA_TYPE_Rectangle, (width, height))


def fraction(numerator: int, denominator: int) -> PodValue:
    return PodValue(spa.SPA_TYPE_Fraction, (numerator, denominator))


def build(object_type: int, param: int, properties: Mapping[int, PodValue | PodChoice]) -> bytes:
    body = b"".join(_PAIR.pack(key, 0) + _encode(value) for key, value in properties.items())
    return _framed(spa.SPA_TYPE_Object, _PAIR.pack(object_type, param) + body)


def parse(data: bytes) -> dict[int, PodValue]:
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
            properties[key] = PodValue(value_type, layout.unpack_from(content))
    return properties


def _encode(value: PodValue | PodChoice) -> bytes:
    if isinstance(value, PodValue):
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


def enum_format(offer: LinkOffer) -> bytes:
    mode = offer.mode
    rate, *limits = (fraction(*each.as_integer_ratio()) for each in (mode.rate, *(offer.rates or ())))
    properties: dict[int, PodValue | PodChoice] = {
        **_media(mode.fourcc),
        spa.SPA_FORMAT_VIDEO_size: rectangle(mode.width, mode.height),
        spa.SPA_FORMAT_VIDEO_framerate: PodChoice(spa.SPA_CHOICE_Range, (rate, *limits)) if limits else rate,
    }
    if mode.fourcc in _RAW_FORMATS:
        properties[spa.SPA_FORMAT_VIDEO_colorRange] = identifier(spa.SPA_VIDEO_COLOR_RANGE_16_235)
        properties[spa.SPA_FORMAT_VIDEO_colorMatrix] = identifier(spa.SPA_VIDEO_COLOR_MATRIX_BT601)
    return build(spa.SPA_TYPE_OBJECT_Format, spa.SPA_PARAM_EnumFormat, properties)


def mode_of(data: bytes) -> LinkMode | None:
    """The mode in a negotiated format. None if it is none that the node can give."""
    found = parse(data)
    fourcc = next((each for each in (*_RAW_FORMATS, "MJPG") if _media(each).items() <= found.items()), None)
    match found.get(spa.SPA_FORMAT_VIDEO_size), found.get(spa.SPA_FORMAT_VIDEO_framerate):
        case (spa.SPA_TYPE_Rectangle, (width, height)), (spa.SPA_TYPE_Fraction, (frames, seconds)):
            if fourcc and frames and seconds and all(0 < side <= LARGEST_SIDE for side in (width, height)):
                return LinkMode(fourcc, width, height, Fraction(frames, seconds))
    return None


def buffers(mode: LinkMode) -> list[bytes]:
    memory = integer(1 << spa.SPA_DATA_MemFd)
    layout: dict[int, PodValue | PodChoice] = {
        spa.SPA_PARAM_BUFFERS_buffers: PodChoice(spa.SPA_CHOICE_Range, tuple(map(integer, _BUFFER_COUNTS))),
        spa.SPA_PARAM_BUFFERS_blocks: integer(1),
        spa.SPA_PARAM_BUFFERS_size: integer(mode.buffer_size),
        spa.SPA_PARAM_BUFFERS_stride: integer(mode.stride),
        spa.SPA_PARAM_BUFFERS_dataType: PodChoice(spa.SPA_CHOICE_Flags, (memory,)),
    }
    header = {
        spa.SPA_PARAM_META_type: identifier(spa.SPA_META_Header),
        spa.SPA_PARAM_META_size: integer(META_HEADER.size),
    }
    return [
        build(spa.SPA_TYPE_OBJECT_ParamBuffers, spa.SPA_PARAM_Buffers, layout),
        build(spa.SPA_TYPE_OBJECT_ParamMeta, spa.SPA_PARAM_Meta, header),
    ]


def _media(fourcc: str) -> dict[int, PodValue]:
    numbers = {spa.SPA_FORMAT_mediaType: spa.SPA_MEDIA_TYPE_video}
    if fourcc in _RAW_FORMATS:
        numbers[spa.SPA_FORMAT_mediaSubtype] = spa.SPA_MEDIA_SUBTYPE_raw
        numbers[spa.SPA_FORMAT_VIDEO_format] = _RAW_FORMATS[fourcc]
    else:
        numbers[spa.SPA_FORMAT_mediaSubtype] = spa.SPA_MEDIA_SUBTYPE_mjpg
    return {key: identifier(number) for key, number in numbers.items()}
