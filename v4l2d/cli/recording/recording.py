"""A recording: cutting its frames into files, and what follows each finished file."""

import os
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path

from v4l2d import client
from v4l2d.cli.files import STANDARD_OUTPUT, OutputFile
from v4l2d.cli.output import print_json
from v4l2d.video import h264

from .chores import Chores
from .names import FileNames
from .retention import Retention
from .stamps import iso, stamped, wall_time
from .target import Target
from .writers import Data, Writer, suffix_of, writer_for

_JPEG = ("MJPG", "JPEG")
_MOST_TORN = 10  # In a row. After them, the camera's frames are taken to be as good as they get.


@dataclass
class _Segment:
    name: str
    start: datetime
    first_ns: int
    end_ns: int
    frames: int = 0


class Recording:
    """One file or a series. A file is made at its first frame, so that a failed start leaves an older one alone."""

    def __init__(self, options: Namespace, is_jpeg_series: bool) -> None:
        """This loads the codec and may list a directory. Call it before the capture starts, or frames are missed."""
        self.device_id = ""
        self.files: list[str] = []  # Only for `--json`, since a series can run for months.
        self._options = options
        self._names = FileNames(options.output, is_series=bool(options.segment or is_jpeg_series))
        self._retention = Retention(self._names, options)
        self._open, self._is_jpeg_series = writer_for(options), is_jpeg_series
        self._segment_ns = round((options.segment or 0) * 1e9)
        self._writer: Writer | None = None
        self._segment: _Segment | None = None
        self._due_ns = 0
        self._parameter_sets: h264.ParameterSets | None = None
        self._chores = Chores()
        self._torn = 0
        self._has_begun = False
        self._is_whole: Callable[[Data, client.Format], bool] | None = None
        self._latest = None
        if options.copy or options.latest or is_jpeg_series:
            from . import pictures

            self._is_whole = pictures.is_whole_jpeg if options.copy or is_jpeg_series else None
            self._standalone_jpeg = pictures.standalone_jpeg
            self._latest = pictures.LatestPicture(Path(options.latest)) if options.latest else None
        self._names.resume(self._retention.is_on)

    @property
    def may_skip_frames(self) -> bool:
        """Whether a torn JPEG at the start is left out."""
        return self._is_whole is not None

    def write(self, data: Data, timestamp_ns: int, stream_format: client.Format) -> bool:
        """False if the frame is corrupt, and was left out."""
        if not self._has_begun:
            if self._is_torn(data, stream_format):
                return False
            self._has_begun = True
            if self._retention.is_on:  # Make room, but only now that there is something to record.
                self._chores.add(self._retention.prune)
        if self._latest:
            self._latest.offer(data, timestamp_ns, stream_format)
        period_ns = round(1e9 / stream_format.fps) if stream_format.fps else 0
        if self._is_jpeg_series:
            start = wall_time(timestamp_ns)
            self._names.save(stamped(self._standalone_jpeg(data, stream_format), start), start.timestamp())
            self._finish(_Segment(self._names.last, start, timestamp_ns, timestamp_ns + period_ns, 1))
            return True
        if self._segment_ns:
            data = self._cut_if_due(data, timestamp_ns, stream_format, period_ns // 2)
        if not (self._writer and self._segment):
            start = wall_time(timestamp_ns)
            target = Target(partial(self._create, start), suffix_of(self._options.output), stream_format, start)
            self._writer = self._open(target)
            self._segment = _Segment(self._names.last, start, timestamp_ns, timestamp_ns)
        if is_written := self._writer.write(data, timestamp_ns):
            self._segment.frames += 1
            self._segment.end_ns = timestamp_ns + period_ns
        return is_written

    def close(self) -> None:
        try:
            self._close_segment()
        finally:
            self._chores.finish()
            if self._latest:
                self._latest.close()

    def _is_torn(self, data: Data, stream_format: client.Format) -> bool:
        """Only a decoder can tell a JPEG that has lost its middle, so only the first of each file is judged."""
        is_judged = stream_format.format in _JPEG and self._torn < _MOST_TORN
        is_torn = bool(self._is_whole and is_judged and not self._is_whole(data, stream_format))
        if is_judged:
            self._torn = self._torn + 1 if is_torn else 0
        return is_torn

    def _cut_if_due(self, data: Data, timestamp_ns: int, stream_format: client.Format, half_a_frame: int) -> Data:
        """Returns the frame, with what it needs to begin a file if it does."""
        fourcc, may_cut, prefix = stream_format.format, True, b""
        if fourcc in h264.FORMATS:  # A keyframe in a dmabuf may lack its parameter sets.
            sets = self._parameter_sets = self._parameter_sets or h264.ParameterSets(fourcc)
            sets.update(data)
            may_cut, prefix = h264.is_keyframe(data, fourcc), sets.prefix
        late_ns = timestamp_ns + half_a_frame - self._due_ns
        is_due = late_ns >= 0 or self._segment_ns <= half_a_frame
        if self._writer is None:
            self._due_ns = timestamp_ns + self._segment_ns
        elif may_cut and is_due and not self._is_torn(data, stream_format):
            self._due_ns += (late_ns // self._segment_ns + 1) * self._segment_ns
            self._close_segment()
            return prefix + data if prefix else data
        return data

    def _create(self, start: datetime) -> OutputFile:
        if self._options.output == STANDARD_OUTPUT:
            return OutputFile(None)
        return self._names.claim(partial(OutputFile, is_new=self._names.is_made_up), start.timestamp())

    def _close_segment(self) -> None:
        writer, segment, self._writer, self._segment = self._writer, self._segment, None, None
        if writer and segment:
            writer.close()
            self._finish(segment)

    def _finish(self, segment: _Segment) -> None:
        if self._options.json:
            self.files.append(segment.name)
        if self._options.json_lines:
            self._chores.add(partial(self._report, segment))
        if self._retention.is_on:
            self._chores.add(partial(self._retention.prune, Path(segment.name)))

    def _report(self, segment: _Segment) -> None:
        """A file that is reported is on the disk."""
        size = 0
        if (path := Path(segment.name)).is_file():
            with path.open("rb") as file:
                os.fsync(file.fileno())
                size = os.fstat(file.fileno()).st_size
        facts = {"id": self.device_id, "file": segment.name, "start": iso(segment.start), "frames": segment.frames}
        seconds = round((segment.end_ns - segment.first_ns) / 1e9, 3)
        print_json({**facts, "seconds": seconds, "bytes": size}, one_line=True)
