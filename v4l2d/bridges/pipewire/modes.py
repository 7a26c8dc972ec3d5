"""The modes that a node offers, from what the camera lists."""

import math
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

from v4l2d.common import usual
from v4l2d.common.protocol import LARGEST_SIDE
from v4l2d.video import convertible, pixels

FORMATS = ("YUYV", "NV12", "MJPG")
MOST_OFFERS = 1024  # PipeWire drops a client that sends more than 4096 parameters.


Size = tuple[int, int]


class LinkMode(NamedTuple):
    fourcc: str
    width: int
    height: int
    rate: Fraction

    @property
    def stride(self) -> int:
        return {"YUYV": 2, "NV12": 1, "MJPG": 0}[self.fourcc] * self.width

    @property
    def buffer_size(self) -> int:
        if self.fourcc == "MJPG":  # Room for noise, tables and a thumbnail. Pages that stay unwritten cost nothing.
            return self.width * self.height * 3 + (1 << 16)
        return self.stride * self.height * (3 if self.fourcc == "NV12" else 2) // 2

    def __str__(self) -> str:
        return f"{self.fourcc} {self.width}x{self.height} at {float(self.rate):.4g} fps"


class LinkOffer(NamedTuple):
    mode: LinkMode
    rates: tuple[Fraction, Fraction] | None = None  # The slowest and the fastest, if any between them will do.


def offers(formats: Iterable[Mapping[str, Any]], source: Size | None) -> list[LinkOffer]:
    """Each size and rate in each format, the best first. `source` is the default crop's size, if there is one.

    Browsers skip a size that is a range, and take a range of rates for one rate. So a range is offered as a list.
    """
    is_native: dict[LinkOffer, bool] = {}
    upscaled: set[LinkOffer] = set()
    width, height = source or usual.SIZE
    for entry in formats:
        if entry["format"] not in convertible.INPUTS:
            continue
        for listed in entry["sizes"] or [{"width": width, "height": height}]:
            for offer in _offers_for(listed, (width, height)):
                is_native[offer] = is_native.get(offer, False) or offer.mode.fourcc == entry["format"]
                if source and "width" not in listed and (offer.mode.width > width or offer.mode.height > height):
                    upscaled.add(offer)

    def rank(offer: LinkOffer) -> tuple[float, ...]:
        mode = offer.mode
        return (
            bool(offer.rates),
            max(usual.FLUENT_FPS - mode.rate, 0),
            offer in upscaled,
            -mode.width * mode.height,
            abs(math.log(mode.rate / usual.FPS)),
            not is_native[offer],
            FORMATS.index(mode.fourcc),
        )

    return sorted(is_native, key=rank)[:MOST_OFFERS]


def _offers_for(listed: Mapping[str, Any], source: Size) -> Iterator[LinkOffer]:
    rates = list(_rates(listed))
    for width, height in _sizes(listed, source):
        width, height = width & ~1, height & ~1  # Pixels come in pairs.
        if not (0 < width <= LARGEST_SIDE and 0 < height <= LARGEST_SIDE):
            continue
        for fourcc in FORMATS:
            # GStreamer takes rows to be padded to four bytes, and WebRTC takes them to be unpadded.
            if fourcc != "NV12" or width % 4 == 0:
                yield from (LinkOffer(LinkMode(fourcc, width, height, rate), span) for rate, span in rates)


def _sizes(listed: Mapping[str, Any], source: Size) -> list[Size]:
    if "width" in listed:
        return [(listed["width"], listed["height"])]
    widths, heights = (
        range(listed[f"min-{side}"], min(listed[f"max-{side}"], LARGEST_SIDE) + 1, listed[f"step-{side}"] or 1)
        for side in ("width", "height")
    )
    within = [(width, height) for width, height in (*usual.SIZES, source) if width in widths and height in heights]
    # A scaler's limit, far past the usual sizes, would otherwise become the default.
    is_sensor_size = not within or max(listed["max-width"], listed["max-height"]) < LARGEST_SIDE
    return [*within, (widths[-1], heights[-1])] if widths and heights and is_sensor_size else within


def _rates(listed: Mapping[str, Any]) -> Iterator[tuple[Fraction, tuple[Fraction, Fraction] | None]]:
    slowest, fastest = listed.get("min-fps", 0), listed.get("max-fps", 0)
    within = [fastest, *(fps for fps in usual.RATES if slowest <= fps <= fastest), slowest]
    exact = (pixels.exact_rate(fps) for fps in listed.get("rates", within) if 0 < fps < 1e6)
    rates = [rate for rate in exact if rate] or [Fraction(usual.FPS)]
    for rate in rates:
        yield rate, None
        if rate > 1:
            yield Fraction(int(rate)), None  # WebRTC asks for 29/1 where it was offered 30000/1001.
    if 0 <= slowest < fastest:
        yield min(max(Fraction(usual.FPS), min(rates)), max(rates)), (min(rates), max(rates))
