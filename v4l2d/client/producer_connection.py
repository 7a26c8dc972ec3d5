"""A `VirtualCamera`'s connection to one daemon. Whoever sends also reads the answer, which saves waking a thread."""

import mmap
import select
import socket
import struct
import threading
from collections.abc import Callable
from typing import Any

from v4l2d import errors
from v4l2d.common.source.producer import Producer, ProducerHandler
from v4l2d.common.source.wire import FrameFormat

PATIENCE = 5  # Seconds, for any answer.


class ProducerConnection(ProducerHandler):
    """No method but the constructor and `listen` raises: a failure hangs up, and `listen` then ends."""

    def __init__(
        self, descriptor: int, frames: FrameFormat, camera_fps: float, on_wanted: Callable[[bool], None]
    ) -> None:
        self.camera_fps = camera_fps
        self._frames, self._on_wanted = frames, on_wanted
        self._canvas: mmap.mmap | None = None
        self._reading = threading.Lock()
        self._is_over = self._is_answered = False
        self._goodbye: errors.Error | None = None
        connected = socket.socket(fileno=descriptor)
        try:
            connected.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, struct.pack("@ll", PATIENCE, 0))
            self._producer = Producer(connected, self, frames=frames)
            self._poller = select.epoll()  # Unlike poll, it can be changed while another thread waits in it.
        except OSError as error:
            connected.close()
            raise errors.DaemonUnavailable(f"Cannot talk to v4l2d: {error.strerror}. Try again.") from None
        self._descriptor = descriptor
        self._poller.register(descriptor, select.EPOLLIN)

    def listen(self) -> None:
        """Returns when either end has hung up. Raises the daemon's reason, if it has given one."""
        while True:
            self._poller.poll()
            with self._reading:
                if self._producer.wait(0) and not self._dispatch():
                    break
        if self._goodbye:
            raise self._goodbye

    def hang_up(self) -> None:
        self._producer.hang_up()

    def close(self) -> None:
        self.hang_up()
        with self._reading:
            self._is_over = True
            self._poller.close()
            self._producer.close()

    def announce(self, frames: FrameFormat) -> None:
        if frames is not self._frames:
            self._frames, self._canvas = frames, None
            self._exchange(self._producer.set_format, frames, has_answer=False)

    def send(self, data: memoryview, timestamp_ns: int) -> None:
        self._exchange(self._producer.send_pixels, data, timestamp_ns)

    def canvas(self) -> mmap.mmap | None:
        if self._canvas is None:
            self._exchange(self._producer.allocate, 0)
        return self._canvas

    def send_canvas(self, canvas: mmap.mmap) -> None:
        if canvas is self._canvas:
            self._exchange(self._producer.send_buffer, 0)

    def start(self, wanted: FrameFormat) -> None:
        self._on_wanted(True)

    def stop(self) -> None:
        self._on_wanted(False)

    def release(self, buffer: int) -> None:
        self._is_answered = True

    def allocated(self, buffer: int, descriptor: int) -> None:
        self._canvas, self._is_answered = mmap.mmap(descriptor, 0), True

    def _exchange(self, send: Callable[..., None], *arguments: Any, has_answer: bool = True) -> None:
        with self._reading:
            if self._is_over:
                return
            self._is_answered = False
            try:
                self._poller.modify(self._descriptor, 0)
                send(*arguments)
                self._is_answered = not has_answer
                while not self._is_answered and self._producer.wait(PATIENCE) and self._dispatch():
                    pass
            except OSError:
                pass
            finally:
                self._poller.modify(self._descriptor, select.EPOLLIN)
                if not self._is_answered:  # Also after Ctrl-C. The daemon may not have read the frame.
                    self._is_over = True
                    self.hang_up()

    def _dispatch(self) -> bool:
        """False at the end."""
        try:
            self._producer.dispatch()
        except (EOFError, ConnectionError):
            return False
        except errors.Error as goodbye:
            self._goodbye = goodbye
            return False
        return True
