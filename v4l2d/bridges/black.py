"""Black frames, for programs that give up on a camera which sends nothing."""

import struct

# The Huffman tables of T.81, annex K: the id, the number of codes of each length, and the symbols out of order.
# A decoder keeps them for the webcam's frames, which have none and count on these.
_TABLES = (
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
_STEP_TO_BLACK = "111110" + "01111111" + "1010"  # A DC difference of eight bits, -128, and the end of the block.
_SAME_LUMA, _SAME_CHROMA = "00" + "1010", "00" + "00"


def black_frame(fourcc: str, width: int, height: int) -> bytes:
    """`fourcc` is YUYV or NV12, in limited range, or MJPG."""
    pixels = width * height
    if fourcc == "MJPG":
        return _jpeg(width, height)
    return b"\x10\x80" * pixels if fourcc == "YUYV" else b"\x10" * pixels + b"\x80" * (pixels // 2)


def _jpeg(width: int, height: int) -> bytes:
    """Baseline 4:2:2, as webcams send it. An encoder would cost every session FFmpeg's memory for this one picture."""
    units = -(-width // 16) * -(-height // 8)
    bits = _STEP_TO_BLACK + ((_SAME_LUMA * 2 + _SAME_CHROMA * 2) * units).removeprefix(_SAME_LUMA)
    bits += "1" * (-len(bits) % 8)
    segments = (
        (0xE0, b"JFIF\0\1\1\0\0\1\0\1\0\0"),
        (0xDB, b"\0" + b"\x08" * 64),
        (0xC0, struct.pack(">BHHB", 8, height, width, 3) + b"\1\x21\0" + b"\2\x11\0" + b"\3\x11\0"),
        (0xC4, b"".join(_huffman_table(*table) for table in _TABLES)),
        (0xDA, b"\3" + b"\1\0\2\x11\3\x11" + b"\0\x3f\0"),
    )
    headers = b"".join(struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body for marker, body in segments)
    return b"\xff\xd8" + headers + int(bits, 2).to_bytes(len(bits) // 8, "big") + b"\xff\xd9"


def _huffman_table(table: int, counts: tuple[int, ...], first_symbols: str) -> bytes:
    first = bytes.fromhex(first_symbols)
    symbols = [run << 4 | size for run in range(16) for size in range(1, 11)] if first else range(12)
    return bytes([table, *counts, *first, *(symbol for symbol in symbols if symbol not in first)])
