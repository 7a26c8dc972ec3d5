"""Where captured frames go: as they are, or into what the file's name chooses."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Protocol

from v4l2d import client, errors
from v4l2d.cli.files import STANDARD_OUTPUT, FileNames, OutputFile, replace_file
from v4l2d.video import h264

MOVIES = (".mkv", ".mp4")
CONTAINERS = (*MOVIES, ".y4m")
_OTHER_MEDIA = (".avi", ".mov", ".webm", ".ts", ".gif", ".bmp", ".webp", ".tif", ".tiff")

Data = bytes | memoryview


class Writer(Protocol):
    def write(self, data: Data, timestamp_ns: int) -> None: ...

    def close(self) -> None: ...


class RawWriter:
    def __init__(self, path: Path | None, _: client.Format) -> None:
        self._file = OutputFile(path)

    def write(self, data: Data, _: int) -> None:
        self._file.write(data)
        self._file.check()

    def close(self) -> None:
        self._file.close()


class Recording:
    """One file or a series. A file is made at its first frame, so that a failed start leaves an older one alone."""

    def __init__(self, options: Namespace, is_jpeg_series: bool) -> None:
        """This loads the codec. Call it before the capture starts, or frames are missed meanwhile."""
        self.names = FileNames(options.output, is_series=bool(options.segment or is_jpeg_series))
        self._open, self._is_jpeg_series = _opener(options), is_jpeg_series
        self._is_standard_output = options.output == STANDARD_OUTPUT
        self._segment_ns = round((options.segment or 0) * 1e9)
        self._writer: Writer | None = None
        self._due_ns = 0
        self._parameter_sets: h264.ParameterSets | None = None

    def write(self, data: Data, timestamp_ns: int, stream_format: client.Format) -> None:
        if self._is_jpeg_series:
            replace_file(self.names.next(), _standalone_jpeg(data, stream_format))
            return
        fourcc, may_cut, prefix = stream_format.format, True, b""
        if self._segment_ns and fourcc in h264.FORMATS:  # A keyframe in a dmabuf may lack its parameter sets.
            sets = self._parameter_sets = self._parameter_sets or h264.ParameterSets(fourcc)
            sets.update(data)
            may_cut, prefix = h264.is_keyframe(data, fourcc), sets.prefix
        half_a_frame = round(0.5e9 / stream_format.fps) if stream_format.fps else 0
        late_ns = timestamp_ns + half_a_frame - self._due_ns
        if self._writer is None:
            self._due_ns = timestamp_ns + self._segment_ns
        elif self._segment_ns and may_cut and (late_ns >= 0 or self._segment_ns <= half_a_frame):
            self._due_ns += (late_ns // self._segment_ns + 1) * self._segment_ns
            self.close()
            data = prefix + data if prefix else data
        if self._writer is None and self._is_standard_output:
            self._writer = RawWriter(None, stream_format)
        self._writer = self._writer or self._open(self.names.next(), stream_format)
        self._writer.write(data, timestamp_ns)

    def close(self) -> None:
        writer, self._writer = self._writer, None
        if writer:
            writer.close()


def _standalone_jpeg(data: Data, stream_format: client.Format) -> bytes:
    from fractions import Fraction  # Imported here, so that other recordings start faster.

    from v4l2d.video import geometry, jpeg

    return geometry.tagged(jpeg.with_huffman_tables(bytes(data)), Fraction(*stream_format.sample_aspect))


def _opener(options: Namespace) -> Callable[[Path, client.Format], Writer]:
    suffix = Path(options.output).suffix.lower()
    if suffix in _OTHER_MEDIA:
        raise errors.InvalidArgument(
            f"A {suffix} file cannot be written. Name it .mkv, .mp4, .y4m or .raw, or .jpg or .png for a picture."
        )
    if suffix not in CONTAINERS:
        return RawWriter
    from . import containers

    if suffix == ".y4m":
        return partial(containers.Y4mWriter, most_frames=options.frames)
    return containers.CopyWriter if options.copy else partial(containers.EncodingWriter, quality=options.quality)
