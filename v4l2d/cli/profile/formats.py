"""A node's formats, sizes and rates, as the `formats` of a profile."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from v4l2d import client, errors
from v4l2d.common.text import listed
from v4l2d.kernel.uvc import tables
from v4l2d.video import convertible

_NEAREST_FIRST = sorted(range(-99, 100), key=abs)
Omit = Callable[[str], None]  # Takes what the profile lacks, as the object of a sentence.


def describe_formats(node: client.Node, omit: Omit) -> list[dict[str, Any]]:
    own = node.formats()
    known = [entry for entry in own if entry["format"] in tables.FORMATS][: tables.MOST_FORMATS]
    if others := [entry["format"] for entry in own if entry not in known]:
        omit(f"the formats {listed(others)}")
    described = []
    for entry in known:
        if sizes := _describe_sizes(node, entry, omit):
            facts = _picture_facts(node, entry["format"], next(iter(sizes)), omit)
            described.append({"fourcc": entry["format"], "sizes": sizes, **facts})
    return described


def listed_rate(interval: int) -> float:
    """As `ListFormats` gives it for a webcam's frame interval."""
    seconds, frames = tables.interval_fraction(interval)
    return round(frames / seconds, 3)


def written_rate(fps: float) -> float:
    """The number for which the simulator lists `fps`, after it has rounded to UVC's ticks and to a fraction."""
    for candidate in (round(fps + offset * step, 5) for step in (1e-3, 1e-4, 1e-5) for offset in _NEAREST_FIRST):
        if tables.SLOWEST <= candidate <= tables.FASTEST and listed_rate(tables.interval_of(candidate)) == fps:
            return int(candidate) if candidate.is_integer() else candidate
    return fps


def _describe_sizes(node: client.Node, entry: Mapping[str, Any], omit: Omit) -> dict[str, list[float]]:
    sizes: dict[str, list[float]] = {}
    for width, height, rates in _discrete_modes(node, entry, omit):
        name = f"{width}x{height}"
        kept = [fps for fps in rates if tables.SLOWEST <= fps <= tables.FASTEST][: tables.MOST_RATES]
        fits = width in tables.SIDES and height in tables.SIDES and len(sizes) < tables.MOST_SIZES
        if not (fits and kept):
            omit(f"{entry['format']} at {name}")
            continue
        if len(kept) < len(rates):
            omit(f"some rates of {entry['format']} at {name}")
        sizes.setdefault(name, [written_rate(fps) for fps in kept])
    return sizes


def _discrete_modes(node: client.Node, entry: Mapping[str, Any], omit: Omit) -> Iterator[tuple[int, int, list[float]]]:
    for size in entry["sizes"] or [None]:
        if size and "width" in size and size.get("rates"):
            yield size["width"], size["height"], size["rates"]
            continue
        omit("ranges and unlisted values of sizes and rates, for which it has the usual ones")
        # As YUYV, since `offered_modes` skips a format that cannot be converted.
        for mode in node.offered_modes([{"format": "YUYV", "sizes": [size] if size else []}]):
            yield mode.width, mode.height, [round(float(fps), 3) for fps in mode.rates]


def _picture_facts(node: client.Node, fourcc: str, size: str, omit: Omit) -> dict[str, str]:
    """The matrix, the range and the field, where they are not a webcam's usual ones."""
    width, height = (node.mode["width"], node.mode["height"]) if node.mode else map(int, size.split("x"))
    tried = None
    if node.mode.get("format", fourcc) == fourcc:  # The daemon does not ask a running camera about other modes.
        with suppress(errors.Error):  # A faulty camera needs its profile most.
            tried = node.try_format(format=fourcc, width=width, height=height, native=True)
    if tried is None:
        if convertible.is_yuv(fourcc):
            omit(f"the colour matrix and range of {fourcc}" + ", since the camera is in use" * bool(node.mode))
        return {}
    facts = {
        "matrix": "bt709" if tried.encoding == "bt709" else "",
        "range": "full" if convertible.is_yuv(fourcc) and tried.range == "full" else "",
        "field": "" if tried.field == "none" else tried.field,
    }
    return {key: value for key, value in facts.items() if value}
