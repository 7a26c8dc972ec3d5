"""The threads that decode a camera's frames and convert them. Each has a short backlog, so nothing waits for it."""

import importlib
import logging
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

from v4l2d import errors
from v4l2d.daemon.sources.frames import WRITER, Pool, SourceFrame
from v4l2d.daemon.tasks import Worker, start_thread
from v4l2d.daemon.transports.sink import SKIP, Sink
from v4l2d.video import h264
from v4l2d.video.footprint import BACKLOG, INTER_FRAME_BACKLOG
from v4l2d.video.layout import Layout
from v4l2d.video.output import Output

from . import heap

if TYPE_CHECKING:
    from v4l2d.video.convert.decoders import FrameDecoder
    from v4l2d.video.convert.picture import Picture
    from v4l2d.video.convert.renderer import Renderer

log = logging.getLogger(__name__)
_JobT = TypeVar("_JobT")
Recipients = dict[Sink, int]  # The sinks that are to get a frame, each with its own sequence number for it.


async def load_transcoder() -> None:
    """Import PyAV on a thread, since that takes as long as many frames. Raises `NotSupported` if it is unusable."""
    heap.map_large_blocks()  # Before the thread gets an arena of its own.
    await Worker().submit(_load_libraries)


def _load_libraries() -> None:
    heap.map_large_blocks()
    try:
        importlib.import_module("v4l2d.video.convert.transcoder")
    except ImportError as error:
        raise errors.NotSupported(f"Frames cannot be converted: PyAV does not load ({error}). Reinstall it.") from None


class Stage(ABC, Generic[_JobT]):
    """A thread with a queue of jobs. Every method but `_work` is called under `lock`, which is the router's.

    If the thread cannot start or dies, the stage drops its jobs, sets `error` and calls `on_failure`.
    """

    def __init__(self, name: str, lock: threading.Lock, on_failure: Callable[[], None]) -> None:
        self.error: errors.Error | None = None
        self.is_finished = False  # The thread has ended, and its memory is freed.
        self._lock = lock
        self._jobs: deque[_JobT] = deque()
        self._wakeup = threading.Condition(lock)
        self._is_closed = False
        self._on_failure = on_failure
        try:
            start_thread(name, self._run)
        except errors.Error as error:  # Raising would end the streams that need no conversion too.
            log.error("Conversion failed: %s", error)
            self.error, self._is_closed, self.is_finished = error, True, True
            on_failure()

    @property
    def is_closing(self) -> bool:
        return self._is_closed and not self.is_finished

    def close(self) -> None:
        self._is_closed = True
        while self._jobs:
            self._drop(self._jobs.pop())
        self._wakeup.notify()

    @abstractmethod
    def _work(self) -> None:
        """Do the jobs. Keep codecs and buffers in local variables, so that returning frees them."""

    @abstractmethod
    def _drop(self, job: _JobT) -> None: ...

    def _submit(self, job: _JobT, backlog: int) -> None:
        """If `backlog` jobs are waiting, the oldest is dropped."""
        if self._is_closed:
            self._drop(job)
            return
        while len(self._jobs) >= backlog:
            self._drop(self._jobs.popleft())
        self._jobs.append(job)
        self._wakeup.notify()

    def _next_job(self) -> _JobT | None:
        with self._wakeup:
            while not (self._jobs or self._is_closed):
                self._wakeup.wait()
            return None if self._is_closed else self._jobs.popleft()

    def _run(self) -> None:
        try:
            _load_libraries()
            self._work()
        except BaseException as error:
            is_explained = isinstance(error, errors.Error)
            log.error("Conversion failed: %s", error, exc_info=not is_explained)
            # A new exception, since the traceback of this one holds the thread's codecs and buffers.
            cause = str(error) if is_explained else "The conversion failed. The daemon's log has the details."
            self.error = errors.Failed(cause)
            with self._lock:
                self.close()
            self._on_failure()
        heap.trim()
        self.is_finished = True


class _ConvertJob(NamedTuple):
    frame: SourceFrame
    recipients: Recipients
    picture: "Picture | None"  # From the `Decoder`. Without one, the job holds the frame's buffer and reads that.


class Converter(Stage[_ConvertJob]):
    """Makes one output once, for all the sinks that want it. It outlasts a change of the mode or the view."""

    def __init__(self, output: Output, lock: threading.Lock, on_failure: Callable[[], None]) -> None:
        self.output = output  # The router replaces it when the view changes.
        self.sinks: tuple[Sink, ...] = ()
        super().__init__("convert", lock, on_failure)

    def admit(self, frame: SourceFrame) -> Recipients:
        return {sink: sequence for sink in self.sinks if (sequence := sink.admit(frame)) != SKIP}

    def offer(self, frame: SourceFrame) -> None:
        if recipients := self.admit(frame):
            frame.buffer.acquire(self)
            self._submit(_ConvertJob(frame, recipients, None), BACKLOG)

    def offer_decoded(self, frame: SourceFrame, recipients: Recipients, picture: "Picture") -> None:
        self._submit(_ConvertJob(frame, recipients, picture), BACKLOG)

    def _drop(self, job: _ConvertJob) -> None:
        self._release(job)
        _count_drop(job.recipients)

    def _release(self, job: _ConvertJob) -> None:
        if job.picture is None:
            job.frame.buffer.release(self)

    def _work(self) -> None:
        from v4l2d.video.convert.decoders import decoder_for
        from v4l2d.video.convert.renderer import Renderer

        renderer, decoder = Renderer(self.output), None
        pool = Pool(renderer.layout.buffer_size)
        try:
            while job := self._next_job():
                try:
                    if renderer.output is not self.output:
                        renderer, decoder = Renderer(self.output), None
                    if job.picture:
                        decoder = None
                    elif decoder is None or decoder.layout is not job.frame.layout:
                        decoder = decoder_for(job.frame.layout, [renderer.output])
                    self._publish(job, decoder, renderer, pool)
                finally:
                    self._release(job)
                del job  # The decoder can use the picture's memory again.
        finally:
            pool.close()

    def _publish(self, job: _ConvertJob, decoder: "FrameDecoder | None", renderer: "Renderer", pool: Pool) -> None:
        with self._lock:  # A client may have left, or its queue may have filled, while the frame waited.
            recipients = [(s, number) for s, number in job.recipients.items() if s in self.sinks and s.has_room()]
        if not recipients:
            return
        frame, buffer = job.frame, pool.take(WRITER)
        try:
            if decoder:
                placement = decoder.render(frame.buffer.memory, frame.placement, renderer, buffer.memory)
            else:
                assert job.picture
                placement = renderer.render(job.picture, buffer.memory)
            with self._lock:
                for sink, sequence in recipients:
                    if placement is None or sink not in self.sinks:
                        sink.drop()
                    elif sink.has_room():
                        sink.send(
                            SourceFrame(buffer, renderer.layout, placement, sequence, frame.timestamp_ns), sequence
                        )
        finally:
            buffer.release(WRITER)


class _DecodeJob(NamedTuple):
    frame: SourceFrame
    data: bytes
    wanted: dict[Converter, Recipients]


class Decoder(Stage[_DecodeJob]):
    """Decodes each compressed frame of one run once, for all converters. Only JPEG frames can be skipped."""

    def __init__(self, layout: Layout, lock: threading.Lock, on_failure: Callable[[], None]) -> None:
        self.converters: tuple[Converter, ...] = ()
        self._layout = layout
        self._is_inter_frame = layout.image.fourcc in h264.FORMATS
        super().__init__("decode", lock, on_failure)

    def offer(self, frame: SourceFrame) -> None:
        wanted = {converter: recipients for converter in self.converters if (recipients := converter.admit(frame))}
        if wanted or self._is_inter_frame:
            # The copy is small. Holding the buffer, which has room for a raw frame, would make the driver pin another.
            job = _DecodeJob(frame, bytes(frame.tight_planes()[0]), wanted)
            self._submit(job, INTER_FRAME_BACKLOG if self._is_inter_frame else BACKLOG)

    def _drop(self, job: _DecodeJob) -> None:
        for recipients in job.wanted.values():
            _count_drop(recipients)

    def _work(self) -> None:
        from v4l2d.video.convert.decoders import decoder_for

        decoder, converters = None, None
        while job := self._next_job():
            if decoder is None or converters is not self.converters:
                # Outputs that skip this frame count too, or the sharpness of the others would vary between frames.
                converters = self.converters
                outputs = [converter.output for converter in converters]
                decoder = decoder if decoder and decoder.suits(outputs) else decoder_for(self._layout, outputs)
            picture = decoder.decode([job.data], job.frame.sequence)
            with self._lock:
                for converter, recipients in job.wanted.items():
                    if picture and not self._is_closed:
                        converter.offer_decoded(job.frame, recipients, picture)
                    else:
                        _count_drop(recipients)
            del picture  # The next frame can be decoded into its memory.


def _count_drop(recipients: Recipients) -> None:
    for sink in recipients:
        if sink.sent:  # Frames that pass while PyAV loads, or before the first keyframe, leave no gap.
            sink.drop()
