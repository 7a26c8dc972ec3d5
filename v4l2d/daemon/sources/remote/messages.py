"""Checking the type and range of every value in a producer's messages."""

import itertools
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

from v4l2d import errors
from v4l2d.common.protocol import LARGEST_SIDE
from v4l2d.common.source import wire
from v4l2d.common.source.wire import ProtocolError, SourceMode
from v4l2d.common.text import listed, printable, shown
from v4l2d.kernel.constants import Colorspace, ControlType, Quantization, YcbcrEncoding
from v4l2d.kernel.controls import ControlInfo
from v4l2d.kernel.formats import ImageFormat
from v4l2d.video import convertible
from v4l2d.video.layout import ColourPlane, Layout, check_raw_size, packed_image

Fields = Mapping[str, Any]

_T = TypeVar("_T")
_MOST_MODES, _MOST_RATES, _MOST_CONTROLS, _MOST_MENU_ITEMS = 1024, 64, 256, 256
_MOST_PADDING = 4096
_LONGEST_TEXT = 500
_LARGEST_INT = 2**63 - 1
_ENCODINGS = {
    "bt601": YcbcrEncoding._601,
    "bt709": YcbcrEncoding._709,
    "bt2020": YcbcrEncoding.BT2020,
    "smpte240m": YcbcrEncoding.SMPTE240M,
}
_RANGES = {"limited": Quantization.LIM_RANGE, "full": Quantization.FULL_RANGE}
_CONTROL_TYPES = set(range(ControlType.INTEGER, ControlType.INTEGER64 + 1)) | {ControlType.INTEGER_MENU}
_CONTROL_NAME = re.compile("[a-z0-9_]{1,64}")


@dataclass(frozen=True)
class ProducerLimits:
    """What one kind of producer may send."""

    formats: Collection[str]
    largest_area: int = LARGEST_SIDE**2
    most_buffers: int = wire.MOST_BUFFERS
    largest_json: int = wire.LARGEST_JSON
    fastest: float = wire.FASTEST  # Frames a second. It has to wait if it sends more.
    # Only for a program of ours: closing a file of a FUSE server that does not answer would block for ever.
    takes_descriptors: bool = True


class ProducerHello(NamedTuple):
    modes: tuple[SourceMode, ...]
    properties: Fields  # Unchecked: they mean something only to whoever started the producer.
    frames: "SentFormat | None"


@dataclass(frozen=True)
class SentFormat:
    """The frames that a producer sends."""

    image: ImageFormat  # With tight rows, whatever the planes have.
    planes: tuple[ColourPlane, ...]  # As they lie in an inline frame or an allocated buffer.
    fps: float

    @property
    def size(self) -> int:
        return sum(plane.stride * plane.rows for plane in self.planes)

    def layout(self) -> Layout:
        """For copies of the frames. It has their strides where V4L2 can express them, so that a plane is one move."""
        image, first = self.image, self.planes[0]
        padded = packed_image(image.fourcc, image.width, image.height, first.stride - first.row_bytes)
        layout = Layout(replace(image, planes=padded.planes), compressed=False)
        return layout if layout.planes == self.planes else Layout(image, compressed=False)


def integer(fields: Fields, key: str, low: int, high: int, default: int | None = None) -> int:
    return in_range(key, fields.get(key, default), low, high)


def read_hello(fields: Fields, limits: ProducerLimits) -> ProducerHello:
    if fields["type"] != "hello":
        raise ProtocolError('The first message must be "hello".')
    integer(fields, "version", wire.VERSION, _LARGEST_INT)  # A later producer hears our version, and falls back to it.
    modes = tuple(
        SourceMode(*_picture(mode, limits), tuple(filter(None, map(_rate, items(mode, "rates", object, _MOST_RATES)))))
        for mode in items(fields, "modes", dict, _MOST_MODES)
    )
    frames = None if fields.get("frames") is None else read_format(typed("frames", fields["frames"], dict), limits)
    return ProducerHello(modes, typed("properties", fields.get("properties", {}), dict), frames)


def read_format(fields: Fields, limits: ProducerLimits) -> SentFormat:
    fourcc, width, height = _picture(fields, limits)
    encoding = _ENCODINGS[_choice(fields, "encoding", _ENCODINGS, "bt601")]
    colour_range = _choice(fields, "range", _RANGES, "limited" if convertible.is_yuv(fourcc) else "full")
    image = replace(
        packed_image(fourcc, width, height),
        colorspace=Colorspace.SRGB,
        encoding=encoding,
        quantization=_RANGES[colour_range],
    )
    tight = Layout(image, compressed=False).planes
    given = items(fields, "strides", int, len(tight)) or [plane.row_bytes for plane in tight]
    if len(given) != len(tight):
        raise ProtocolError(f'"strides" must have one number for each of the {len(tight)} planes of {fourcc}.')
    planes = [
        plane._replace(stride=in_range("strides", stride, plane.row_bytes, plane.row_bytes + _MOST_PADDING))
        for plane, stride in zip(tight, given, strict=True)
    ]
    offsets = itertools.accumulate((plane.stride * plane.rows for plane in planes), initial=0)
    placed = tuple(plane._replace(offset=offset) for plane, offset in zip(planes, offsets, strict=False))
    return SentFormat(image, placed, _rate(fields.get("fps", 0)))


def read_planes(fields: Fields, sent: SentFormat, descriptors: int) -> tuple[ColourPlane, ...]:
    """Of a `buffer` message. `memory_plane` is the index of a plane's descriptor."""
    given = items(fields, "planes", dict, len(sent.planes))
    if len(given) != len(sent.planes) or not descriptors:
        raise ProtocolError(f"A buffer of {sent.image.fourcc} needs {len(sent.planes)} planes, and their descriptors.")
    return tuple(
        plane._replace(
            memory_plane=integer(where, "descriptor", 0, descriptors - 1, 0), offset=integer(where, "offset", 0, 2**31)
        )
        for plane, where in zip(sent.planes, given, strict=True)
    )


def read_controls(fields: Fields) -> dict[str, ControlInfo]:
    controls = map(_control, items(fields, "controls", dict, _MOST_CONTROLS))
    return {control.name: control for control in controls}


def read_error(fields: Fields) -> errors.Error:
    name, message = text("error", fields.get("error")), text("message", fields.get("message", ""))
    return errors.from_bus(errors.BUS_PREFIX + name, message or f"The camera has failed: {name}.")


def _picture(fields: Fields, limits: ProducerLimits) -> tuple[str, int, int]:
    fourcc = _choice(fields, "format", limits.formats)
    width, height = (integer(fields, key, 2, LARGEST_SIDE) for key in ("width", "height"))
    check_raw_size(fourcc, width, height, limits.largest_area)
    return fourcc, width, height


def _control(fields: Fields) -> ControlInfo:
    name, kind = text("name", fields.get("name")), integer(fields, "type", 0, _LARGEST_INT)
    if not _CONTROL_NAME.fullmatch(name) or kind not in _CONTROL_TYPES:
        raise ProtocolError(f"The control {shown(name)} has a name or a type that is not allowed.")
    minimum = _signed("minimum", fields.get("minimum"))
    menu = items(fields, "menu", list, _MOST_MENU_ITEMS)
    if any(len(item) != 2 for item in menu):
        raise ProtocolError('Each item of "menu" must be a number and a text.')
    return ControlInfo(
        id=integer(fields, "id", 1, 0x0FFFFFFF),
        name=name,
        label=text("label", fields.get("label", name)),
        type=kind,
        minimum=minimum,
        maximum=integer(fields, "maximum", minimum, _LARGEST_INT),
        step=integer(fields, "step", 0, _LARGEST_INT, 1),
        default=_signed("default", fields.get("default", 0)),
        flags=integer(fields, "flags", 0, 0xFFFF, 0),
        menu=tuple((in_range("menu", index, 0, 2**31 - 1), text("menu", label)) for index, label in menu),
    )


def typed(key: str, value: object, kind: type[_T]) -> _T:
    if not isinstance(value, kind):
        raise ProtocolError(f'"{key}" has the wrong type: {shown(value)}.')
    return value


def items(fields: Fields, key: str, kind: type[_T], most: int) -> list[_T]:
    given = typed(key, fields.get(key, []), list)
    if len(given) > most:
        raise ProtocolError(f'"{key}" has {len(given)} items. The most is {most}.')
    return [typed(key, item, kind) for item in given]


def in_range(key: str, value: object, low: int, high: int) -> int:
    if type(value) is not int or not low <= value <= high:
        raise ProtocolError(f'"{key}" must be a whole number from {low} to {high}, not {shown(value)}.')
    return value


def _signed(key: str, value: object) -> int:
    return in_range(key, value, -_LARGEST_INT - 1, _LARGEST_INT)


def _rate(value: object) -> float:
    if not isinstance(value, int | float) or not (value == 0 or wire.SLOWEST <= value <= wire.FASTEST):
        raise ProtocolError(f"A rate must be from {wire.SLOWEST} to {wire.FASTEST}, not {shown(value)}.")
    return float(value)


def text(key: str, value: object) -> str:
    return printable(typed(key, value, str)[:_LONGEST_TEXT])


def _choice(fields: Fields, key: str, choices: Collection[str], default: str = "") -> str:
    value = typed(key, fields.get(key, ""), str) or default
    if value not in choices:
        raise ProtocolError(f'"{key}" cannot be {shown(value)}. The choices are: {listed(choices)}.')
    return value
