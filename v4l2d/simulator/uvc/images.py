"""The frames that a profile can ask for: files, patterns and flat pictures."""

import re
import struct
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from .tables import COMPRESSED, FORMATS


@dataclass(frozen=True)
class Fill:
    patterns: tuple[bytes, ...]  # For the whole frame, or for its luma plane and for the rest.


@dataclass(frozen=True)
class Flat:
    luma: int


Source = Path | bytes | Fill | Flat

_DELIMITERS = {"H264": b"\0\0\0\1\x09", "HEVC": b"\0\0\0\1\x46\x01"}  # Each access unit begins with one.
_FLICKER = (126, 128, 130, 130, 128)
_DC_SIZE_CODES = ("00", "010", "011", "100", "101", "110", "1110", "11110")  # JPEG's standard table for luma.


def frames_of(source: Source, fourcc: str, width: int, height: int) -> list[bytes]:
    length, pixels = width * height * FORMATS[fourcc].bits // 8, width * height
    if isinstance(source, Flat):
        if fourcc == "MJPG":
            return [flat_jpeg(width, height, source.luma)]
        source = Fill(_flat_patterns(fourcc, source.luma))
    if isinstance(source, Fill):
        lengths = [length] if len(source.patterns) == 1 else [pixels, length - pixels]
        return [b"".join(map(_repeated, source.patterns, lengths))]
    if isinstance(source, Path):
        source = Path(str(source).replace("{size}", f"{width}x{height}")).read_bytes()
    if delimiter := _DELIMITERS.get(fourcc):
        return [unit for unit in re.split(b"(?=%s)" % delimiter, source) if unit]
    return [source if fourcc in COMPRESSED else _repeated(source, length)]


def numbered(number: int, length: int) -> bytes:
    """The number in 8 bytes, and then its lowest byte throughout, so that a torn frame shows."""
    return struct.pack("<Q", number) + bytes([number % 256]) * (length - 8)


def flickering_jpeg(number: int, width: int, height: int) -> bytes:
    """Its grey changes enough for a torn frame to show, and too little to look like an unsettled exposure."""
    return flat_jpeg(width, height, _FLICKER[number % len(_FLICKER)])


def _repeated(pattern: bytes, length: int) -> bytes:
    return (pattern * (length // len(pattern) + 1))[:length]


def _flat_patterns(fourcc: str, luma: int) -> tuple[bytes, ...]:
    level = bytes([luma])
    return {
        "YUYV": (level + b"\x80",),
        "UYVY": (b"\x80" + level,),
        "NV12": (level, b"\x80"),
        "YU12": (level, b"\x80"),
        "Y10": (struct.pack("<H", luma << 2),),
        "RGBP": (struct.pack("<H", luma >> 3 << 11 | luma >> 2 << 5 | luma >> 3),),
    }.get(fourcc, (level,))


@lru_cache(maxsize=32)
def flat_jpeg(width: int, height: int, luma: int = 128) -> bytes:
    """4:2:2 and without Huffman tables, as many webcams send it."""
    level = (luma - 128) // 2  # The first block's DC coefficient, at a quantiser of 16. The others repeat it.
    size = abs(level).bit_length()
    first = _DC_SIZE_CODES[size] + (f"{level if level > 0 else level + (1 << size) - 1:0{size}b}" if size else "")
    bits = first + ("00101000101000000000" * (-(-width // 16) * -(-height // 8)))[2:]
    bits += "1" * (-len(bits) % 8)
    return (
        b"\xff\xd8\xff\xdb\x00\x43\x00" + b"\x10" * 64
        + b"\xff\xc0\x00\x11\x08" + struct.pack(">HH", height, width)
        + bytes.fromhex("03 012100 021100 031100")
        + bytes.fromhex("ffda000c03 0100 0211 0311 003f00")
        + int(bits, 2).to_bytes(len(bits) // 8, "big").replace(b"\xff", b"\xff\0") + b"\xff\xd9"
    )  # fmt: skip
