"""The use of FFmpeg's codecs that conversion and recording share. Importing this loads PyAV."""

from collections.abc import Callable
from typing import Any

import av

from v4l2d.video import convertible, h264, pixels

_HIGH_BYTE = bytes(value >> 6 for value in range(256))
_LOW_BYTE = bytes(value << 2 & 0xFF for value in range(256))
_LOW_BITS = [bytes(value >> 2 * place & 3 for value in range(256)) for place in range(4)]


def codec(name: str, mode: Any, pixel_format: str | None = None, width: int = 0, height: int = 0) -> Any:
    context: Any = av.CodecContext.create(name, mode)
    context.thread_count = 1  # Threads would hold frames back.
    if pixel_format:
        context.width, context.height, context.pix_fmt = width, height, pixel_format
    return context


def packet_of(data: bytes | bytearray | memoryview) -> Any:
    packet: Any = av.Packet(len(data))  # FFmpeg allocates it, with the padding that its decoders read.
    packet.update(data)
    return packet


def frame_reader(fourcc: str, width: int, height: int) -> Callable[[bytes | memoryview], Any]:
    """Decodes into the PyAV frames that a recording's encoder takes. A corrupt frame gives None."""
    if fourcc in pixels.JPEG or fourcc in h264.FORMATS:
        decoder = codec("mjpeg" if fourcc in pixels.JPEG else fourcc.lower(), "r")
    else:
        decoder = codec("rawvideo", "r", convertible.FFMPEG_NAMES[fourcc], width, height)

    def read(data: bytes | memoryview) -> Any:
        try:
            return next(iter(decoder.decode(packet_of(unpack_y10p(data, width) if fourcc == "Y10P" else data))), None)
        except av.FFmpegError:
            return None

    return read


def unpack_y10p(rows: bytes | memoryview, width: int) -> bytearray:
    """FFmpeg has no Y10P, so turn its unpadded rows into Y10. Slices take every fifth byte, with no loop over pixels.

    Y10P has the high 8 bits of four pixels, then one byte with the low 2 bits of each, the first pixel's lowest.
    """
    row_bytes, groups = -(-width * 10 // 8), -(-width // 4)
    data = bytes(rows)
    if width % 4:  # The low bits of a last, partial group lie outside the row.
        data = b"".join(data[at : at + row_bytes].ljust(groups * 5, b"\0") for at in range(0, len(data), row_bytes))
    shared, wide = data[4::5], bytearray(len(data) // 5 * 8)
    for place, low_bits in enumerate(_LOW_BITS):
        high = data[place::5]
        low = int.from_bytes(high.translate(_LOW_BYTE)) | int.from_bytes(shared.translate(low_bits))
        wide[2 * place :: 8], wide[2 * place + 1 :: 8] = low.to_bytes(len(high)), high.translate(_HIGH_BYTE)
    if width % 4:
        return bytearray().join(wide[at : at + width * 2] for at in range(0, len(wide), groups * 8))
    return wide
