"""Opens and closes of device nodes, from inotify. The standard library has no binding for it."""

import ctypes
import os
import struct
from collections.abc import Iterator

_IN_CLOSE = 0x08 | 0x10
_IN_OPEN = 0x20
_EVENT = struct.Struct("iIII")
_libc = ctypes.CDLL(None, use_errno=True)


class OpenEvents:
    def __init__(self) -> None:
        self.fd: int = _libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        if self.fd < 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    def watch(self, path: str) -> int | None:
        """None if the path is missing or unreadable."""
        watch: int = _libc.inotify_add_watch(self.fd, os.fsencode(path), _IN_OPEN | _IN_CLOSE)
        return watch if watch >= 0 else None

    def unwatch(self, watch: int) -> None:
        _libc.inotify_rm_watch(self.fd, watch)

    def read(self) -> Iterator[tuple[int, bool]]:
        """Each waiting event as its watch and whether it is an open. The kernel merges equal neighbours."""
        while True:
            try:
                data = os.read(self.fd, 256 * _EVENT.size)
            except BlockingIOError:
                return
            # Events on files carry no name, so they all have one size.
            for watch, mask, _, _ in _EVENT.iter_unpack(data):
                if mask & (_IN_OPEN | _IN_CLOSE):
                    yield watch, bool(mask & _IN_OPEN)
