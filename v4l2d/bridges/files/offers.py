"""The camera behind a file, and the formats, sizes and rates that the file offers for it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

from v4l2d import client
from v4l2d.common import usual
from v4l2d.common.protocol import LARGEST_SIDE
from v4l2d.kernel.formats import Span
from v4l2d.video import convertible, pixels

Size = tuple[int, int]
Rates = tuple[Fraction, ...]
_CONVERTED = {"YUYV": "YUYV 4:2:2", "NV12": "Y/UV 4:2:0", "MJPG": "Motion-JPEG"}
_IN_SEVERAL_BUFFERS = ("NM", "YM")  # How those FourCCs begin. The file has only the single-planar calls.


class Colours(NamedTuple):
    """As in `v4l2d.Format`. The defaults are those of conversion, and what browsers take every camera for."""

    colorspace: str = "srgb"
    encoding: str = "bt601"
    range: str = "limited"


@dataclass
class Offer:
    """One format."""

    description: str
    is_compressed: bool
    sizes: dict[Size, Rates]  # The fastest rate first.
    colours: Colours | None = None  # None while the camera's own are not known.
    is_own: bool = False
    ranges: list[tuple[Span, Span]] = field(default_factory=list)  # Widths and heights that work but are not listed.
    default_size: Size | None = None  # Set on the format that the file has when it is opened.


@dataclass(eq=False)
class FileCamera:
    """A shared camera. After an unplug it is kept for as long as its file is open."""

    device: client.Device
    offers: dict[str, Offer]  # By FourCC, in the order in which they are listed.
    is_present: bool = True
    is_withdrawn: bool = False  # It is no longer shared under this file.
    openers: set[int] = field(default_factory=set)  # The FUSE node id of each open file.

    @property
    def file_name(self) -> str:
        return self.device.shared_path.rpartition("/")[2]

    @property
    def number(self) -> int:
        return int(self.file_name.removeprefix("video"))

    def learn_colours(self) -> None:
        """Only a user who may capture can ask, so call it within `acting_for`."""
        for fourcc, offer in self.offers.items():
            if offer.colours is None and convertible.is_yuv(fourcc) and fourcc in convertible.OUTPUTS:
                width, height = offer.default_size or next(iter(offer.sizes))
                with suppress(client.Error):  # It runs in another mode, so the frames will be converted anyway.
                    found = self.device.try_format(format=fourcc, width=width, height=height, native=True)
                    offer.colours = Colours(found.colorspace, found.encoding, found.range)


def is_in_place(device: client.Device) -> bool:
    return device.capture_node is not None and device.shared_path == device.capture_node.path


def offers_for(device: client.Device) -> dict[str, Offer]:
    """A file in the camera's place offers what the camera did, so that programs choose as they did before."""
    listed, offers = device.formats(), {}
    for entry in listed if is_in_place(device) else ():
        if not entry["format"].startswith(_IN_SEVERAL_BUFFERS) and (offer := _own_offer(device, entry)).sizes:
            offers[entry["format"]] = offer
    sizes = {(mode.width, mode.height): mode.rates for mode in device.offered_modes(listed)}
    for fourcc, description in _CONVERTED.items() if sizes else ():
        offers.setdefault(fourcc, Offer(description, fourcc in pixels.JPEG, sizes, Colours()))
    return offers


def _own_offer(device: client.Device, entry: Mapping[str, Any]) -> Offer:
    offer, default = Offer(entry["description"], entry["compressed"], {}, is_own=True), device.default_format
    if default.get("format") == entry["format"]:
        offer.default_size = default["width"], default["height"]
    for listed in entry["sizes"] or [dict(zip(("width", "height"), offer.default_size or usual.SIZE, strict=True))]:
        # The menu's rules turn ranges into lists. They go by the size alone, for a format that can be converted.
        for mode in device.offered_modes([{"format": "YUYV", "sizes": [listed]}]):
            offer.sizes.setdefault((listed.get("width", mode.width), listed.get("height", mode.height)), mode.rates)
        if "width" not in listed:
            offer.ranges.append((_span(listed, "width"), _span(listed, "height")))
    return offer


def _span(listed: Mapping[str, Any], side: str) -> Span:
    return Span(max(listed[f"min-{side}"], 1), min(listed[f"max-{side}"], LARGEST_SIDE), listed[f"step-{side}"])
