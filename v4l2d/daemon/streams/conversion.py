"""The threads that decode a camera's frames and convert them. Each has a short backlog, so nothing waits for it."""

import importlib
import logging
import os
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

from v4l2d import errors
from v4l2d.daemon.sources.frames import WRITER, Pool, SourceFrame
from v4l2d.daemon.tasks import Worker, start_thread
from v4l2d.daemon.transports.sink import SKIP, Sink
from v4l2d.video import h264
from v4l2d.video.footprint import BACKLOG, INTER_FRAME_BACKLOG, decoding_threads
from v4l2d.video.layout import Layout
from v4l2d.video.output import Output

from . import heap

if TYPE_CHECKING:
    from v4l2d.video.convert.decoders import RawDecoder
    from v4l2d.video.convert.picture import Picture
    from v4l2d.video.convert.renderer import Renderer

log = logging.getLogger(__name__)
_LATE_FRAMES = 3  # More than a backlog, so that one hiccup starts no extra thread.
_IDLE_SECONDS = 2  # After this long without a frame, a decoder's extra thread ends.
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
        self._threads = 0
        self._lock = lock
        self._jobs: deque[_JobT] = deque()
        self._wakeup = threading.Condition(lock)
        self._is_closed = False
        self._on_failure = on_failure
        try:
            self._start(name, self._work)
        except errors.Error as error:  # Raising would end the streams that need no conversion too.
            log.error("Conversion failed: %s", error)
            self.error, self._is_closed = error, True
            on_failure()

    @property
    def is_finished(self) -> bool:
        """Whether its threads have ended, and their memory is freed."""
        return not self._threads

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

    def _start(self, name: str, work: Callable[[], None]) -> None:
        start_thread(name, lambda: self._run(work))
        self._threads += 1

    def _run(self, work: Callable[[], None]) -> None:
        try:
            _load_libraries()
            work()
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
        with self._lock:
            self._threads -= 1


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
        from v4l2d.video.convert.decoders import RawDecoder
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
                        decoder = RawDecoder(job.frame.layout)
                    self._publish(job, decoder, renderer, pool)
                finally:
                    self._release(job)
                del job  # The decoder can use the picture's memory again.
        finally:
            pool.close()

    def _publish(self, job: _ConvertJob, decoder: "RawDecoder | None", renderer: "Renderer", pool: Pool) -> None:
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
    """Decodes each compressed frame of one run once, for all converters. Only JPEG frames can be skipped.

    JPEGs are independent. If they come faster than the thread decodes them, an extra thread takes those that arrive
    while the first is busy. The pictures are passed on in the order of their frames.
    """

    def __init__(self, layout: Layout, lock: threading.Lock, on_failure: Callable[[], None]) -> None:
        self.converters: tuple[Converter, ...] = ()
        self._layout = layout
        self._is_inter_frame = layout.image.fourcc in h264.FORMATS
        self._most_threads = min(decoding_threads(layout.image), len(os.sched_getaffinity(0)))
        self._late_frames = 0  # How often in a row the next frame was already waiting.
        self._under_way: deque[_DecodeJob] = deque()  # Oldest first.
        self._overflow = threading.Condition(lock)  # A frame waits while another is being decoded.
        self._turn = threading.Condition(lock)  # A frame has left `_under_way`.
        super().__init__("decode", lock, on_failure)

    def offer(self, frame: SourceFrame) -> None:
        wanted = {converter: recipients for converter in self.converters if (recipients := converter.admit(frame))}
        if wanted or self._is_inter_frame:
            # The copy is small. Holding the buffer, which has room for a raw frame, would make the driver pin another.
            job = _DecodeJob(frame, bytes(frame.tight_planes()[0]), wanted)
            self._submit(job, INTER_FRAME_BACKLOG if self._is_inter_frame else BACKLOG)
            if self._under_way:
                self._overflow.notify()

    def close(self) -> None:
        super().close()
        self._overflow.notify_all()
        self._turn.notify_all()

    def _drop(self, job: _DecodeJob) -> None:
        for recipients in job.wanted.values():
            _count_drop(recipients)

    def _work(self, is_extra: bool = False) -> None:
        from v4l2d.video.convert.decoders import decoder_for

        decoder, converters = None, None
        while job := self._take(is_extra):
            if decoder is None or converters is not self.converters:
                # Outputs that skip this frame count too, or the sharpness of the others would vary between frames.
                converters = self.converters
                outputs = [converter.output for converter in converters]
                decoder = decoder if decoder and decoder.suits(outputs) else decoder_for(self._layout, outputs)
            self._pass_on(job, decoder.decode([job.data], job.frame.sequence))

    def _take(self, is_extra: bool) -> _DecodeJob | None:
        with self._lock:
            wakeup, patience = (self._overflow, _IDLE_SECONDS) if is_extra else (self._wakeup, None)
            if not wakeup.wait_for(lambda: self._jobs or self._is_closed, patience) or self._is_closed:
                return None
            self._under_way.append(self._jobs.popleft())
            if self._jobs:
                self._overflow.notify()
            return self._under_way[-1]

    def _pass_on(self, job: _DecodeJob, picture: "Picture | None") -> None:
        with self._lock:
            self._turn.wait_for(lambda: self._is_closed or self._under_way[0] is job)
            if self._is_closed:
                self._drop(job)
                return
            self._under_way.popleft()
            self._turn.notify_all()
            for converter, recipients in job.wanted.items():
                if picture:
                    converter.offer_decoded(job.frame, recipients, picture)
                else:
                    _count_drop(recipients)
            self._late_frames = self._late_frames + 1 if self._jobs else 0
            if self._late_frames >= _LATE_FRAMES and self._threads < self._most_threads:
                with suppress(errors.LimitExceeded):  # The stream goes on, at the rate of one thread.
                    self._start("decode", lambda: self._work(is_extra=True))


def _count_drop(recipients: Recipients) -> None:
    for sink in recipients:
        if sink.sent:  # Frames that pass while PyAV loads, or before the first keyframe, leave no gap.
            sink.drop()
