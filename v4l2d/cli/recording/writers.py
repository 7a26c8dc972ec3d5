"""What a file's name asks for, and the writer that gives it."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Protocol

from v4l2d import errors

from .target import H264_SUFFIXES, Target

MOVIES = (".mkv", ".mp4")
CONTAINERS = (*MOVIES, ".y4m")
COMPRESSED_SUFFIXES = {".mjpeg": "MJPG", ".mjpg": "MJPG", ".hevc": "HEVC", ".h265": "HEVC", ".265": "HEVC"}
RAW_SUFFIXES = {".rgb": "RGB3", ".bgr": "BGR3", ".gray": "GREY", ".i420": "YU12"} | {
    f".{fourcc.lower()}": fourcc for fourcc in ("YUYV", "UYVY", "NV12", "GREY", "Y16")
}
_OTHER_MEDIA = (
    ".3gp .apng .av1 .avi .avif .bmp .dng .flv .gif .heic .ivf .jxl .m2ts .m3u8 .m4v .mov .mpeg .mpg .mts .mxf .nut "
    ".ogg .ogv .pgm .pnm .ppm .tif .tiff .ts .vp8 .vp9 .webm .webp .wmv"
)

Data = bytes | memoryview


class Writer(Protocol):
    def write(self, data: Data, timestamp_ns: int) -> bool:
        """False if the frame is corrupt, and was left out."""

    def close(self) -> None: ...


class RawWriter:
    def __init__(self, target: Target) -> None:
        self._file = target.create()

    def write(self, data: Data, _: int) -> bool:
        self._file.write(data)
        self._file.check()
        return True

    def close(self) -> None:
        self._file.close()


def suffix_of(name: str) -> str:
    return Path(name).suffix.lower()


def writer_for(options: Namespace) -> Callable[[Target], Writer]:
    """This loads the codec."""
    suffix = suffix_of(options.output)
    if suffix in _OTHER_MEDIA.split():
        raise errors.InvalidArgument(
            f"A {suffix} file cannot be written. Name it .mkv, .mp4, .y4m or .raw, or .jpg or .png for a picture."
        )
    if suffix not in (*CONTAINERS, *H264_SUFFIXES):
        return RawWriter
    from . import containers

    if suffix == ".y4m":
        return partial(containers.Y4mWriter, most_frames=options.frames, matrix=options.encoding or "bt601")
    encoding = partial(containers.EncodingWriter, quality=options.quality)
    if suffix in H264_SUFFIXES:
        return lambda target: RawWriter(target) if target.format.format == "H264" else encoding(target)
    return containers.CopyWriter if options.copy else encoding
