"""The framing of JPEG: where a picture begins and ends, mending its header, and the standard Huffman tables."""

import mmap
import struct
from fractions import Fraction
from typing import NamedTuple

START, END = b"\xff\xd8", b"\xff\xd9"
_APP0, _QUANTISERS, _SCAN = 0xE0, 0xDB, 0xDA
_FRAME_HEADERS = frozenset(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_SEGMENTS = frozenset((*range(0xC0, 0xD0), *range(0xDA, 0xFF)))  # The markers that a length follows.
_LONGEST_JUNK = 512
_MOST_STEPS = 256  # A hostile frame must not keep the capture thread walking.

Memory = mmap.mmap | bytes | bytearray


class Header(NamedTuple):
    start: int
    scan: int  # Where the entropy-coded data begins.
    mended: bytes  # The whole header, if the camera's has a flaw.
    size: tuple[int, int]


def read_header(memory: Memory, start: int, end: int) -> Header | None:
    """Skips the same junk as FFmpeg does. None if there is no picture."""
    first = memory.find(START, start, min(start + _LONGEST_JUNK, end))
    at, segments, is_flawed = first + 2, [START], False
    for _ in range(_MOST_STEPS if first >= 0 else 0):
        marker = memory.find(b"\xff", at, end)
        if not 0 <= marker <= end - 4 or memory[marker : marker + 2] == END:
            return None
        kind, length = memory[marker + 1], int.from_bytes(memory[marker + 2 : marker + 4])
        is_flawed |= marker != at
        if kind not in _SEGMENTS or length < 2:
            is_flawed |= kind != 0xFF  # Any number of 0xFF bytes may pad a marker.
            at = marker + 1
            continue
        at = marker + 2 + length
        if at > end:
            return None
        segment = bytes(memory[marker:at])
        segments.append(_without_zeros(segment) if kind == _QUANTISERS else segment)
        is_flawed |= segments[-1] != segment
        if kind == _SCAN:
            frame = next((each for each in segments if each[1] in _FRAME_HEADERS), b"")
            size = int.from_bytes(frame[7:9]), int.from_bytes(frame[5:7])
            return Header(first, at, b"".join(segments) if is_flawed else b"", size) if frame else None
    return None


def _without_zeros(segment: bytes) -> bytes:
    """Many decoders refuse a quantiser of 0, and FFmpeg's picture is the same with 1."""
    tables, at = bytearray(segment), 4
    while at < len(tables):
        width = 2 if tables[at] >> 4 else 1
        end = min(at + 1 + 64 * width, len(tables))
        if 0 in tables[at + 1 : end]:
            for entry in range(at + 1, end - width + 1, width):
                tables[entry + width - 1] |= not any(tables[entry : entry + width])
        at = end
    return bytes(tables)


def with_sample_aspect(picture: bytes, aspect: Fraction) -> bytes:
    """A JFIF segment with no unit states the shape of a pixel."""
    rest = picture[2:]
    if rest[:2] == bytes([0xFF, _APP0]) and rest[4:9] == b"JFIF\0":
        rest = rest[2 + int.from_bytes(rest[2:4]) :]
    return START + struct.pack(">BBH5sHBHHH", 0xFF, _APP0, 16, b"JFIF", 0x102, 0, *aspect.as_integer_ratio(), 0) + rest


HUFFMAN_MARKER = 0xC4
# From T.81, annex K: the id, the number of codes of each length, and the symbols out of order.
_HUFFMAN_CODES = (
    (0x00, (0, 1, 5, 1, 1, 1, 1, 1, 1, 0, 0, 0, 0, 0, 0, 0), ""),
    (0x01, (0, 3, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0, 0, 0, 0), ""),
    (
        0x10,
        (0, 2, 1, 3, 3, 2, 4, 3, 5, 5, 4, 4, 0, 0, 1, 125),
        "01020300041105122131410613516107227114328191a1082342b1c11552d1f02433627282",
    ),
    (
        0x11,
        (0, 2, 1, 2, 4, 4, 3, 4, 7, 5, 4, 4, 0, 1, 2, 119),
        "000102031104052131061241510761711322328108144291a1b1c109233352f0156272d10a162434e125f1",
    ),
)


def _huffman_table(table: int, counts: tuple[int, ...], first_symbols: str) -> bytes:
    first = bytes.fromhex(first_symbols)
    symbols = [run << 4 | size for run in range(16) for size in range(1, 11)] if first else range(12)
    return bytes([table, *counts, *first, *(symbol for symbol in symbols if symbol not in first)])


HUFFMAN_TABLES = b"".join(_huffman_table(*table) for table in _HUFFMAN_CODES)  # The body of a segment.


def with_huffman_tables(picture: bytes) -> bytes:
    """Webcams leave the standard tables out of their frames, and an image file needs them."""
    header = read_header(picture, 0, len(picture))
    if header is None or bytes([0xFF, HUFFMAN_MARKER]) in picture[: header.scan]:
        return picture
    at = picture.rindex(b"\xff\xda", 0, header.scan)
    segment = struct.pack(">BBH", 0xFF, HUFFMAN_MARKER, len(HUFFMAN_TABLES) + 2) + HUFFMAN_TABLES
    return picture[:at] + segment + picture[at:]
