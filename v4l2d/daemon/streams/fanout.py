"""Handing each frame to all who want it, without waiting for any of them."""

import asyncio
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

from v4l2d.common.protocol import Reason, State
from v4l2d.daemon.tasks import from_any_thread

from .memory import Frame
from .request import Request


class Receiver(Protocol):
    """Both calls come on the thread that makes the frames, and must not block."""

    def offer(self, frame: Frame) -> None: ...
    def miss(self, count: int) -> None: ...


class Fanout:
    def __init__(self) -> None:
        self.receivers: tuple[Receiver, ...] = ()
        # Held while delivering, so that a receiver gets nothing from here once `remove` has returned.
        # A cruise takes no lock, and may still send the one frame that it has in hand.
        self.lock = threading.Lock()

    def add(self, receiver: Receiver) -> None:
        with self.lock:
            self.receivers += (receiver,)

    def remove(self, receiver: Receiver) -> None:
        with self.lock:
            self.receivers = tuple(other for other in self.receivers if other is not receiver)

    def deliver(self, frame: Frame) -> None:
        with self.lock:
            for receiver in self.receivers:
                receiver.offer(frame)

    def miss(self, count: int) -> None:
        with self.lock:
            for receiver in self.receivers:
                receiver.miss(count)


class Sink(ABC):
    """The daemon's end of one client's transport."""

    shares_memory = False
    client_descriptor = -1  # The other end. Whoever passes it on closes it.

    def __init__(self, request: Request, on_end: Callable[[Reason], None]) -> None:
        self.sent = 0
        self.dropped = 0
        self.closed: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._limit = request.frames or -1
        self._queue = request.queue
        self._ask_to_end = from_any_thread(on_end)

    @abstractmethod
    def offer(self, frame: Frame) -> None: ...

    @abstractmethod
    def finish(self, reason: Reason) -> None:
        """End the stream. No frame is offered after this."""

    def miss(self, count: int) -> None:
        if self.sent != self._limit:
            self.dropped += count

    def tell(self, state: State) -> None:  # noqa: B027
        """Pass on a change of state, if the transport has a way to."""
