"""The parameters that a PipeWire link negotiates, as SPA pods. libpipewire exports no function to build or read one."""

import struct
from collections.abc import Mapping
from fractions import Fraction
from functools import partial

from v4l2d.bridges.feed import FeedMode
from v4l2d.common.protocol import LARGEST_SIDE

from . import spa
from .library import META_HEADER
from .modes import FORMATS, LinkOffer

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


def _value(value_type: int, *numbers: int) -> bytes:
    return _framed(value_type, _BODIES[value_type].pack(*numbers))


_id, _int = partial(_value, spa.SPA_TYPE_Id), partial(_value, spa.SPA_TYPE_Int)


def _choice(kind: int, *values: bytes) -> bytes:
    """The values are all of one type, and the default is first."""
    size, value_type = HEADER.unpack_from(values[0])
    bodies = b"".join(_unframed(value, 0)[1] for value in values)
    return _framed(spa.SPA_TYPE_Choice, _CHOICE.pack(kind, 0, size, value_type) + bodies)


def _object(object_type: int, param: int, properties: Mapping[int, bytes]) -> bytes:
    body = b"".join(_PAIR.pack(key, 0) + value for key, value in properties.items())
    return _framed(spa.SPA_TYPE_Object, _PAIR.pack(object_type, param) + body)


def _parse(data: bytes) -> dict[int, tuple[int, ...]]:
    """The type and the numbers of each property. A choice counts as its default. Cut or unknown values are left out."""
    object_type, body = _unframed(data, 0)
    properties, offset = {}, _PAIR.size
    while object_type == spa.SPA_TYPE_Object and offset + _PAIR.size <= len(body):
        key, _ = _PAIR.unpack_from(body, offset)
        value_type, content = _unframed(body, offset + _PAIR.size)
        offset += _PAIR.size + HEADER.size + len(content) + -len(content) % 8
        if value_type == spa.SPA_TYPE_Choice:
            value_type, content = _unframed(content, _CHOICE.size - HEADER.size)
        if (layout := _BODIES.get(value_type)) and len(content) >= layout.size:
            properties[key] = (value_type, *layout.unpack_from(content))
    return properties


def _framed(pod_type: int, body: bytes) -> bytes:
    return HEADER.pack(len(body), pod_type) + body + bytes(-len(body) % 8)


def _unframed(data: bytes, offset: int) -> tuple[int, bytes]:
    start = offset + HEADER.size
    size, pod_type = HEADER.unpack_from(data, offset) if start <= len(data) else (0, 0)
    return pod_type, data[start : start + size]


def enum_format(offer: LinkOffer) -> bytes:
    mode = offer.mode
    rates = [_value(spa.SPA_TYPE_Fraction, *rate.as_integer_ratio()) for rate in (mode.rate, *(offer.rates or ()))]
    properties = {
        **{key: _id(number) for key, number in _media(mode.fourcc).items()},
        spa.SPA_FORMAT_VIDEO_size: _value(spa.SPA_TYPE_Rectangle, mode.width, mode.height),
        spa.SPA_FORMAT_VIDEO_framerate: _choice(spa.SPA_CHOICE_Range, *rates) if offer.rates else rates[0],
    }
    if mode.fourcc in _RAW_FORMATS:
        properties[spa.SPA_FORMAT_VIDEO_colorRange] = _id(spa.SPA_VIDEO_COLOR_RANGE_16_235)
        properties[spa.SPA_FORMAT_VIDEO_colorMatrix] = _id(spa.SPA_VIDEO_COLOR_MATRIX_BT601)
        # From PipeWire 1.6, caps with `colorimetry=bt601` match only a format that names all four parts.
        properties[spa.SPA_FORMAT_VIDEO_transferFunction] = _id(spa.TRANSFER_BT601)
        properties[spa.SPA_FORMAT_VIDEO_colorPrimaries] = _id(spa.SPA_VIDEO_COLOR_PRIMARIES_SMPTE170M)
    return _object(spa.SPA_TYPE_OBJECT_Format, spa.SPA_PARAM_EnumFormat, properties)


def mode_of(data: bytes) -> FeedMode | None:
    """The mode in a negotiated format. None if it is none that the node can give."""
    found = _parse(data)
    ids = {key: value[1] for key, value in found.items() if value[0] == spa.SPA_TYPE_Id}
    fourcc = next((each for each in FORMATS if _media(each).items() <= ids.items()), None)
    match found.get(spa.SPA_FORMAT_VIDEO_size), found.get(spa.SPA_FORMAT_VIDEO_framerate):
        case (spa.SPA_TYPE_Rectangle, width, height), (spa.SPA_TYPE_Fraction, frames, seconds):
            if fourcc and frames and seconds and all(0 < side <= LARGEST_SIDE for side in (width, height)):
                return FeedMode(fourcc, width, height, Fraction(frames, seconds))
    return None


def buffers(mode: FeedMode) -> list[bytes]:
    layout = {
        spa.SPA_PARAM_BUFFERS_buffers: _choice(spa.SPA_CHOICE_Range, *map(_int, _BUFFER_COUNTS)),
        spa.SPA_PARAM_BUFFERS_blocks: _int(1),
        spa.SPA_PARAM_BUFFERS_size: _int(mode.buffer_size),
        spa.SPA_PARAM_BUFFERS_stride: _int(mode.stride),
        spa.SPA_PARAM_BUFFERS_dataType: _choice(spa.SPA_CHOICE_Flags, _int(1 << spa.SPA_DATA_MemFd)),
    }
    header = {spa.SPA_PARAM_META_type: _id(spa.SPA_META_Header), spa.SPA_PARAM_META_size: _int(META_HEADER.size)}
    return [
        _object(spa.SPA_TYPE_OBJECT_ParamBuffers, spa.SPA_PARAM_Buffers, layout),
        _object(spa.SPA_TYPE_OBJECT_ParamMeta, spa.SPA_PARAM_Meta, header),
    ]


def _media(fourcc: str) -> dict[int, int]:
    ids = {spa.SPA_FORMAT_mediaType: spa.SPA_MEDIA_TYPE_video, spa.SPA_FORMAT_mediaSubtype: spa.SPA_MEDIA_SUBTYPE_mjpg}
    if raw := _RAW_FORMATS.get(fourcc):
        ids |= {spa.SPA_FORMAT_mediaSubtype: spa.SPA_MEDIA_SUBTYPE_raw, spa.SPA_FORMAT_VIDEO_format: raw}
    return ids
