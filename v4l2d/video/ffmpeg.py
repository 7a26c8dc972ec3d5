"""The use of FFmpeg's codecs that conversion and recording share. Importing this loads PyAV."""

from typing import Any

import av

from . import convertible, pixels


def codec(name: str, mode: Any, pixel_format: str | None = None, width: int = 0, height: int = 0) -> Any:
    context: Any = av.CodecContext.create(name, mode)
    context.thread_count = 1  # Threads would hold frames back.
    if pixel_format:
        context.width, context.height, context.pix_fmt = width, height, pixel_format
    return context


def decoder_for(fourcc: str, width: int, height: int) -> Any:
    if fourcc in pixels.JPEG:
        return codec("mjpeg", "r")
    return codec("rawvideo", "r", convertible.FFMPEG_NAMES[fourcc], width, height)


def decode(decoder: Any, data: bytes | memoryview) -> Any:
    """The picture, or None if the frame is corrupt."""
    packet: Any = av.Packet(len(data))  # Of FFmpeg's own, with the padding that its decoders read past the end.
    packet.update(data)
    try:
        return next(iter(decoder.decode(packet)), None)
    except av.FFmpegError:
        return None
