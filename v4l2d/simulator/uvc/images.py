"""The frames that a profile can ask for: files, patterns and flat pictures."""

import re
import struct
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

from v4l2d.kernel.uvc.tables import COMPRESSED, FORMATS, FRAME_BASED
from v4l2d.video import h264


@dataclass(frozen=True)
class Fill:
    patterns: tuple[bytes, ...]  # For the whole frame, or for its luma plane and for the rest.


@dataclass(frozen=True)
class Flat:
    luma: int


Source = Path | bytes | Fill | Flat

_DELIMITERS = {"H264": b"\0\0\0\1\x09", "HEVC": b"\0\0\0\1\x46\x01"}  # Each access unit begins with one.
_FILE_TYPES = {
    "an MP4 or MOV file": rb".{4}(ftyp|moov|mdat)",
    "a Matroska or WebM file": rb"\x1a\x45\xdf\xa3",
    "an AVI file": rb"RIFF.{4}AVI ",
    "an MPEG transport stream": rb"G[@\0][\0\x11].{185}G.{187}G",
    "a Y4M file": rb"YUV4MPEG2 ",
    "a PNG picture": rb"\x89PNG",
    "a JPEG picture": rb"\xff\xd8\xff[\xc0\xc4\xdb\xe0-\xef\xfe]",
}
_SEARCHED_BYTES = 1 << 16
# The NAL units that may begin an access unit: those that precede slices, and a picture's first slice.
_OPENERS = {
    "H264": re.compile(rb"[\x06-\x09\x27\x28\x47\x48\x67\x68]|[\x01\x21\x41\x61\x25\x45\x65][\x80-\xff]"),
    "HEVC": re.compile(rb"[\x40-\x47\x4e]|[\0-\x3f].[\x80-\xff]", re.DOTALL),
}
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
    if fourcc in FRAME_BASED:
        return _access_units(source, fourcc)
    return [source if fourcc in COMPRESSED else _repeated(source, length)]


def why_unplayable(file: Path, fourcc: str) -> str:
    """Empty if the file may hold frames of this format. A profile is free to have corrupt ones."""
    with file.open("rb") as opened:
        head = opened.read(_SEARCHED_BYTES)
    kind = next((name for name, start in _FILE_TYPES.items() if re.match(start, head, re.DOTALL)), "")
    if fourcc in FRAME_BASED:
        kind = kind or ("" if b"\0\0\1" in head else "a file with no start code")
        options = f"-bf 0 -f {fourcc.lower()}"
    elif fourcc == "MJPG":
        kind, options = "" if "JPEG" in kind else kind, "-frames:v 1 -f mjpeg"
    else:
        options = "-frames:v 1 -pix_fmt FORMAT -f rawvideo"
    return kind and f"it is {kind}, not bare {fourcc}. Convert it with `ffmpeg -i FILE {options} NEW`"


def _access_units(stream: bytes, fourcc: str) -> list[bytes]:
    if (delimiter := _DELIMITERS[fourcc]) in stream:
        return [unit for unit in re.split(b"(?=%s)" % delimiter, stream) if unit]
    cuts = [0]
    for code in re.finditer(b"\0?\0\0\1", stream):
        if _OPENERS[fourcc].match(stream, code.end()) and h264.has_picture(stream[cuts[-1] : code.start()], fourcc):
            cuts.append(code.start())
    return [stream[start:end] for start, end in pairwise((*cuts, len(stream)))]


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
        **dict.fromkeys(("YUYV", "YVYU"), (level + b"\x80",)),
        "UYVY": (b"\x80" + level,),
        **dict.fromkeys(("NV12", "NV21", "YU12", "YV12"), (level, b"\x80")),
        "Y10": (struct.pack("<H", luma << 2),),
        "Y12": (struct.pack("<H", luma << 4),),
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
