"""One converted output of a node, made once on a thread of its own for all who want it."""

import importlib
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from v4l2d.daemon.tasks import Worker
from v4l2d.video.footprint import BACKLOG
from v4l2d.video.output import Output

from . import heap
from .memory import WRITER, Frame, Pool
from .sink import SKIP, Sink
from .stage import Stage

if TYPE_CHECKING:
    from v4l2d.video.picture import Picture
    from v4l2d.video.renderer import Renderer

Recipients = dict[Sink, int]  # Who is to get a frame, and under which number.


async def load_transcoder() -> None:
    """Importing PyAV takes longer than many frames do."""
    heap.map_large_blocks()
    await Worker().submit(lambda: importlib.import_module("v4l2d.video.transcoder"))


def count_drop(recipients: Recipients) -> None:
    for sink in recipients:
        if sink.sent:  # What passes while PyAV loads, or before the first keyframe, leaves no gap.
            sink.drop()


class _Job(NamedTuple):
    frame: Frame
    recipients: Recipients
    picture: "Picture | None"  # Of a compressed frame. A raw one is read in its buffer, which the job holds.


class Converter(Stage[_Job]):
    def __init__(self, output: Output, lock: threading.Lock, on_failure: Callable[[], None]) -> None:
        self.output = output
        self.sinks: tuple[Sink, ...] = ()
        super().__init__("convert", lock, on_failure)

    def admit(self, frame: Frame) -> Recipients:
        return {sink: sequence for sink in self.sinks if (sequence := sink.admit(frame)) != SKIP}

    def offer_raw(self, frame: Frame) -> None:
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
        from v4l2d.video.decoders import RawReader
        from v4l2d.video.renderer import Renderer

        renderer, reader = Renderer(self.output), None
        pool = Pool(renderer.layout.buffer_size)
        try:
            for job in self._next_jobs():
                try:
                    frame, picture = job.frame, job.picture
                    if picture is None:
                        if reader is None or reader.layout is not frame.layout:
                            reader = RawReader(frame.layout)
                        picture = reader.read(frame.buffer.memory, frame.placement)
                    self._publish(picture, job, renderer, pool)
                finally:
                    self._release(job)
                del job, frame, picture  # The decoder can use the picture's memory again.
        finally:
            pool.close()

    def _publish(self, picture: "Picture", job: _Job, renderer: "Renderer", pool: Pool) -> None:
        with self._lock:  # A client may have left, or its queue may have filled, while the frame waited.
            recipients = [(s, number) for s, number in job.recipients.items() if s in self.sinks and s.has_room()]
        if not recipients:
            return
        buffer = pool.take(WRITER)
        try:
            placement = renderer.render(picture, buffer.memory)
            with self._lock:
                for sink, sequence in recipients:
                    if placement is None or sink not in self.sinks:
                        sink.drop()
                    elif sink.has_room():
                        sink.send(Frame(buffer, renderer.layout, placement, sequence, job.frame.timestamp_ns), sequence)
        finally:
            buffer.release(WRITER)
