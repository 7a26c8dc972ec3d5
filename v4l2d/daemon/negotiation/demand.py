"""What a request demands of the camera: the mode nearest to it, as if it had the camera to itself."""

import math
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, replace

from v4l2d import errors
from v4l2d.common import usual
from v4l2d.common.protocol import LARGEST_SIDE
from v4l2d.common.text import listed, quoted
from v4l2d.daemon.sources.source import Mode, ModeList
from v4l2d.kernel.formats import FormatInfo, FrameSize, Span
from v4l2d.video import convertible, h264, pixels
from v4l2d.video.layout import data_rows
from v4l2d.video.view import PLAIN, View

from .pacing import is_faster
from .request import Request

_LARGEST_DEFAULT_CONVERSION = 1920 * 1080
_PREFERENCES = {fourcc: index for index, fourcc in enumerate(convertible.INPUTS)}
_GROUPS = (_PREFERENCES, pixels.COLOURLESS, convertible.DEEP, h264.FORMATS)
_KINDS = {fourcc: tuple(fourcc in other for other in _GROUPS) for group in _GROUPS for fourcc in group}


@dataclass(frozen=True)
class Demand:
    """What the camera must deliver for one stream. The size is that before any rotation."""

    fourcc: str  # The format that would need no conversion, or "" if every format needs one.
    width: int
    height: int
    fps: float
    is_pinned: bool = False  # Only frames of exactly this format and size will do.
    needs_colour: bool = False
    needs_depth: bool = False  # Its 16-bit values cannot be made from 8 bits.

    def can_be_converted_from(self, fourcc: str) -> bool:
        return not self.is_pinned and fourcc in (convertible.DEEP if self.needs_depth else convertible.INPUTS)

    @property
    def size(self) -> tuple[int, int]:
        return self.width, self.height

    def capped_at(self, other: "Demand") -> "Demand":
        fps = min(self.fps, other.fps)
        return replace(self, width=min(self.width, other.width), height=min(self.height, other.height), fps=fps)


def with_fourcc(request: Request, modes: ModeList, device: str) -> Request:
    """Replace the format that the client named by its FourCC."""
    if not modes.formats:
        raise errors.NotSupported(f"{device} offers no format to capture in. {modes.problem}".strip())
    if not request.format:
        return request
    native = [entry.fourcc for entry in modes.formats]
    if fourcc := pixels.find_fourcc(request.format, [*native, *convertible.OUTPUTS]):
        return replace(request, format=fourcc)
    raise errors.NotSupported(
        f"{device} cannot give the format {quoted(request.format)}. Its own formats are: {listed(native)}. "
        f"By conversion: {listed(convertible.OUTPUTS)}."
    )


def view_for(request: Request, fourcc: str, view: View) -> View:
    """The software controls apply unless the frames cannot be decoded, or the format that is named cannot be made."""
    can_be_made = not request.format or request.format in convertible.OUTPUTS
    return view if request.may_convert and can_be_made and fourcc in convertible.INPUTS else PLAIN


def demand_alone(modes: ModeList, request: Request, device: str, view: View = PLAIN) -> Demand:
    """What a request gets from a camera that nobody else uses."""
    if request.turns_sideways:  # A request describes the picture that the client gets.
        request = _sideways(request)
    mode = _nearest_mode(modes, request, device)
    view = view_for(request, mode.fourcc, view)
    if view.turn.is_sideways:
        turned = _sideways(request)
        other = _nearest_mode(modes, turned, device)
        # A program that asks for 1280x720 knows nothing of the turn, and is best served with 720x1280.
        is_unaware = request.width and request.height and _size_distance(mode, request) < _size_distance(other, turned)
        if request.exact or not is_unaware:
            request, mode = turned, other
    size = complete_size(request.width, request.height, *mode.size) if request.exact else mode.size
    if _is_too_large_to_convert(mode, request):
        shrink = math.sqrt(_LARGEST_DEFAULT_CONVERSION / (mode.width * mode.height))
        size = complete_size(round(mode.width * shrink / 2) * 2, 0, *mode.size)
    fourcc = request.format or mode.fourcc
    is_untouched = not request.turns and view == PLAIN and (fourcc, size) == (mode.fourcc, mode.size)
    can_be_derived = fourcc in convertible.OUTPUTS and request.may_convert
    return Demand(
        "" if request.turns else fourcc,
        *size,
        _rate_alone(modes, mode, request, mode.can_skip_frames or not is_untouched),
        is_pinned=is_untouched and not can_be_derived,
        needs_colour=not {mode.fourcc, fourcc} & pixels.COLOURLESS,
        needs_depth={mode.fourcc, fourcc} <= convertible.DEEP,
    )


def complete_size(width: int, height: int, whole_width: int, whole_height: int) -> tuple[int, int]:
    """Fill in what a request leaves open, keeping the proportions of the whole picture."""

    def even(side: float) -> int:
        return min(max(round(side / 2) * 2, 2), LARGEST_SIDE)

    if width and not height:
        return width, even(width * whole_height / max(whole_width, 1))
    if height and not width:
        return even(height * whole_width / max(whole_height, 1)), height
    return width or whole_width, height or whole_height


def distance(value: float, requested: float) -> float:
    return abs(math.log(value / requested)) if value and requested else 0.0


def format_preference(fourcc: str) -> int:
    return _PREFERENCES.get(fourcc, 0)


def distinct_formats(formats: Iterable[FormatInfo], named: Container[str] = ()) -> list[FormatInfo]:
    """The named formats, and the best of each group of others that differ in nothing else. A card may list eighty."""
    best: dict[object, FormatInfo] = {}
    for entry in formats:
        fourcc = entry.fourcc
        key = id(entry.sizes), fourcc in named and fourcc, entry.compressed, _KINDS.get(fourcc)
        if (rival := best.get(key)) is None or _PREFERENCES.get(fourcc, 0) < _PREFERENCES.get(rival.fourcc, 0):
            best[key] = entry
    return list(best.values())


def sizes_of(entry: FormatInfo, width: int, height: int) -> tuple[FrameSize, ...]:
    """A driver that lists no sizes is asked for the given one, and makes of it what it can."""
    return entry.sizes or (FrameSize(Span(width, width), Span(height, height)),)


def nearest_rate(size: FrameSize, requested: float) -> float:
    span = size.rate_range
    if span is None or not span.high:
        return min(size.rates, key=lambda rate: distance(rate, requested), default=0.0)
    rate = min(max(requested, span.low), span.high)
    if span.interval_step:
        steps = round((1 / rate - 1 / span.high) / span.interval_step)
        rate = max(1 / (1 / span.high + steps * span.interval_step), span.low)
    return rate


def covering_rate(size: FrameSize, fps: float) -> float:
    """The slowest rate that is at least `fps`, or else the fastest."""
    rates = (nearest_rate(size, fps), size.rate_range.high) if size.rate_range else size.rates
    return min((rate for rate in rates if not is_faster(fps, rate)), default=max(rates, default=0.0))


def _sideways(request: Request) -> Request:
    return replace(request, width=request.height, height=request.width)


def _nearest_mode(modes: ModeList, request: Request, device: str) -> Mode:
    formats = distinct_formats(modes.formats, [request.format])
    must_convert = request.format or request.turns
    usable = [entry for entry in formats if entry.fourcc in convertible.INPUTS or not must_convert]
    named = [entry for entry in formats if entry.fourcc == request.format]
    best = _best_of(named or usable, modes, request)
    if best is None:
        raise errors.NotSupported(
            f"{device} has no mode that can serve this request. "
            f"Its formats are: {listed(entry.fourcc for entry in modes.formats)}."
        )
    if named and request.may_convert and request.format in convertible.OUTPUTS:
        sized = request if request.names_size else replace(request, width=best.width, height=best.height)
        if not _size_distance(best, sized) and not is_faster(request.fps or usual.FLUENT_FPS, best.fps):
            return best  # No other format can come nearer.
        other = _best_of(usable, modes, sized)
        if other and _is_worth_converting(other, best, sized):
            return other
    return best


def _is_worth_converting(other: Mode, own: Mode, request: Request) -> bool:
    """Whether another format comes nearer to the request than the one that it names."""
    if other.fourcc in pixels.COLOURLESS or own.fourcc in convertible.DEEP:
        return False
    if other.size != own.size:
        is_larger = other.width * other.height > own.width * own.height
        return is_larger and _size_distance(other, request) < _size_distance(own, request)
    return is_faster(request.fps or usual.FLUENT_FPS, own.fps) and is_faster(other.fps, own.fps)


def _best_of(formats: list[FormatInfo], modes: ModeList, request: Request) -> Mode | None:
    fitting = (
        mode for entry in formats for mode in _nearest_in(entry, modes, request) if max(mode.size) <= LARGEST_SIDE
    )
    return min(fitting, key=lambda mode: _rank(mode, request), default=None)


def _nearest_in(entry: FormatInfo, modes: ModeList, request: Request) -> Iterator[Mode]:
    width, height = complete_size(request.width, request.height, *modes.natural_size)
    choose_rate = covering_rate if request.exact and request.fps else nearest_rate
    for size in sizes_of(entry, width, height):
        is_named = size.height.low == request.height and request.width in (0, size.width.low)
        if size.is_discrete and not is_named and data_rows(entry, size.width.low, size.height.low):
            continue
        fps = choose_rate(size, request.fps or usual.FPS) or modes.fps
        yield Mode(entry.fourcc, size.width.nearest(width), size.height.nearest(height), fps, entry.compressed)


def _rate_alone(modes: ModeList, mode: Mode, request: Request, can_skip_frames: bool) -> float:
    """The mode's rate, unless frames are to be skipped: for `exact`, or below the camera's slowest rate."""
    if not (can_skip_frames and is_faster(mode.fps, request.fps)):
        return mode.fps
    entry = next(entry for entry in modes.formats if entry.fourcc == mode.fourcc)
    sizes = [
        size for size in entry.sizes if mode.size == tuple(map(Span.nearest, (size.width, size.height), mode.size))
    ]
    slowest = min((covering_rate(size, request.fps / 1000) or mode.fps for size in sizes), default=mode.fps)
    return request.fps if request.exact or slowest > request.fps else mode.fps


def _is_too_large_to_convert(mode: Mode, request: Request) -> bool:
    is_converted = request.turns or request.format not in ("", mode.fourcc)
    is_large = mode.width * mode.height > _LARGEST_DEFAULT_CONVERSION
    return is_converted and is_large and not request.names_size


def _size_distance(mode: Mode, request: Request) -> float:
    return distance(mode.width, request.width) + distance(mode.height, request.height)


def _rank(mode: Mode, request: Request) -> tuple[float, ...]:
    stutter = max(usual.FLUENT_FPS - mode.fps, 0) if mode.fps else 0
    return (
        # A client that names no format may be unable to decode H.264.
        mode.fourcc not in _PREFERENCES or not (mode.can_skip_frames or request.format),
        mode.fourcc not in convertible.DEEP if request.format in convertible.DEEP else mode.fourcc in pixels.COLOURLESS,
        _size_distance(mode, request),
        _is_too_large_to_convert(mode, request),
        request.exact and is_faster(request.fps, mode.fps),
        round(distance(mode.fps, request.fps), 2) if request.fps else stutter,
        not mode.can_skip_frames,
        -mode.width * mode.height,
        round(distance(mode.fps, request.fps or usual.FPS), 2),
        format_preference(mode.fourcc),
    )
