"""Choosing the camera's mode for a request."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from v4l2d import errors
from v4l2d.common.text import listed, quoted
from v4l2d.daemon.devices.probe import NodeInfo
from v4l2d.kernel.formats import FormatInfo, FrameSize, Span
from v4l2d.video import convertible, pixels

from .request import LARGEST_SIDE, SNAPSHOT, Request

_USUAL_FPS = 30.0
_FLUENT_FPS = 23.9


@dataclass(frozen=True)
class Mode:
    fourcc: str
    width: int
    height: int
    fps: float
    compressed: bool = False


def with_fourcc(request: Request, info: NodeInfo, device: str) -> Request:
    """Replace the format that the client named by its FourCC."""
    if not request.format:
        return request
    native = [entry.fourcc for entry in info.video.formats]
    if fourcc := pixels.find_fourcc(request.format, [*native, *convertible.OUTPUTS]):
        return replace(request, format=fourcc)
    raise errors.NotSupported(
        f"{device} cannot give the format {quoted(request.format)}. Its own formats are: {listed(native)}. "
        f"By conversion: {listed(convertible.OUTPUTS)}."
    )


def plan_modes(info: NodeInfo, request: Request, device: str) -> list[Mode]:
    """The best mode, then a compressed one to fall back on if the USB bus has no room for the first."""
    formats = [entry for entry in info.video.formats if entry.fourcc == request.format]
    if not formats:
        must_convert = request.format or request.flip or request.rotate or request.transport == SNAPSHOT
        formats = [e for e in info.video.formats if e.fourcc in convertible.INPUTS or not must_convert]
    # Wishes describe the picture that the client gets, after any rotation.
    if request.turns_sideways:
        request = replace(request, width=request.height, height=request.width)
    modes = [mode for entry in formats for mode in _modes(entry, info, request)]
    modes = [mode for mode in modes if max(mode.width, mode.height) <= LARGEST_SIDE]
    if not modes:
        raise errors.NotSupported(
            f"{device} has no mode that can serve this request. "
            f"Its formats are: {listed(entry.fourcc for entry in info.video.formats)}."
        )
    best, *others = sorted(modes, key=lambda mode: _rank(mode, request))
    fallbacks = [] if best.compressed else [mode for mode in others if mode.compressed]
    return [best, *fallbacks[:1]]


def _modes(entry: FormatInfo, info: NodeInfo, request: Request) -> Iterator[Mode]:
    crop = info.crop.current if info.crop.settable else None
    natural = (crop.width, crop.height) if crop else info.video.current_size
    width, height = complete_size(request.width, request.height, *natural)
    # A driver that lists no sizes gets the wish, and makes of it what it can.
    for size in entry.sizes or (FrameSize(Span(width, width), Span(height, height)),):
        fps = _nearest_rate(size, request.fps or _USUAL_FPS) or info.video.configuration.fps
        yield Mode(entry.fourcc, size.width.nearest(width), size.height.nearest(height), fps, entry.compressed)


def complete_size(width: int, height: int, whole_width: int, whole_height: int) -> tuple[int, int]:
    """Fill in what a wish leaves open, keeping the proportions of the whole picture."""

    def even(side: float) -> int:
        return min(max(round(side / 2) * 2, 2), LARGEST_SIDE)

    if width and not height:
        return width, even(width * whole_height / max(whole_width, 1))
    if height and not width:
        return even(height * whole_width / max(whole_height, 1)), height
    return width or whole_width, height or whole_height


def _nearest_rate(size: FrameSize, wish: float) -> float:
    span = size.rate_range
    if span is None or not span.high:
        return min(size.rates, key=lambda rate: _distance(rate, wish), default=0.0)
    rate = min(max(wish, span.low), span.high)
    if span.interval_step:
        steps = round((1 / rate - 1 / span.high) / span.interval_step)
        rate = max(1 / (1 / span.high + steps * span.interval_step), span.low)
    return rate


def _distance(value: float, wish: float) -> float:
    return abs(math.log(value / wish)) if value and wish else 0.0


def _rank(mode: Mode, request: Request) -> tuple[float, ...]:
    readable = mode.fourcc in convertible.INPUTS
    stutter = max(_FLUENT_FPS - mode.fps, 0) if mode.fps else 0
    return (
        not readable,
        mode.fourcc in pixels.COLOURLESS,
        _distance(mode.width, request.width) + _distance(mode.height, request.height),
        round(_distance(mode.fps, request.fps), 2) if request.fps else stutter,
        -mode.width * mode.height,
        round(_distance(mode.fps, request.fps or _USUAL_FPS), 2),
        convertible.INPUTS.index(mode.fourcc) if readable else 0,
    )
