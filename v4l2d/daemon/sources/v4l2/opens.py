"""Noticing when another program opens or closes a node."""

import asyncio
import logging
import os
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from v4l2d.common.sharing import real_path
from v4l2d.daemon.tasks import Signal, from_any_thread
from v4l2d.kernel.inotify import OpenEvents

log = logging.getLogger(__name__)


class OpenWatch:
    """inotify does not say who opened a file, so the daemon announces its own opens and closes here."""

    def __init__(self) -> None:
        self.touched: Signal[[str, bool]] = Signal()  # By another program: the path, and whether it opened.
        self._report = from_any_thread(self.touched.emit)
        self._lock = threading.Lock()
        self._paths: dict[int, str] = {}
        self._own_handles: Counter[str] = Counter()
        self._under_way: Counter[tuple[str, bool]] = Counter()
        self._expected: Counter[tuple[str, bool]] = Counter()
        self._events: OpenEvents | None = None
        try:
            self._events = OpenEvents()
        except OSError as error:
            log.warning("Cannot use inotify (%s): other programs' use of cameras will be missed", error)
        else:
            asyncio.get_running_loop().add_reader(self._events.fd, self._read)

    def add(self, path: str) -> None:
        """A covered node's second name is a hard link, so one watch lasts while the cover comes and goes."""
        node = real_path(path) if os.path.islink(path) else path  # noqa: PTH114
        with self._lock:
            if self._events and (watch := self._events.watch(node)) is not None:
                self._paths[watch] = path

    def remove(self, path: str) -> None:
        with self._lock:
            for watch in [watch for watch, watched in self._paths.items() if watched == path]:
                assert self._events
                self._events.unwatch(watch)
                del self._paths[watch]

    def own_handles(self, path: str) -> int:
        return self._own_handles[path]

    @contextmanager
    def own_open(self, path: str) -> Iterator[None]:
        self._count_handle(path, 1)
        try:
            with self._own_event(path, True):
                yield
        except OSError:
            self._count_handle(path, -1)
            raise

    @contextmanager
    def own_close(self, path: str) -> Iterator[None]:
        try:
            with self._own_event(path, False):
                yield
        finally:
            self._count_handle(path, -1)

    def _count_handle(self, path: str, change: int) -> None:
        with self._lock:
            self._own_handles[path] += change

    @contextmanager
    def _own_event(self, path: str, is_open: bool) -> Iterator[None]:
        event = (path, is_open)
        with self._lock:
            self._under_way[event] += 1
            self._expected[event] += 1
        try:
            yield
        finally:
            self._read()
            with self._lock:
                # Our event has been read by now, or was merged with its neighbour: expect it no longer.
                self._under_way[event] -= 1
                self._expected[event] = min(self._expected[event], self._under_way[event])

    def _read(self) -> None:
        with self._lock:
            for watch, is_open in self._events.read() if self._events else ():
                if (path := self._paths.get(watch)) is None:
                    continue
                if self._expected[path, is_open]:
                    self._expected[path, is_open] -= 1
                else:
                    self._report(path, is_open)
