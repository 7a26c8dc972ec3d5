"""Talking to the daemon off the interface's thread, since a camera can take seconds to answer."""

import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

from PySide6.QtCore import QObject, Qt, Signal

import v4l2d

_T = TypeVar("_T")


class RequestThread(QObject):
    """Requests run in order. Their results arrive on the interface's thread."""

    failed = Signal(str)
    _finished = Signal(object)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._waiting: SimpleQueue[Callable[[], Callable[[], object]] | None] = SimpleQueue()
        self._finished.connect(self._deliver, Qt.ConnectionType.QueuedConnection)
        self._is_open = True
        self._has_thread = False

    def submit(
        self,
        request: Callable[[], _T],
        on_result: Callable[[_T], object] = lambda _: None,
        on_error: Callable[[str], object] | None = None,
    ) -> None:
        fail = on_error or self.failed.emit

        def attempt() -> Callable[[], object]:
            try:
                return partial(on_result, request())
            except (v4l2d.Error, OSError) as error:
                return partial(fail, str(error))
            except Exception as error:  # The thread must outlive a bug, or no later request would be answered.
                traceback.print_exc()
                return partial(fail, f"The viewer has a fault: {error!r}.")

        try:
            if not self._has_thread:
                threading.Thread(target=self._work, name="v4l2d-requests", daemon=True).start()
                self._has_thread = True
            self._waiting.put(attempt)
        except RuntimeError as error:
            self._finished.emit(partial(fail, f"The viewer has run out of resources: {error}. Close some programs."))

    def close(self) -> None:
        """Drop what is waiting, and the result of what is running."""
        self._is_open = False
        self._waiting.put(None)

    def _work(self) -> None:
        while (attempt := self._waiting.get()) and self._is_open:
            with v4l2d.no_auto_start():  # An open window must not undo an administrator's stop.
                outcome = attempt()
            with suppress(RuntimeError):  # The window is gone.
                self._finished.emit(outcome)

    def _deliver(self, outcome: Any) -> None:
        if self._is_open:
            outcome()
