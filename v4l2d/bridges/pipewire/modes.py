"""The modes that a node offers: the client's list in each pixel format, in the order in which consumers try them."""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import NamedTuple

from v4l2d import client
from v4l2d.bridges.feed import FeedMode
from v4l2d.common import usual

FORMATS = ("YUYV", "NV12", "MJPG")
MOST_OFFERS = 1024  # PipeWire drops a client that sends more than 4096 parameters.


class LinkOffer(NamedTuple):
    mode: FeedMode
    rates: tuple[Fraction, Fraction] | None = None  # The slowest and the fastest, if any between them will do.


def offers(modes: Iterable[client.OfferedMode]) -> list[LinkOffer]:
    """Each size and rate in each format, the best first. Ranges come last, as browsers take one for a single rate."""
    ranks: dict[LinkOffer, tuple[float, ...]] = {}
    for mode in modes:
        for fourcc in FORMATS:
            if fourcc == "NV12" and mode.width % 4:
                continue  # GStreamer takes rows to be padded to four bytes, and WebRTC takes them to be unpadded.
            native_rates = _with_whole_rates(mode.rates_by_format.get(fourcc, ()))
            for rate, limits in _rates(mode):
                ranks[LinkOffer(FeedMode(fourcc, mode.width, mode.height, rate), limits)] = (
                    bool(limits),
                    max(usual.FLUENT_FPS - rate, 0),
                    mode.is_upscaled,
                    -mode.width * mode.height,
                    abs(math.log(rate / usual.FPS)),
                    rate not in native_rates,
                    FORMATS.index(fourcc),
                )
    return sorted(ranks, key=ranks.__getitem__)[:MOST_OFFERS]


def _rates(mode: client.OfferedMode) -> Iterator[tuple[Fraction, tuple[Fraction, Fraction] | None]]:
    yield from ((rate, None) for rate in _with_whole_rates(mode.rates))
    if limits := mode.rate_range:
        yield min(max(Fraction(usual.FPS), limits[0]), limits[1]), limits


def _with_whole_rates(rates: tuple[Fraction, ...]) -> list[Fraction]:
    """WebRTC asks for 29/1 where it was offered 30000/1001."""
    return [*rates, *(Fraction(int(rate)) for rate in rates if rate > 1)]
