"""Opens, closes and deletions of files, from inotify. The standard library has no binding for it."""

import ctypes
import os
import struct
from collections.abc import Iterator

_IN_CLOSE = 0x08 | 0x10
_IN_OPEN = 0x20
_IN_DELETE_SELF = 0x400
_EVENT = struct.Struct("iIII")
_libc = ctypes.CDLL(None, use_errno=True)


class _Inotify:
    def __init__(self) -> None:
        self.fd: int = _libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        if self.fd < 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    def _add_watch(self, path: str, mask: int) -> int | None:
        watch: int = _libc.inotify_add_watch(self.fd, os.fsencode(path), mask)
        return watch if watch >= 0 else None

    def _events(self) -> Iterator[tuple[int, int]]:
        while True:
            try:
                data = os.read(self.fd, 256 * _EVENT.size)
            except BlockingIOError:
                return
            # Events on files carry no name, so they all have one size.
            yield from (event[:2] for event in _EVENT.iter_unpack(data))


class OpenEvents(_Inotify):
    def watch(self, path: str) -> int | None:
        """None if the path is missing or unreadable."""
        return self._add_watch(path, _IN_OPEN | _IN_CLOSE)

    def unwatch(self, watch: int) -> None:
        _libc.inotify_rm_watch(self.fd, watch)

    def read(self) -> Iterator[tuple[int, bool]]:
        """Each waiting event as its watch and whether it is an open. The kernel merges equal neighbours."""
        return ((watch, bool(mask & _IN_OPEN)) for watch, mask in self._events() if mask & (_IN_OPEN | _IN_CLOSE))


class Deletions(_Inotify):
    """A memfd is deleted when its last descriptor and its last mapping have gone, in whichever process."""

    def watch(self, descriptor: int) -> int | None:
        """One file always gives the same watch."""
        return self._add_watch(f"/proc/self/fd/{descriptor}", _IN_DELETE_SELF)

    def read(self) -> Iterator[int]:
        return (watch for watch, _ in self._events())
