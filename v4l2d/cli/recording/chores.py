"""Work that waits for the disk, on a thread of its own so that no frame is missed meanwhile."""

import queue
import threading
from collections.abc import Callable
from contextlib import suppress

from v4l2d import errors
from v4l2d.cli.output import warn


class Chores:
    """They run in order. One that fails gives a warning, and the recording goes on."""

    def __init__(self) -> None:
        self._queue: queue.Queue[Callable[[], object]] = queue.Queue()
        self._thread: threading.Thread | None = None
        self._last_problem = ""

    @property
    def is_idle(self) -> bool:
        return not self._queue.unfinished_tasks

    def add(self, chore: Callable[[], object]) -> None:
        self._queue.put(chore)
        if not self._thread:
            self._thread = threading.Thread(target=self._run, name="chores", daemon=True)
            self._thread.start()

    def finish(self) -> None:
        self._queue.join()

    def _run(self) -> None:
        while True:
            try:
                self._queue.get()()
            except OSError as error:
                self._warn(f"Cannot write {error.filename or 'the output'}: {error.strerror}.")
            except Exception as error:
                self._warn(str(error) if isinstance(error, errors.Error) else f"{error!r}.")
            finally:
                self._queue.task_done()

    def _warn(self, problem: str) -> None:
        if problem != self._last_problem:
            self._last_problem = problem
            with suppress(OSError):
                warn(f"{problem} The recording goes on.")
