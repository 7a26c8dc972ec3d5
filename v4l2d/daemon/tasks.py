"""Three small tools for the daemon's event loop: callbacks, background tasks and worker threads."""

import asyncio
import logging
import threading
from collections import deque
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, Generic, ParamSpec, TypeVar

from v4l2d import errors

# Well inside the 25 s that D-Bus callers wait, so that they get our error and not their own.
DEVICE_TIMEOUT = 15.0

log = logging.getLogger(__name__)
_P = ParamSpec("_P")
_T = TypeVar("_T")
_running: set[asyncio.Task[Any]] = set()


class Signal(Generic[_P]):
    def __init__(self) -> None:
        self._listeners: list[Callable[_P, object]] = []

    def connect(self, listener: Callable[_P, object]) -> None:
        self._listeners.append(listener)

    def emit(self, *args: _P.args, **kwargs: _P.kwargs) -> None:
        for listener in self._listeners:
            listener(*args, **kwargs)


def spawn(work: Coroutine[Any, Any, _T]) -> asyncio.Task[_T]:
    """Start a task that nobody awaits. The loop alone would neither keep it nor report its failure."""
    task = asyncio.create_task(work)
    _running.add(task)
    task.add_done_callback(_reap)
    return task


def _reap(task: asyncio.Task[Any]) -> None:
    _running.discard(task)
    if not task.cancelled() and (error := task.exception()):
        log.error("%s", error, exc_info=None if isinstance(error, errors.Error) else error)


def from_any_thread(callback: Callable[_P, object]) -> Callable[_P, None]:
    """Wrap a callback so that it runs on the present loop, whichever thread calls it."""
    loop = asyncio.get_running_loop()

    def schedule(*args: _P.args, **kwargs: _P.kwargs) -> None:
        with suppress(RuntimeError):  # The loop has closed: the daemon is exiting.
            loop.call_soon_threadsafe(lambda: callback(*args, **kwargs))

    return schedule


def no_answer(name: str) -> errors.Timeout:
    return errors.Timeout(f"{name} does not answer. If that lasts, unplug it and plug it in again.")


class Worker:
    """Runs blocking jobs one after another, on a thread that exists only while there are any.

    A standard executor would keep its thread, and at exit it would wait for a hung device.
    """

    def __init__(self) -> None:
        self._jobs: deque[tuple[Callable[[], Any], Future[Any]]] = deque()
        self._lock = threading.Lock()
        self._busy = False

    def submit(self, job: Callable[[], _T]) -> asyncio.Future[_T]:
        """Cancelling the result withdraws a job that has not started."""
        result: Future[_T] = Future()
        with self._lock:
            self._jobs.append((job, result))
            if not self._busy:
                threading.Thread(target=self._work, name="worker", daemon=True).start()
                self._busy = True
        return asyncio.wrap_future(result)

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._jobs:
                    self._busy = False
                    return
                job, result = self._jobs.popleft()
            if result.set_running_or_notify_cancel():
                try:
                    result.set_result(job())
                except Exception as error:
                    result.set_exception(error)
