"""Waiting for the PipeWire server to start, without polling."""

import ctypes
import math
import os
import time
from contextlib import suppress
from pathlib import Path

_IN_CREATE_OR_MOVED_TO = 0x100 | 0x80
_FIRST_DELAY, _LONGEST_DELAY = 0.05, 4.0
_libc = ctypes.CDLL(None)


def socket_path() -> Path:
    """Where libpipewire looks first."""
    directory = os.environ.get("PIPEWIRE_RUNTIME_DIR") or os.environ.get("XDG_RUNTIME_DIR") or "/run/pipewire"
    return Path(directory, os.environ.get("PIPEWIRE_REMOTE") or "pipewire-0")


class ServerWatch:
    """Tells when to try to connect: a few times at first, and again whenever the server's socket is made."""

    def __init__(self) -> None:
        self.next_attempt = 0.0
        self._delay = _FIRST_DELAY
        self._path = socket_path()
        self.descriptor: int | None = None  # When it is readable, call `on_readable`.
        inotify = _libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        if _libc.inotify_add_watch(inotify, bytes(self._path.parent), _IN_CREATE_OR_MOVED_TO) >= 0:
            self.descriptor = inotify
        elif inotify >= 0:
            os.close(inotify)

    def on_failure(self) -> None:
        # The socket is there before the server listens, and systemd's outlives the server, so one attempt is too few.
        can_sleep = self.descriptor is not None and self._delay > _LONGEST_DELAY
        self.next_attempt = math.inf if can_sleep else time.monotonic() + min(self._delay, _LONGEST_DELAY)
        self._delay = min(self._delay, _LONGEST_DELAY) * 2

    def on_readable(self) -> None:
        with suppress(BlockingIOError):
            if self.descriptor is not None and os.fsencode(self._path.name) + b"\0" in os.read(self.descriptor, 4096):
                self.next_attempt, self._delay = 0.0, _FIRST_DELAY

    def close(self) -> None:
        if self.descriptor is not None:
            os.close(self.descriptor)
