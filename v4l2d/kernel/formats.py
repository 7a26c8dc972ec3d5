"""Pixel formats, frame sizes and frame rates: listing them, and setting them."""

import errno
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from v4l2d.common.text import from_device, printable

from . import ioctls, structs
from .constants import CAP_TIMEPERFRAME, PIX_FMT_PRIV_MAGIC, BufferType, Field, FormatFlag, RangeType
from .handle import Handle

_BIG_ENDIAN = 1 << 31


class Span(NamedTuple):
    """The whole numbers from `low` to `high`, `step` apart."""

    low: int
    high: int
    step: int = 1

    def nearest(self, requested: int) -> int:
        if self.low == self.high:
            return self.low
        step = max(self.step, 1)
        steps = min(max(round((requested - self.low) / step), 0), (self.high - self.low) // step)
        return self.low + steps * step


class RateRange(NamedTuple):
    """Frames a second. `interval_step` is in seconds, and 0 for a continuous range."""

    low: float
    high: float
    interval_step: float = 0.0


# The bytes that a driver filled: the start and the end in each memory plane.
Extents = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class FrameSize:
    """One size, or a range of sizes, with its rates. A range has the rates of its largest size."""

    width: Span
    height: Span
    rates: tuple[float, ...] = ()
    rate_range: RateRange | None = None

    @property
    def is_discrete(self) -> bool:
        return self.width.low == self.width.high and self.height.low == self.height.high


@dataclass(frozen=True)
class FormatInfo:
    fourcc: str
    description: str
    compressed: bool
    sizes: tuple[FrameSize, ...]


class MemoryPlane(NamedTuple):
    bytes_per_line: int
    size: int


@dataclass(frozen=True)
class ImageFormat:
    """A format as the driver reports it."""

    fourcc: str
    width: int
    height: int
    planes: tuple[MemoryPlane, ...]
    field: int = Field.NONE
    colorspace: int = 0
    encoding: int = 0
    quantization: int = 0


def fourcc_name(code: int) -> str:
    name = printable((code & ~_BIG_ENDIAN).to_bytes(4, "little").decode("latin-1").rstrip(" "))
    return name + "-BE" if code & _BIG_ENDIAN else name


def fourcc_code(name: str) -> int:
    letters = name.removesuffix("-BE").ljust(4).encode("latin-1", errors="replace")[:4]
    return int.from_bytes(letters, "little") | (_BIG_ENDIAN if name.endswith("-BE") else 0)


def rate_of(interval: structs.v4l2_fract) -> float:
    return float(interval.denominator / interval.numerator) if interval.numerator else 0.0


def list_formats(handle: Handle, buffer_type: BufferType) -> tuple[FormatInfo, ...]:
    """Formats with equal sizes share one tuple, so that they can be grouped by its identity."""
    distinct: dict[tuple[FrameSize, ...], tuple[FrameSize, ...]] = {}
    return tuple(
        FormatInfo(
            fourcc=fourcc_name(entry.pixelformat),
            description=from_device(entry.description),
            compressed=bool(entry.flags & FormatFlag.COMPRESSED),
            sizes=distinct.setdefault(sizes := _list_sizes(handle, entry.pixelformat), sizes),
        )
        for entry in handle.each(ioctls.VIDIOC_ENUM_FMT, structs.v4l2_fmtdesc, type=buffer_type)
    )


def _list_sizes(handle: Handle, code: int) -> tuple[FrameSize, ...]:
    sizes = []
    for entry in handle.each(ioctls.VIDIOC_ENUM_FRAMESIZES, structs.v4l2_frmsizeenum, pixel_format=code):
        if entry.type != RangeType.DISCRETE:
            steps = entry.stepwise
            width = Span(steps.min_width, steps.max_width, steps.step_width)
            height = Span(steps.min_height, steps.max_height, steps.step_height)
            return (_with_rates(handle, code, width, height),)
        size = entry.discrete
        sizes.append(_with_rates(handle, code, Span(size.width, size.width), Span(size.height, size.height)))
    return tuple(sizes)


def _with_rates(handle: Handle, code: int, width: Span, height: Span) -> FrameSize:
    rates = []
    mode = {"pixel_format": code, "width": width.high, "height": height.high}
    for entry in handle.each(ioctls.VIDIOC_ENUM_FRAMEINTERVALS, structs.v4l2_frmivalenum, **mode):
        if entry.type != RangeType.DISCRETE:
            steps = entry.stepwise
            step_rate = rate_of(steps.step) if entry.type == RangeType.STEPWISE else 0
            span = RateRange(rate_of(steps.max), rate_of(steps.min), 1 / step_rate if step_rate else 0.0)
            return FrameSize(width, height, rate_range=span)
        rates.append(rate_of(entry.discrete))
    return FrameSize(width, height, tuple(filter(None, rates)))


def _decode(answer: structs.v4l2_format) -> ImageFormat:
    if answer.type == BufferType.VIDEO_CAPTURE_MPLANE:
        pix = answer.fmt.pix_mp
        planes = tuple(MemoryPlane(p.bytesperline, p.sizeimage) for p in pix.plane_fmt[: pix.num_planes])
        extended = True
    else:
        pix = answer.fmt.pix
        planes = (MemoryPlane(pix.bytesperline, pix.sizeimage),)
        extended = pix.priv == PIX_FMT_PRIV_MAGIC
    colour = (pix.ycbcr_enc, pix.quantization) if extended else (0, 0)
    name = fourcc_name(pix.pixelformat)
    return ImageFormat(name, pix.width, pix.height, planes, pix.field, pix.colorspace, *colour)


def _proposal(buffer_type: BufferType, fourcc: str, width: int, height: int) -> structs.v4l2_format:
    """Row lengths and colour fields stay zero, so that nothing another program set carries over."""
    proposal = structs.v4l2_format(type=buffer_type)
    pix = proposal.fmt.pix_mp if buffer_type == BufferType.VIDEO_CAPTURE_MPLANE else proposal.fmt.pix
    pix.pixelformat, pix.width, pix.height, pix.field = fourcc_code(fourcc), width, height, Field.ANY
    return proposal


def get_format(handle: Handle, buffer_type: BufferType) -> ImageFormat | None:
    answer = structs.v4l2_format(type=buffer_type)
    return _decode(answer) if handle.ask(ioctls.VIDIOC_G_FMT, answer) else None


def set_format(handle: Handle, buffer_type: BufferType, fourcc: str, width: int, height: int) -> ImageFormat:
    proposal = _proposal(buffer_type, fourcc, width, height)
    if handle.attempt(ioctls.VIDIOC_S_FMT, proposal, errno.ENOTTY):
        handle.call(ioctls.VIDIOC_G_FMT, proposal)
    return _decode(proposal)


def try_format(handle: Handle, buffer_type: BufferType, fourcc: str, width: int, height: int) -> ImageFormat | None:
    """None from a driver without TRY_FMT."""
    proposal = _proposal(buffer_type, fourcc, width, height)
    return _decode(proposal) if handle.ask(ioctls.VIDIOC_TRY_FMT, proposal) else None


def set_rate(handle: Handle, buffer_type: BufferType, fps: float) -> float:
    """Ask for a rate, unless `fps` is 0. Return the driver's rate, or 0 if it does not say."""
    parameters = structs.v4l2_streamparm(type=buffer_type)
    if not handle.ask(ioctls.VIDIOC_G_PARM, parameters):
        return 0.0
    capture = parameters.parm.capture
    if fps and capture.capability & CAP_TIMEPERFRAME:
        rate = Fraction(fps).limit_denominator(1001)
        capture.timeperframe = structs.v4l2_fract(rate.denominator, rate.numerator)
        if not handle.ask(ioctls.VIDIOC_S_PARM, parameters):
            handle.call(ioctls.VIDIOC_G_PARM, parameters)
    return rate_of(capture.timeperframe)
