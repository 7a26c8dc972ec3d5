"""Buffers that the daemon has closed and a client still keeps. They count as the unit's memory until it lets go."""

import logging
import threading
from dataclasses import dataclass, field

from v4l2d.daemon.sources.frames import Buffer
from v4l2d.kernel.inotify import Deletions

log = logging.getLogger(__name__)


@dataclass
class _Entry:
    buffer: Buffer
    size: int
    users: set[int] = field(default_factory=set)

    def counts_against(self, uid: int) -> bool:
        """The kernel does not say who keeps it. It is charged to whoever made it useless, or to its only user."""
        is_theirs = self.users == {uid} or (uid in self.users and self.buffer.retired_for == uid)
        return is_theirs and not self.buffer.descriptors


class Leftovers:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: dict[int, _Entry] = {}  # By their watches.
        self._deletions: Deletions | None = None
        try:
            self._deletions = Deletions()
        except OSError as error:
            log.warning("Cannot use inotify (%s): buffers that clients keep will not count against them", error)

    def note_given(self, buffer: Buffer, uid: int) -> None:
        """From any thread that holds the buffer."""
        with self._lock:
            self._forget_freed()
            if self._deletions and (watch := self._deletions.watch(buffer.descriptors[0])) is not None:
                self._entries.setdefault(watch, _Entry(buffer, len(buffer.memory))).users.add(uid)

    def size_for(self, uid: int) -> int:
        with self._lock:
            self._forget_freed()
            return sum(entry.size for entry in self._entries.values() if entry.counts_against(uid))

    def _forget_freed(self) -> None:
        for watch in self._deletions.read() if self._deletions else ():
            self._entries.pop(watch, None)
