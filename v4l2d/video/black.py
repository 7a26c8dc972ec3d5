"""Black frames: for a virtual camera with no producer, and for programs that give up on a silent camera."""

import struct

from . import convertible, jpeg, pixels

_STEP_TO_BLACK = "111110" + "01111111" + "1010"  # A DC difference of eight bits, -128, and the end of the block.
_SAME_LUMA, _SAME_CHROMA = "00" + "1010", "00" + "00"


def black_frame(fourcc: str, width: int, height: int, is_full_range: bool = False) -> bytes:
    """With no row padding. It is empty for H.264, and for a format whose layout we do not know."""
    if fourcc in pixels.JPEG:
        return _jpeg(width, height)
    luma, chroma = b"\0" if is_full_range else b"\x10", b"\x80"
    sizes = [shape.row_bytes(width) * shape.rows(height) for shape in pixels.SHAPES.get(fourcc, ())]
    if len(sizes) > 1:
        return luma * sizes[0] + chroma * sum(sizes[1:])
    if convertible.is_yuv(fourcc):
        return (luma + chroma if fourcc.startswith("Y") else chroma + luma) * (width * height)
    return b"\0\0\0\xff" * (width * height) if fourcc in convertible.WITH_ALPHA else bytes(sum(sizes))


def _jpeg(width: int, height: int) -> bytes:
    """Baseline 4:2:2, as webcams send it. It is built by hand, so that the bridges need not load FFmpeg."""
    units = -(-width // 16) * -(-height // 8)
    bits = _STEP_TO_BLACK + ((_SAME_LUMA * 2 + _SAME_CHROMA * 2) * units).removeprefix(_SAME_LUMA)
    bits += "1" * (-len(bits) % 8)
    segments = (
        (0xE0, b"JFIF\0\1\1\0\0\1\0\1\0\0"),
        (0xDB, b"\0" + b"\x08" * 64),
        (0xC0, struct.pack(">BHHB", 8, height, width, 3) + b"\1\x21\0" + b"\2\x11\0" + b"\3\x11\0"),
        (jpeg.HUFFMAN_MARKER, jpeg.HUFFMAN_TABLES),  # A decoder keeps them for webcam frames, which have none.
        (0xDA, b"\3" + b"\1\0\2\x11\3\x11" + b"\0\x3f\0"),
    )
    headers = b"".join(struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body for marker, body in segments)
    return b"\xff\xd8" + headers + int(bits, 2).to_bytes(len(bits) // 8, "big") + b"\xff\xd9"
