"""One converted output of a node, made once on a thread of its own for all who want it."""

import logging
import threading
from collections import deque
from collections.abc import Callable

from v4l2d.daemon.tasks import from_any_thread

from .fanout import Fanout
from .memory import Frame, Pool
from .output import Output

log = logging.getLogger(__name__)
_BACKLOG = 2


class Converter:
    def __init__(self, output: Output, on_failure: Callable[[Output], None]) -> None:
        self.frames = Fanout()
        self._output = output
        self._layout = output.layout()
        self.pool = Pool(self._layout.buffer_size)
        self._waiting: deque[Frame] = deque(maxlen=_BACKLOG)
        self._news = threading.Event()
        self._loaded = False
        self._closed = False
        self._on_failure = from_any_thread(on_failure)
        threading.Thread(target=self._run, name="convert", daemon=True).start()

    def offer(self, frame: Frame) -> None:
        if self._loaded and len(self._waiting) == _BACKLOG:
            self.frames.miss(1)
        self._waiting.append(frame)
        self._news.set()

    def miss(self, count: int) -> None:
        self.frames.miss(count)

    def close(self) -> None:
        self._closed = True
        self._news.set()

    def _run(self) -> None:
        try:
            self._convert_frames()
        except Exception:
            log.exception("Conversion to %s failed", self._output.fourcc)
            self._on_failure(self._output)
        self._waiting.clear()

    def _convert_frames(self) -> None:
        from .transcoder import Transcoder

        transcoder = None
        self._loaded = True
        while self._news.wait() and not self._closed:
            self._news.clear()
            while self._waiting and not self._closed:
                frame = self._waiting.popleft()
                if transcoder is None or transcoder.source is not frame.layout:
                    transcoder = Transcoder(frame.layout, self._output)
                self._publish(transcoder.convert(frame), frame.sequence, frame.timestamp_ns)
                del frame
            if self._closed:  # The news of it may have been cleared above.
                return

    def _publish(self, data: memoryview | None, sequence: int, timestamp_ns: int) -> None:
        placement = None if data is None else self._layout.place(((0, len(data)),))
        if data is None or placement is None:
            self.frames.miss(1)
            return
        buffer = self.pool.take()
        buffer.memory[: len(data)] = data
        self.frames.deliver(Frame(buffer, self.pool.give_back, self._layout, placement, sequence, timestamp_ns))
