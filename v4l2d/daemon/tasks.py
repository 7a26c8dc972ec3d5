"""Callbacks, background tasks and threads, each arranged so that its failure is noticed."""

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
    """A listener that raises is logged. It disturbs neither the emitter nor the other listeners."""

    def __init__(self) -> None:
        self._listeners: list[Callable[_P, object]] = []

    def connect(self, listener: Callable[_P, object]) -> None:
        self._listeners.append(listener)

    def emit(self, *args: _P.args, **kwargs: _P.kwargs) -> bool:
        """Returns whether every listener succeeded."""
        succeeded = True
        for listener in self._listeners:
            try:
                listener(*args, **kwargs)
            except Exception:
                log.exception("A listener failed")
                succeeded = False
        return succeeded


vital_task_failed: Signal[[]] = Signal()


def spawn(work: Coroutine[Any, Any, _T]) -> asyncio.Task[_T]:
    """Start a task that nobody awaits. The loop alone would neither keep it nor report its failure."""
    task = asyncio.create_task(work)
    _running.add(task)
    task.add_done_callback(_reap)
    return task


def spawn_vital(work: Coroutine[Any, Any, _T]) -> asyncio.Task[_T]:
    """Start a task that the daemon cannot do without. If it fails, the daemon ends all streams and exits."""
    task = spawn(work)
    task.add_done_callback(lambda _: not task.cancelled() and task.exception() and vital_task_failed.emit())
    return task


def _reap(task: asyncio.Task[Any]) -> None:
    _running.discard(task)
    if not task.cancelled() and (error := task.exception()):
        log.error("%s", error, exc_info=None if isinstance(error, errors.Error) else error)


def start_thread(name: str, target: Callable[[], object]) -> None:
    """The thread does not delay the daemon's exit, since it may hang in a driver."""
    try:
        threading.Thread(target=target, name=name, daemon=True).start()
    except RuntimeError:
        raise errors.LimitExceeded(
            "The daemon cannot start another thread. Close a stream, or raise TasksMax= of its unit."
        ) from None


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
        self._is_busy = False

    def submit(self, job: Callable[[], _T]) -> asyncio.Future[_T]:
        """Raises `LimitExceeded` if no thread can start. Cancelling the result withdraws a job that is waiting."""
        result: Future[_T] = Future()
        with self._lock:
            if not self._is_busy:
                start_thread("worker", self._work)
                self._is_busy = True
            self._jobs.append((job, result))
        return asyncio.wrap_future(result)

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._jobs:
                    self._is_busy = False
                    return
                job, result = self._jobs.popleft()
            if result.set_running_or_notify_cancel():
                try:
                    result.set_result(job())
                except Exception as error:
                    result.set_exception(_for_a_future(error))


def _for_a_future(error: Exception) -> Exception:
    """asyncio refuses to put StopIteration into a future, and whoever awaits that would wait for ever."""
    if not isinstance(error, StopIteration):
        return error
    replacement = RuntimeError("A job raised StopIteration")
    replacement.__cause__ = error
    return replacement
