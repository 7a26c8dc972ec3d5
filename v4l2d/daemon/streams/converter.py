"""One converted output of a node, made once on a thread of its own for all who want it."""

import importlib
import logging
import threading
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from v4l2d.daemon.tasks import Worker
from v4l2d.video.output import Output

from .memory import WRITER, Frame, Pool
from .sink import SKIP, Sink

log = logging.getLogger(__name__)
_BACKLOG = 2


async def load_transcoder() -> None:
    """Importing PyAV takes longer than many frames do."""
    await Worker().submit(lambda: importlib.import_module("v4l2d.video.transcoder"))


class _Job(NamedTuple):
    frame: Frame
    sequences: dict[Sink, int]  # Who is to get it, and under which number.


class Converter:
    """`sinks`, `offer` and `close` are used under `lock`, which is the router's."""

    def __init__(self, output: Output, lock: threading.Lock, on_failure: Callable[[], None]) -> None:
        self.sinks: tuple[Sink, ...] = ()
        self.has_failed = False
        self._output = output
        self._layout = output.layout()
        self._pool = Pool(self._layout.buffer_size)
        self._jobs: deque[_Job] = deque()
        self._wakeup = threading.Condition(lock)
        self._is_closed = False
        self._on_failure = on_failure
        threading.Thread(target=self._run, name="convert", daemon=True).start()

    def offer(self, frame: Frame) -> None:
        if sequences := {sink: sequence for sink in self.sinks if (sequence := sink.admit(frame)) != SKIP}:
            if len(self._jobs) == _BACKLOG:
                self._drop(self._jobs.popleft())
            frame.buffer.acquire(self)
            self._jobs.append(_Job(frame, sequences))
            self._wakeup.notify()

    def close(self) -> None:
        self._is_closed = True
        while self._jobs:
            self._drop(self._jobs.pop())
        self._wakeup.notify()

    def _drop(self, job: _Job) -> None:
        job.frame.buffer.release(self)
        for sink in job.sequences:
            if sink.sent:  # What passes while PyAV loads leaves no gap.
                sink.drop()

    def _run(self) -> None:
        try:
            self._convert_frames()
        except Exception:
            log.exception("Conversion to %s failed", self._output.fourcc)
            self.has_failed = True
            self._on_failure()
        self._pool.close()

    def _convert_frames(self) -> None:
        from v4l2d.video.transcoder import Transcoder

        transcoder = None
        while job := self._next_job():
            try:
                if transcoder is None or transcoder.source is not job.frame.layout:
                    transcoder = Transcoder(job.frame.layout, self._output)
                data = transcoder.convert(job.frame.tight_planes())
            finally:
                job.frame.buffer.release(self)
            self._publish(data, job)

    def _next_job(self) -> _Job | None:
        with self._wakeup:
            self._wakeup.wait_for(lambda: self._jobs or self._is_closed)
            return None if self._is_closed else self._jobs.popleft()

    def _publish(self, data: memoryview | None, job: _Job) -> None:
        buffer = self._pool.take(WRITER)
        try:
            placement = None if data is None else self._layout.fill(buffer.memory, data)
            with self._wakeup:
                for sink, sequence in job.sequences.items():
                    if placement is None or sink not in self.sinks:
                        sink.drop()
                    elif sink.has_room():
                        sink.send(Frame(buffer, self._layout, placement, sequence, job.frame.timestamp_ns), sequence)
        finally:
            buffer.release(WRITER)
