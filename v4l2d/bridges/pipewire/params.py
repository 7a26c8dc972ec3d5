"""Between modes and the parameters that a PipeWire link negotiates."""

from fractions import Fraction

from v4l2d.common.protocol import LARGEST_SIDE

from . import pod, spa
from .library import META_HEADER
from .modes import Mode, Offer

_RAW_FORMATS = {"YUYV": spa.SPA_VIDEO_FORMAT_YUY2, "NV12": spa.SPA_VIDEO_FORMAT_NV12}
_BUFFER_COUNTS = (8, 2, 32)  # The default, the fewest and the most.


def enum_format(offer: Offer) -> bytes:
    mode = offer.mode
    rate, *limits = (pod.fraction(*each.as_integer_ratio()) for each in (mode.rate, *(offer.rates or ())))
    properties: dict[int, pod.Value | pod.Choice] = {
        **_media(mode.fourcc),
        spa.SPA_FORMAT_VIDEO_size: pod.rectangle(mode.width, mode.height),
        spa.SPA_FORMAT_VIDEO_framerate: pod.Choice(spa.SPA_CHOICE_Range, (rate, *limits)) if limits else rate,
    }
    if mode.fourcc in _RAW_FORMATS:
        properties[spa.SPA_FORMAT_VIDEO_colorRange] = pod.identifier(spa.SPA_VIDEO_COLOR_RANGE_16_235)
        properties[spa.SPA_FORMAT_VIDEO_colorMatrix] = pod.identifier(spa.SPA_VIDEO_COLOR_MATRIX_BT601)
    return pod.build(spa.SPA_TYPE_OBJECT_Format, spa.SPA_PARAM_EnumFormat, properties)


def mode_of(data: bytes) -> Mode | None:
    """The mode in a negotiated format. None if it is none that the node can give."""
    found = pod.parse(data)
    fourcc = next((each for each in (*_RAW_FORMATS, "MJPG") if _media(each).items() <= found.items()), None)
    match found.get(spa.SPA_FORMAT_VIDEO_size), found.get(spa.SPA_FORMAT_VIDEO_framerate):
        case (spa.SPA_TYPE_Rectangle, (width, height)), (spa.SPA_TYPE_Fraction, (frames, seconds)):
            if fourcc and frames and seconds and all(0 < side <= LARGEST_SIDE for side in (width, height)):
                return Mode(fourcc, width, height, Fraction(frames, seconds))
    return None


def buffers(mode: Mode) -> list[bytes]:
    memory = pod.integer(1 << spa.SPA_DATA_MemFd)
    layout: dict[int, pod.Value | pod.Choice] = {
        spa.SPA_PARAM_BUFFERS_buffers: pod.Choice(spa.SPA_CHOICE_Range, tuple(map(pod.integer, _BUFFER_COUNTS))),
        spa.SPA_PARAM_BUFFERS_blocks: pod.integer(1),
        spa.SPA_PARAM_BUFFERS_size: pod.integer(mode.buffer_size),
        spa.SPA_PARAM_BUFFERS_stride: pod.integer(mode.stride),
        spa.SPA_PARAM_BUFFERS_dataType: pod.Choice(spa.SPA_CHOICE_Flags, (memory,)),
    }
    header = {
        spa.SPA_PARAM_META_type: pod.identifier(spa.SPA_META_Header),
        spa.SPA_PARAM_META_size: pod.integer(META_HEADER.size),
    }
    return [
        pod.build(spa.SPA_TYPE_OBJECT_ParamBuffers, spa.SPA_PARAM_Buffers, layout),
        pod.build(spa.SPA_TYPE_OBJECT_ParamMeta, spa.SPA_PARAM_Meta, header),
    ]


def _media(fourcc: str) -> dict[int, pod.Value]:
    numbers = {spa.SPA_FORMAT_mediaType: spa.SPA_MEDIA_TYPE_video}
    if fourcc in _RAW_FORMATS:
        numbers[spa.SPA_FORMAT_mediaSubtype] = spa.SPA_MEDIA_SUBTYPE_raw
        numbers[spa.SPA_FORMAT_VIDEO_format] = _RAW_FORMATS[fourcc]
    else:
        numbers[spa.SPA_FORMAT_mediaSubtype] = spa.SPA_MEDIA_SUBTYPE_mjpg
    return {key: pod.identifier(number) for key, number in numbers.items()}
