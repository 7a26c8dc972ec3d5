"""Black frames, for programs that give up on a camera which sends nothing."""

import struct


def black_frame(fourcc: str, width: int, height: int) -> bytes:
    """`fourcc` is YUYV or NV12, in limited range, or MJPG."""
    area = width * height
    if fourcc == "MJPG":
        return _jpeg(width, height)
    return b"\x10\x80" * area if fourcc == "YUYV" else b"\x10" * area + b"\x80" * (area // 2)


def _jpeg(width: int, height: int) -> bytes:
    """In 4:2:2. The first block steps down to black, and every other block says "no change" in two zero bits."""
    blocks = 4 * -(-width // 16) * -(-height // 8)
    bits = "10" + "01111111" + "0" + "00" * (blocks - 1)
    bits += "1" * (-len(bits) % 8)
    segments = (
        (0xDB, b"\0" + b"\x08" * 64),
        (0xC0, struct.pack(">BHHB", 8, height, width, 3) + bytes.fromhex("012100 021100 031100")),
        (0xC4, b"\x00" + b"\1\1".ljust(16, b"\0") + b"\0\x08"),
        (0xC4, b"\x10" + b"\1".ljust(16, b"\0") + b"\0"),
        (0xDA, bytes.fromhex("03 0100 0200 0300 003f00")),
    )
    head = b"".join(struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body for marker, body in segments)
    return b"\xff\xd8" + head + int(bits, 2).to_bytes(len(bits) // 8, "big") + b"\xff\xd9"
