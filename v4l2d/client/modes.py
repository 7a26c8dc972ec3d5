"""The one list of sizes and rates that a camera file, a PipeWire node and the viewer offer."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from v4l2d.common import usual
from v4l2d.common.protocol import LARGEST_SIDE
from v4l2d.video import convertible, pixels

Size = tuple[int, int]
_Listed = Mapping[str, Any]  # One of the `sizes` of a format in `ListFormats`: a size or a range of sizes.


@dataclass(frozen=True)
class OfferedMode:
    width: int
    height: int
    rates: tuple[Fraction, ...]  # The fastest first.
    rates_by_format: Mapping[str, tuple[Fraction, ...]]  # What the camera gives at this size without conversion.
    rate_range: tuple[Fraction, Fraction] | None  # The slowest and the fastest, if any rate between them works.
    is_upscaled: bool  # The camera's scaler makes it from a smaller picture.


def offered_modes(formats: Iterable[Mapping[str, Any]], sensor: Size | None) -> list[OfferedMode]:
    """Upright, and the largest size first. `sensor` is the size of the default crop, if the camera has one."""
    usable = [entry for entry in formats if entry["format"] in convertible.INPUTS]
    coloured = [entry for entry in usable if entry["format"] not in pixels.COLOURLESS]
    natural = sensor or usual.SIZE
    sources: dict[Size, list[tuple[str, _Listed]]] = {}
    for entry in coloured or usable:
        for listed in entry["sizes"] or [{"width": natural[0], "height": natural[1]}]:
            for width, height in _sizes(listed, natural):
                if min(width, height) >= 2 and max(width, height) <= LARGEST_SIDE:
                    # In YUYV and NV12, pixels come in pairs.
                    sources.setdefault((width & ~1, height & ~1), []).append((entry["format"], listed))
    by_area = sorted(sources, key=lambda size: (size[0] * size[1], size), reverse=True)
    modes = [_mode(size, sources[size], sensor) for size in by_area]
    if any(entry.get("sideways") for entry in usable):
        return [replace(mode, width=mode.height, height=mode.width) for mode in modes]
    return modes


def _mode(size: Size, sources: list[tuple[str, _Listed]], sensor: Size | None) -> OfferedMode:
    by_format: dict[str, tuple[Fraction, ...]] = {}
    for fourcc, listed in sources:
        by_format[fourcc] = _fastest_first(*by_format.get(fourcc, ()), *_rates(listed))
    ranges = [_rates(listed) for _, listed in sources if listed.get("min-fps", 0) < listed.get("max-fps", 0)]
    rate_range = max(((min(rates), max(rates)) for rates in ranges), key=lambda ends: ends[1], default=None)
    is_larger = sensor is not None and (size[0] > sensor[0] or size[1] > sensor[1])
    is_upscaled = is_larger and not any("width" in listed for _, listed in sources)
    rates = _fastest_first(*(rate for rates in by_format.values() for rate in rates))
    return OfferedMode(*size, rates, by_format, rate_range, is_upscaled)


def _sizes(listed: _Listed, natural: Size) -> list[Size]:
    """Browsers ignore a range of sizes, so a range becomes the usual sizes within it."""
    if "width" in listed:
        return [(listed["width"], listed["height"])]
    widths, heights = (
        range(listed[f"min-{side}"], min(listed[f"max-{side}"], LARGEST_SIDE) + 1, listed[f"step-{side}"] or 1)
        for side in ("width", "height")
    )
    within = [(width, height) for width, height in (*usual.SIZES, natural) if width in widths and height in heights]
    # A range that reaches 8192 ends at a scaler's limit, not at a sensor's size, and nobody wants that as a default.
    has_useful_end = not within or max(listed["max-width"], listed["max-height"]) < LARGEST_SIDE
    return [*within, (widths[-1], heights[-1])] if widths and heights and has_useful_end else within


def _rates(listed: _Listed) -> list[Fraction]:
    slowest, fastest = listed.get("min-fps", 0), listed.get("max-fps", 0)
    within = [fastest, *(fps for fps in usual.RATES if slowest <= fps <= fastest), slowest]
    exact = (pixels.exact_rate(fps) for fps in listed.get("rates", within) if 0 < fps < 1e6)
    return [rate for rate in exact if rate] or [Fraction(usual.FPS)]


def _fastest_first(*rates: Fraction) -> tuple[Fraction, ...]:
    return tuple(sorted(set(rates), reverse=True))
