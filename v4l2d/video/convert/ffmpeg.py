"""The use of FFmpeg's codecs that conversion and recording share. Importing this loads PyAV."""

from typing import Any

import av

from v4l2d.video import convertible, h264, pixels

from . import y10p


def codec(name: str, mode: Any, pixel_format: str | None = None, width: int = 0, height: int = 0) -> Any:
    context: Any = av.CodecContext.create(name, mode)
    context.thread_count = 1  # Threads would hold frames back.
    if pixel_format:
        context.width, context.height, context.pix_fmt = width, height, pixel_format
    return context


def decoder_for(fourcc: str, width: int, height: int) -> Any:
    if fourcc in pixels.JPEG:
        return codec("mjpeg", "r")
    if fourcc in h264.FORMATS:
        return codec(fourcc.lower(), "r")
    raw = codec("rawvideo", "r", convertible.FFMPEG_NAMES[fourcc], width, height)
    return _Y10pDecoder(raw, width) if fourcc == "Y10P" else raw


def packet_of(data: bytes | bytearray | memoryview) -> Any:
    packet: Any = av.Packet(len(data))  # Of FFmpeg's own, with the padding that its decoders read past the end.
    packet.update(data)
    return packet


def decode(decoder: Any, data: bytes | memoryview) -> Any:
    """The picture, or None if the frame is corrupt."""
    try:
        return next(iter(decoder.decode(packet_of(data))), None)
    except av.FFmpegError:
        return None


class _Y10pDecoder:
    """FFmpeg has no pixel format for this packing."""

    def __init__(self, raw: Any, width: int) -> None:
        self._raw = raw
        self._width = width

    def decode(self, packet: Any) -> Any:
        return self._raw.decode(packet_of(y10p.unpack(memoryview(packet), self._width)))
