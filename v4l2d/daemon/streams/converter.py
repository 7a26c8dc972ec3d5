"""One converted output of a node, made once on a thread of its own for all who want it."""

import importlib
import mmap
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from v4l2d.daemon.sources.frames import WRITER, Frame, Pool
from v4l2d.daemon.tasks import Worker
from v4l2d.daemon.transports.sink import SKIP, Sink
from v4l2d.video.convert.direct import DirectRenderer
from v4l2d.video.footprint import BACKLOG
from v4l2d.video.layout import Layout, Placement
from v4l2d.video.output import Output

from . import heap
from .stage import Stage

if TYPE_CHECKING:
    from v4l2d.video.convert.decoders import RawReader
    from v4l2d.video.convert.picture import Picture
    from v4l2d.video.convert.renderer import Renderer

Recipients = dict[Sink, int]  # Who is to get a frame, and under which number.


async def load_transcoder() -> None:
    """Importing PyAV takes longer than many frames do."""
    heap.map_large_blocks()
    await Worker().submit(lambda: importlib.import_module("v4l2d.video.convert.transcoder"))


def count_drop(recipients: Recipients) -> None:
    for sink in recipients:
        if sink.sent:  # What passes while PyAV loads, or before the first keyframe, leaves no gap.
            sink.drop()


class _Job(NamedTuple):
    frame: Frame
    recipients: Recipients
    picture: "Picture | None"  # From the decoder. With none, the job holds the frame's buffer, and reads that.


class Converter(Stage[_Job]):
    def __init__(self, output: Output, lock: threading.Lock, on_failure: Callable[[], None]) -> None:
        self.output = output
        self.sinks: tuple[Sink, ...] = ()
        super().__init__("convert", lock, on_failure)

    def admit(self, frame: Frame) -> Recipients:
        return {sink: sequence for sink in self.sinks if (sequence := sink.admit(frame)) != SKIP}

    def offer(self, frame: Frame) -> None:
        if recipients := self.admit(frame):
            frame.buffer.acquire(self)
            self._submit(_Job(frame, recipients, None), BACKLOG)

    def offer_decoded(self, frame: Frame, recipients: Recipients, picture: "Picture") -> None:
        self._submit(_Job(frame, recipients, picture), BACKLOG)

    def _drop(self, job: _Job) -> None:
        self._release(job)
        count_drop(job.recipients)

    def _release(self, job: _Job) -> None:
        if job.picture is None:
            job.frame.buffer.release(self)

    def _work(self) -> None:
        from v4l2d.video.convert.renderer import Renderer

        renderer = Renderer(self.output)
        pool, painter = Pool(renderer.layout.buffer_size), _Painter(self.output, renderer)
        try:
            for job in self._next_jobs():
                try:
                    self._publish(job, painter, pool)
                finally:
                    self._release(job)
                del job  # The decoder can use the picture's memory again.
        finally:
            pool.close()

    def _publish(self, job: _Job, painter: "_Painter", pool: Pool) -> None:
        with self._lock:  # A client may have left, or its queue may have filled, while the frame waited.
            recipients = [(s, number) for s, number in job.recipients.items() if s in self.sinks and s.has_room()]
        if not recipients:
            return
        buffer = pool.take(WRITER)
        try:
            placement = painter.paint(job, buffer.memory)
            with self._lock:
                for sink, sequence in recipients:
                    if placement is None or sink not in self.sinks:
                        sink.drop()
                    elif sink.has_room():
                        sink.send(Frame(buffer, painter.layout, placement, sequence, job.frame.timestamp_ns), sequence)
        finally:
            buffer.release(WRITER)


class _Painter:
    """Fills a buffer from any kind of job, through every change of the camera's mode."""

    def __init__(self, output: Output, renderer: "Renderer") -> None:
        self.layout = renderer.layout
        self._output = output
        self._renderer = renderer
        self._source: Layout | None = None
        self._reader: RawReader | DirectRenderer | None = None

    def paint(self, job: _Job, memory: mmap.mmap) -> Placement | None:
        frame = job.frame
        if job.picture:
            self._source = self._reader = None
            return self._renderer.render(job.picture, memory)
        if self._reader is None or self._source is not frame.layout:
            self._source, self._reader = frame.layout, self._reader_for(frame.layout)
        if isinstance(self._reader, DirectRenderer):
            return self._reader.render(frame.tight_planes()[0], memory)
        return self._renderer.render(self._reader.read(frame.buffer.memory, frame.placement), memory)

    def _reader_for(self, source: Layout) -> "RawReader | DirectRenderer":
        from v4l2d.video.convert.decoders import RawReader

        return DirectRenderer(source.image, self._output, self._renderer) if source.is_jpeg else RawReader(source)
