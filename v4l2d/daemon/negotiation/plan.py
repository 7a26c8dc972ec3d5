"""The mode that the camera should run in for all of its streams: the cheapest one that covers them."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from v4l2d import errors
from v4l2d.common.protocol import LARGEST_SIDE
from v4l2d.daemon.sources.source import Mode, ModeList
from v4l2d.kernel.formats import Span
from v4l2d.video import pixels

from .demand import Demand, covering_rate, distance, distinct_formats, format_preference, sizes_of
from .pacing import is_faster

# Either outweighs any lack of size or rate.
_UNUSABLE, _COLOURLESS = 1e6, 1e3


@dataclass(frozen=True)
class Plan:
    mode: Mode
    compressed: Mode | None = None  # To try if the USB bus has no room for `mode`.
    rollback: Mode | None = None  # To try if the camera refuses both. It serves those who were there first.


def plan(
    offered: ModeList,
    demands: Collection[Demand],
    joining: Demand | None = None,
    running: Mode | None = None,
    refused: Collection[Mode] = (),
    zoom: float = 1.0,
) -> Plan:
    """The running streams' `demands` come first: nothing is taken from them for the stream that is `joining`.

    A digital `zoom` comes last: it gets a larger mode only where that costs no stream its rate.
    """
    if running and any(demand.is_pinned for demand in demands):
        return Plan(running)
    if running and offered.formats and all(entry.fourcc != running.fourcc for entry in offered.formats):
        running = None  # The camera has given that format up.
    everyone = {*demands, *filter(None, [joining])}
    modes = [*filter(None, [running]), *_candidates(offered, everyone)]
    if zoom > 1:  # Rounded up, so that a camera with a range of sizes does not restart at every step.
        modes += _candidates(offered, everyone, math.ceil(zoom))
    if joining and demands:
        modes += _candidates(offered, demands)
    modes = [mode for mode in modes if mode not in refused] or modes
    if not modes:
        raise errors.NotSupported("The camera offers no mode that v4l2d can capture in.")

    def harm(mode: Mode) -> float:
        return sum(shortfall(mode, demand) for demand in set(demands))

    def rank(mode: Mode) -> tuple[float, ...]:
        conversions = sum((demand.fourcc, demand.size) != (mode.fourcc, mode.size) for demand in everyone)
        cost = (mode.width * mode.height, conversions, round(mode.fps), mode != running, format_preference(mode.fourcc))
        blur = max(_blur(mode, demand, zoom) for demand in everyone)
        return harm(mode), shortfall(mode, joining) if joining else 0, blur, *cost

    def lacks_nothing(mode: Mode) -> bool:
        return not any(shortfall(mode, demand) or _blur(mode, demand, zoom) > 1 for demand in everyone)

    # A card may have a hundred modes. If one has just the size that is wanted and lacks nothing, no other size can win.
    size = _covering_size(everyone)
    best = min([mode for mode in modes if mode.size == size and lacks_nothing(mode)] or modes, key=rank)
    if running and joining and rank(best)[:3] == rank(running)[:3]:
        return Plan(running)  # A join never restarts the camera only to make it cheaper.
    usable = (
        m
        for m in modes
        if m.compressed and m.can_skip_frames and harm(m) <= harm(best) and all(_is_usable(m, d) for d in everyone)
    )
    compressed = None if best.compressed else min(usable, key=rank, default=None)
    if running or not (joining and demands):
        return Plan(best, compressed, running)
    return Plan(best, compressed, plan(offered, demands, zoom=zoom).mode)


def shortfall(mode: Mode, demand: Demand) -> float:
    """How far a mode is from covering a demand. 0 if it does."""
    if not _is_usable(mode, demand):
        return _UNUSABLE
    lacks_colour = demand.needs_colour and mode.fourcc in pixels.COLOURLESS
    lacks = (
        distance(min(mode.width, demand.width), demand.width),
        distance(min(mode.height, demand.height), demand.height),
        distance(mode.fps, demand.fps) if is_faster(demand.fps, mode.fps) else 0,
    )
    return lacks_colour * _COLOURLESS + sum(lacks)


def _blur(mode: Mode, demand: Demand, zoom: float) -> float:
    """By how much a zoomed picture is enlarged. 1 if it is not."""
    if zoom == 1 or demand.is_pinned:
        return 1
    return max(demand.width * zoom / max(mode.width, 1), demand.height * zoom / max(mode.height, 1), 1)


def _is_usable(mode: Mode, demand: Demand) -> bool:
    return (mode.fourcc, mode.size) == (demand.fourcc, demand.size) or demand.can_be_converted_from(mode.fourcc)


def _covering_size(demands: Collection[Demand]) -> tuple[int, int]:
    return max(demand.width for demand in demands), max(demand.height for demand in demands)


def _candidates(offered: ModeList, demands: Collection[Demand], scale: int = 1) -> Iterator[Mode]:
    """For each format and size, the slowest rate that is fast enough. Of a range, the least size that is enough."""
    pinned = [demand for demand in demands if demand.is_pinned]
    width, height = _covering_size(pinned or demands)
    fps = max(demand.fps for demand in demands)
    for entry in distinct_formats(offered.formats, {demand.fourcc for demand in demands}):
        for size in sizes_of(entry, width, height):
            sides = (_at_least(size.width, width * scale), _at_least(size.height, height * scale))
            if max(sides) <= LARGEST_SIDE:
                rate = covering_rate(size, fps or 1) or offered.fps
                yield Mode(entry.fourcc, *sides, rate, entry.compressed)


def _at_least(span: Span, side: int) -> int:
    nearest = span.nearest(side)
    return nearest if nearest >= side else span.nearest(nearest + span.step)
