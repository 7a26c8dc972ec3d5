"""The demo camera's picture: colour bars over a grey ramp, and a moving box.

It is made of flat rectangles, so that plain Python writes it fast enough in each pixel format.
"""

import struct
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

from v4l2d.kernel.formats import ImageFormat

from . import controls
from .inputs import Inputs

Colour = tuple[int, int, int]
Runs = tuple[tuple[int, Colour], ...]

_LEVELS = ((1, 1, 1), (1, 1, 0), (0, 1, 1), (0, 1, 0), (1, 0, 1), (1, 0, 0), (0, 0, 1), (0, 0, 0))
_BARS = [(191 * red, 191 * green, 191 * blue) for red, green, blue in _LEVELS]
_RAMP = [(level, level, level) for level in range(0, 256, 17)]
_TRACK, _BOX = (32, 36, 48), (255, 160, 32)
_BOX_WIDTH = 0.08


class Band(NamedTuple):
    """Equal rows. Each is a series of runs: an even number of pixels, and their RGB colour."""

    rows: int
    runs: Runs


def next_scene(image: ImageFormat, knobs: controls.DemoControls, inputs: Inputs) -> list[Band]:
    knobs.travelled += controls.SPEED.menu[knobs[controls.SPEED]]
    position = abs((knobs.travelled + knobs[controls.HEAD_START]) % 2000 - 1000) / 1000 * (1 - _BOX_WIDTH)
    bars = [colour if knobs[controls.BARS] >> index & 1 else _TRACK for index, colour in enumerate(_BARS)]
    # Each strip and each patch in it is given by where it ends, as a fraction of the whole picture.
    strips = [
        (0.66, _evenly(bars)),
        (0.70, [(1.0, _TRACK)]),
        (0.84, [(position, _TRACK), (position + _BOX_WIDTH, _BOX), (1.0, _TRACK)]),
        (0.88, [(1.0, _TRACK)]),
        (1.0, _evenly(_RAMP)),
    ]
    crop, bounds = inputs.crop, inputs.bounds
    across = (crop.left / bounds.width, crop.width / bounds.width) if bounds.width else (0.0, 1.0)
    down = (crop.top / bounds.height, crop.height / bounds.height) if bounds.height else (0.0, 1.0)
    bands = []
    for rows, (_, patches) in zip(_lengths([end for end, _ in strips], down, image.height), strips, strict=True):
        widths = _lengths([end for end, _ in patches], across, image.width)
        runs = [(width, _adjust(colour, knobs)) for width, (_, colour) in zip(widths, patches, strict=True)]
        bands.append(Band(rows, tuple(reversed(runs) if knobs[controls.MIRROR] else runs)))
    return bands


def _evenly(colours: list[Colour]) -> list[tuple[float, Colour]]:
    return [((index + 1) / len(colours), colour) for index, colour in enumerate(colours)]


def _lengths(ends: list[float], window: tuple[float, float], total: int) -> list[int]:
    """The even number of pixels that each stretch takes, when `window` (a start and a size) fills `total`."""
    start, size = window
    edges = [min(max(round((end - start) / size * total / 2) * 2, 0), total) for end in ends[:-1]]
    return [right - left for left, right in zip([0, *edges], [*edges, total], strict=True)]


def _adjust(colour: Colour, knobs: controls.DemoControls) -> Colour:
    warmth = 0 if knobs[controls.AUTO_WHITE] else (knobs[controls.TEMPERATURE] - controls.TEMPERATURE.default) // 60
    red, green, blue = (
        min(max((level - 128) * knobs[controls.CONTRAST] // 50 + 128 + knobs[controls.BRIGHTNESS] + tint, 0), 255)
        for level, tint in zip(colour, (warmth, 0, -warmth), strict=True)
    )
    return red, green, blue


def _ycbcr(colour: Colour, limited: bool = True) -> Colour:
    red, green, blue = colour
    luma = 0.299 * red + 0.587 * green + 0.114 * blue
    floor, luma_gain, chroma_gain = (16, 219 / 255, 224 / 255) if limited else (0, 1.0, 1.0)
    cb, cr = (blue - luma) / 1.772 * chroma_gain, (red - luma) / 1.402 * chroma_gain
    return round(floor + luma * luma_gain), min(round(128 + cb), 255), min(round(128 + cr), 255)


# For each colour plane: the picture rows in one of its rows, and the bytes of two pixels.
_Plane = tuple[int, Callable[[Colour], Sequence[int]]]
_NV12: tuple[_Plane, ...] = ((1, lambda colour: _ycbcr(colour)[:1] * 2), (2, lambda colour: _ycbcr(colour)[1:]))
_PLANES: dict[str, tuple[_Plane, ...]] = {
    "YUYV": ((1, lambda colour: [_ycbcr(colour)[index] for index in (0, 1, 0, 2)]),),
    "NV12": _NV12,
    "NM12": _NV12,
    "RGB3": ((1, lambda colour: colour * 2),),
    "GREY": ((1, lambda colour: _ycbcr(colour, limited=False)[:1] * 2),),
}


class Canvas:
    """The same memory serves every frame of a mode: faulting in a 720p frame takes longer than painting it."""

    def __init__(self, image: ImageFormat) -> None:
        self.image = image
        self._planes: list[bytearray] = []
        self._painted: set[tuple[int, Band]] = set()  # Each with its first row.

    def paint(self, bands: Sequence[Band]) -> Sequence[bytes | bytearray]:
        """Returns each memory plane, which holds until the next call."""
        image = self.image
        if image.fourcc == "MJPG":
            return [_jpeg(image.width, image.height, bands)]
        stride, colour_planes = image.planes[0].bytes_per_line, _PLANES[image.fourcc]
        sizes = [stride * (image.height // divisor) for divisor, _ in colour_planes]
        is_split = len(image.planes) > 1
        self._planes = self._planes or [bytearray(size) for size in (sizes if is_split else [sum(sizes)])]
        placed = set(zip(accumulate((band.rows for band in bands), initial=0), bands, strict=False))
        for top, band in placed - self._painted:
            for index, (divisor, pair) in enumerate(colour_planes):
                row = b"".join(bytes(pair(colour)) * (count // 2) for count, colour in band.runs).ljust(stride, b"\0")
                memory, base = (self._planes[index], 0) if is_split else (self._planes[0], sum(sizes[:index]))
                start, count = base + top // divisor * stride, band.rows // divisor
                memory[start : start + count * stride] = row * count
        self._painted = placed
        return self._planes


# The standard Huffman codes, which UVC cameras too leave out of their frames: for each size of a
# DC difference, and for the end of a block.
_LUMA_CODES = (["00", "010", "011", "100", "101", "110", "1110", "11110", "111110"], "1010")
_CHROMA_CODES = (["00", "01", "10", "110", "1110", "11110", "111110", "1111110", "11111110"], "00")


def _jpeg(width: int, height: int, bands: Sequence[Band]) -> bytes:
    """A baseline JPEG of flat 8×8 blocks. Each row of blocks restarts the coder, so equal rows are coded once."""
    across = -(-width // 8)
    pixel_rows = [band.runs for band in bands for _ in range(band.rows)]
    rows = (_block_row(runs, across) for runs in pixel_rows[::8])
    scan = b"".join(row + bytes([0xFF, 0xD0 + index % 8]) for index, row in enumerate(rows))[:-2]
    segments = (
        (0xDB, b"\0" + b"\x08" * 64),  # A step of 8 makes a block's coefficient its level.
        (0xC0, struct.pack(">BHHB", 8, height, width, 3) + bytes.fromhex("011100 021100 031100")),
        (0xDD, struct.pack(">H", across)),
        (0xDA, bytes.fromhex("03 0100 0211 0311 003f00")),
    )
    head = b"".join(struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body for marker, body in segments)
    return b"\xff\xd8" + head + scan + b"\xff\xd9"


@lru_cache(maxsize=64)
def _block_row(runs: Runs, across: int) -> bytes:
    colours = [colour for count, colour in runs for _ in range(count)]
    bits, previous = [], (128, 128, 128)
    for block in range(across):
        levels = _ycbcr(colours[block * 8], limited=False)
        for level, before, (sizes, end) in zip(levels, previous, (_LUMA_CODES, *[_CHROMA_CODES] * 2), strict=True):
            step = level - before
            size = abs(step).bit_length()
            bits += [sizes[size], f"{step if step > 0 else step + (1 << size) - 1:0{size}b}" if size else "", end]
        previous = levels
    text = "".join(bits)
    text += "1" * (-len(text) % 8)
    return int(text, 2).to_bytes(len(text) // 8, "big").replace(b"\xff", b"\xff\0")
