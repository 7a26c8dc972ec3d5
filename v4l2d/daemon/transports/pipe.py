"""The `pipe` transport: whole frames back to back."""

import asyncio
import fcntl
import logging
import os
import select
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue

from v4l2d import errors
from v4l2d.common.protocol import Reason
from v4l2d.daemon.negotiation.request import Request
from v4l2d.daemon.sources.frames import SourceFrame
from v4l2d.daemon.tasks import from_any_thread, start_thread

from .sink import Sink

log = logging.getLogger(__name__)

_SMALLEST_PIPE, _LARGEST_PIPE = 1 << 16, 1 << 19
_STALL_TIMEOUT_MS = 500


class PipeSink(Sink):
    def __init__(self, request: Request, frame_size: int, on_end: Callable[[Reason], None]) -> None:
        super().__init__(request, on_end)
        self.client_descriptor, self._pipe = os.pipe()
        os.set_blocking(self._pipe, False)
        with suppress(OSError):  # A smaller pipe costs more wake-ups, and nothing else.
            fcntl.fcntl(self._pipe, fcntl.F_SETPIPE_SZ, min(max(frame_size, _SMALLEST_PIPE), _LARGEST_PIPE))
        self._frames: SimpleQueue[SourceFrame | None] = SimpleQueue()
        self._written = 0
        self._reason: Reason | None = None
        self._loop = asyncio.get_running_loop()
        self._close_soon = from_any_thread(self._close)
        try:
            start_thread("pipe", self._write_frames)
        except errors.Error:
            self.withdraw()
            os.close(self._pipe)
            raise
        self._loop.add_reader(self._pipe, self._reader_left)  # A write end is "readable" only when its reader has gone.

    def collect(self) -> int:
        return self.sent - self._written

    def _transmit(self, frame: SourceFrame, sequence: int) -> bool:
        frame.buffer.acquire(self)
        self._frames.put(frame)
        return True

    def finish(self, reason: Reason, cause: str) -> None:
        self._reason = reason
        self._frames.put(None)

    def _reader_left(self) -> None:
        self._loop.remove_reader(self._pipe)
        self._ask_to_end(Reason.CLOSED)

    def _write_frames(self) -> None:
        is_open = True
        while frame := self._frames.get():
            try:
                is_open = is_open and all(map(self._write, frame.tight_planes()))
            except Exception:  # The loop goes on, to release the frames that are still queued.
                log.exception("Writing to a pipe failed")
                is_open = False
                self._ask_to_end(Reason.FAILED)
            frame.buffer.release(self)
            self._written += 1
        self._close_soon()

    def _write(self, data: memoryview) -> bool:
        """False if the reader has gone, or is given up on."""
        room = select.poll()
        room.register(self._pipe, select.POLLOUT)
        while data:
            try:
                data = data[os.write(self._pipe, data) :]
            except BlockingIOError:
                # A slow reader gets its last frames whole, unless the stream was ended by force.
                is_forced = self._reason in (Reason.CLOSED, Reason.DENIED, Reason.SHUTDOWN)
                waits_freely = self._reason is not None and not is_forced
                if not room.poll(None if waits_freely else _STALL_TIMEOUT_MS) and is_forced:
                    return False
            except OSError:
                return False
        return True

    def _close(self) -> None:
        self._loop.remove_reader(self._pipe)
        os.close(self._pipe)
        self.closed.set_result(None)
