"""Which of libcamera's formats, sizes and rates are worth offering. Nothing here calls libcamera."""

import math
from collections.abc import Sequence

from v4l2d.common import usual

Size = tuple[int, int]

# libcamera names RGB by the bits of a little-endian word, and V4L2 mostly by the order of the bytes.
# XBGR8888 is left out: every ISP has another RGB format, and the virtual pipeline of 0.8 swaps its red and blue.
FOURCCS = {
    "YUYV": "YUYV",
    "UYVY": "UYVY",
    "YVYU": "YVYU",
    "NV12": "NV12",
    "NV21": "NV21",
    "NV16": "NV16",
    "YUV420": "YU12",
    "BGR888": "RGB3",
    "RGB888": "BGR3",
    "XRGB8888": "XR24",
    "RGB565": "RGBP",
    "R8": "GREY",
}
_NARROWEST = 320
_WIDEST_UNBINNED = 2560
_NEARLY_ALL = 0.97
_TOLERANCE = 1.005


def scaled_sizes(smallest: Size, largest: Size) -> list[Size]:
    """For an ISP that scales. Half the largest size is the sensor's binned mode, which has the whole field of view."""
    half = largest[0] // 4 * 2, largest[1] // 4 * 2
    sizes = {*usual.SIZES, smallest, *([half] if largest[0] > _WIDEST_UNBINNED else [])}
    within = [size for size in sizes if _covers(largest, size) and _covers(size, smallest) and size[0] >= _NARROWEST]
    return sorted({*within, (largest[0] & ~1, largest[1] & ~1)})


def uncropped_sizes(largest: Size) -> list[Size]:
    """For the software ISP, which makes a smaller size by cutting out the middle. The daemon scales instead.

    It takes the smallest sensor mode that covers a size with its border, so a little under half selects the binned one.
    """
    half = (largest[0] // 2 - 4) & ~7, (largest[1] // 2 - 4) & ~3
    sizes = [half, largest] if largest[0] > _WIDEST_UNBINNED else [largest]
    return [next((each for each in usual.SIZES if _is_nearly(size, each)), size) for size in sizes]


def rates_within(shortest: int, longest: int) -> tuple[float, ...]:
    """From the limits of a frame's duration, in microseconds. The fastest first."""
    fastest, slowest = 1e6 / max(shortest, 1000), 1e6 / max(longest, shortest, 1000)
    rates = [float(rate) for rate in usual.RATES if slowest / _TOLERANCE <= rate <= fastest * _TOLERANCE]
    if not rates or rates[0] < min(fastest * _NEARLY_ALL, usual.FPS):
        rates.insert(0, max(math.floor(fastest * 100) / 100, 0.01))
    return tuple(rates)


def _covers(outer: Sequence[float], inner: Sequence[float]) -> bool:
    return outer[0] >= inner[0] and outer[1] >= inner[1]


def _is_nearly(whole: Size, part: Size) -> bool:
    return _covers(whole, part) and _covers(part, [side * _NEARLY_ALL for side in whole])
