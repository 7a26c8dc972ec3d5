"""A step of conversion on a thread of its own, with a short backlog, so that nothing ever waits for it."""

import logging
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

from . import heap

log = logging.getLogger(__name__)
_Job = TypeVar("_Job")


class Stage(ABC, Generic[_Job]):
    """Its methods but `_work` are called under `lock`, which is the router's."""

    def __init__(self, name: str, lock: threading.Lock, on_failure: Callable[[], None]) -> None:
        self.has_failed = False
        self.is_finished = False  # Its memory is freed.
        self._lock = lock
        self._jobs: deque[_Job] = deque()
        self._wakeup = threading.Condition(lock)
        self._is_closed = False
        self._on_failure = on_failure
        threading.Thread(target=self._run, name=name, daemon=True).start()

    def close(self) -> None:
        self._is_closed = True
        while self._jobs:
            self._drop(self._jobs.pop())
        self._wakeup.notify()

    @property
    def is_closing(self) -> bool:
        return self._is_closed and not self.is_finished

    @abstractmethod
    def _work(self) -> None:
        """Do the jobs. What it needs for them is in its local variables, so that it is freed when it returns."""

    @abstractmethod
    def _drop(self, job: _Job) -> None: ...

    def _submit(self, job: _Job, backlog: int) -> None:
        """The oldest job makes room."""
        if self._is_closed:
            self._drop(job)
            return
        while len(self._jobs) >= backlog:
            self._drop(self._jobs.popleft())
        self._jobs.append(job)
        self._wakeup.notify()

    def _next_jobs(self) -> Iterator[_Job]:
        return iter(self._next_job, None)

    def _next_job(self) -> _Job | None:
        with self._wakeup:
            while not (self._jobs or self._is_closed):
                self._wakeup.wait()
            return None if self._is_closed else self._jobs.popleft()

    def _run(self) -> None:
        heap.map_large_blocks()
        try:
            self._work()
        except Exception:
            log.exception("Conversion failed")
            self.has_failed = True
            self._on_failure()
        heap.trim()
        self.is_finished = True
