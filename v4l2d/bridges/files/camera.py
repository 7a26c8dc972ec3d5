"""A shared camera, and the sizes and rates that its file offers."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from v4l2d import client
from v4l2d.common import usual
from v4l2d.common.protocol import LARGEST_SIDE
from v4l2d.video import convertible, pixels

Size = tuple[int, int]
Modes = dict[Size, tuple[Fraction, ...]]  # The largest size first, and its fastest rate first.


@dataclass(eq=False)
class Camera:
    """It outlasts an unplug for as long as its file is open."""

    device: client.Device
    modes: Modes
    is_present: bool = True
    is_withdrawn: bool = False  # It is no longer shared under this file.
    openers: set[int] = field(default_factory=set)  # Their nodes.

    @property
    def file_name(self) -> str:
        return self.device.shared_path.rpartition("/")[2]

    @property
    def number(self) -> int:
        return int(self.file_name.removeprefix("video"))


def offered_modes(formats: list[dict[str, Any]], natural: Size) -> Modes:
    """Every size and rate that the camera has in any format, since the daemon converts between formats.

    Browsers take only a list, so a range becomes the picture's `natural` size and the usual smaller ones.
    """
    usable = [entry for entry in formats if entry["format"] in convertible.INPUTS]
    coloured = [entry for entry in usable if entry["format"] not in pixels.COLOURLESS]
    rates: dict[Size, set[Fraction]] = {}
    for entry in coloured or usable:
        for listed in entry["sizes"] or [{"width": natural[0], "height": natural[1], "rates": []}]:
            for width, height in _sizes(listed, natural):
                if min(width, height) >= 2 and max(width, height) <= LARGEST_SIDE:
                    # In YUYV and NV12, pixels come in pairs.
                    rates.setdefault((width & ~1, height & ~1), set()).update(filter(None, _rates(listed)))
    by_area = sorted(rates, key=lambda size: (size[0] * size[1], size), reverse=True)
    return {size: tuple(sorted(rates[size], reverse=True)) or (Fraction(usual.FPS),) for size in by_area}


def natural_size(device: client.Device) -> Size:
    crop = device.crop
    return (crop.current.width, crop.current.height) if crop.available else usual.SIZE


def _sizes(listed: dict[str, Any], natural: Size) -> Iterator[Size]:
    if "width" in listed:
        yield listed["width"], listed["height"]
        return

    def within(side: int, name: str) -> int:
        return int(min(max(side, listed[f"min-{name}"]), listed[f"max-{name}"]))

    yield within(natural[0], "width"), within(natural[1], "height")
    for width, height in usual.SIZES:
        if (width, height) == (within(min(width, natural[0]), "width"), within(min(height, natural[1]), "height")):
            yield width, height


def _rates(listed: dict[str, Any]) -> Iterator[Fraction]:
    if "rates" in listed:
        return map(pixels.exact_rate, listed["rates"])
    in_range = (rate for rate in usual.RATES if listed["min-fps"] <= rate <= listed["max-fps"])
    return map(pixels.exact_rate, (listed["max-fps"], *in_range))
