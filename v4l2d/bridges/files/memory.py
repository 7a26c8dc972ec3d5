"""The memory behind one opener's mmap buffers: a memfd, into which the bridge copies each frame.

From Linux 6.9 the program maps that memfd itself, by FUSE passthrough. Otherwise it maps the file's page cache, which
the bridge keeps as a copy of the memfd.
"""

import ctypes
import errno
import mmap
import os
import queue
import socket
import sys
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from v4l2d.bridges.backing import BACKING_ID, SEALS
from v4l2d.kernel import memfd

from .callers import start_thread
from .fuse import refusal

FILE_SIZE = (1 << 31) - (1 << 20)  # A 32-bit program without large file support opens nothing of 2 GiB.
USER_QUOTA = 1 << 30  # Bytes of buffers for each user.
_MOST_ORPHANED = 64 << 20  # Bytes that are kept beyond the last set of buffers. FUSE does not report munmap().
_TIMEOUT = 10.0
_CLONE_FILES = 0x400


class Region(NamedTuple):
    offset: int
    memory: mmap.mmap


class BufferMemory:
    """Each set of buffers gets a new region, so that mappings of earlier sets keep their content."""

    def __init__(self, uid: int, used_by: Callable[[int], int]) -> None:
        self.uid = uid
        self.size = 0  # It stays after `close`, since the program's mappings keep the pages.
        self.backing_id = 0  # Set if the program maps the memfd itself.
        self.descriptor = memfd.create("v4l2d-buffers")
        self._used_by = used_by
        self._regions: deque[Region] = deque()  # The oldest first.
        os.ftruncate(self.descriptor, FILE_SIZE)
        memfd.seal(self.descriptor, SEALS)

    def allocate(self, count: int, stride: int) -> Region:
        """Room for as many of `count` buffers as the user's quota allows."""
        regions = self._regions
        while len(regions) > 1 and (self.size > _MOST_ORPHANED or len(regions) > 8):
            self._free_oldest()
        while regions and self._used_by(self.uid) + count * stride > USER_QUOTA:
            self._free_oldest()
        size = min(count, (USER_QUOTA - self._used_by(self.uid)) // stride) * stride
        if size < min(count, 2) * stride:
            raise refusal(errno.ENOMEM)
        offset = regions[-1].offset + len(regions[-1].memory) if regions else 0
        offset *= offset + size <= FILE_SIZE
        while any(start < offset + size and offset < start + len(memory) for start, memory in regions):
            self._free_oldest()
        regions.append(Region(offset, mmap.mmap(self.descriptor, size, offset=offset)))
        self.size += size
        return regions[-1]

    def read(self, offset: int, size: int) -> bytes:
        """It is never short, since the kernel would take that for the file's end."""
        return os.pread(self.descriptor, size, offset).ljust(size, b"\0")

    def close(self) -> None:
        while self._regions:
            self._regions.pop().memory.close()
        os.close(self.descriptor)

    def _free_oldest(self) -> None:
        with self._regions.popleft().memory as memory:
            memory.madvise(mmap.MADV_REMOVE)
            self.size -= len(memory)


class Mounter:
    """What the buffers need from the mounter: passthrough, or else a way out of a deadlock in the page cache."""

    def __init__(self, device: int, registrar: int, lifeline: int) -> None:
        self._device = device
        self._registrar = socket.socket(fileno=registrar)
        self._registrar.settimeout(_TIMEOUT)
        self._lifeline: int | None = lifeline
        self._lock = threading.Lock()

    def register(self, memory: BufferMemory) -> None:
        """If the mounter or the kernel refuses, `backing_id` stays 0."""
        with self._lock:
            try:
                socket.send_fds(self._registrar, [BACKING_ID.pack(0)], [self._device, memory.descriptor])
                memory.backing_id = int.from_bytes(self._registrar.recv(BACKING_ID.size), sys.byteorder)
            except OSError:
                with suppress(OSError):  # A late reply would give the next program this one's buffers.
                    self._registrar.shutdown(socket.SHUT_RDWR)

    def unregister(self, memory: BufferMemory) -> None:
        if memory.backing_id:
            with suppress(OSError):
                socket.send_fds(self._registrar, [BACKING_ID.pack(memory.backing_id)], [self._device])

    def guard_the_page_cache(self) -> None:
        """Call it before any store. A thread that stores can wait, unkillably, for a page that a READ has locked.

        If the bridge is killed then, that thread keeps all its descriptors open, and nobody answers the READ. So the
        lifeline goes to a thread with a descriptor table of its own. When it closes, the mounter aborts the connection.
        """
        with self._lock:
            if (lifeline := self._lifeline) is not None:
                taken: queue.SimpleQueue[bool] = queue.SimpleQueue()
                start_thread(lambda: _hold(lifeline, taken), "lifeline")
                if taken.get():
                    os.close(lifeline)
                    self._lifeline = None

    def close(self) -> None:
        with self._lock:
            self._registrar.close()
            if self._lifeline is not None:
                os.close(self._lifeline)
            self._lifeline = None


def _hold(lifeline: int, taken: "queue.SimpleQueue[bool]") -> None:
    if ctypes.CDLL(None).unshare(_CLONE_FILES):
        taken.put(False)
        return
    os.closerange(0, lifeline)
    os.closerange(lifeline + 1, os.sysconf("SC_OPEN_MAX"))
    taken.put(True)
    os.read(lifeline, 1)  # Until the mounter ends.
