"""The messages of linux/fuse.h that the camera files need, and the errno for each failure.

No binding for Python has all of ioctl, poll and notify_store, so this speaks to /dev/fuse itself.
"""

import errno
import os
import stat
import struct
from contextlib import suppress
from enum import IntEnum

from v4l2d import errors

VERSION = (7, 39)
ROOT = 1
LARGEST_WRITE = 1 << 16
LARGEST_REQUEST = LARGEST_WRITE + 4096

INIT_MAX_PAGES, INIT_EXT, INIT_DIRECT_IO_ALLOW_MMAP = 1 << 22, 1 << 30, 1 << 36
OPEN_DIRECT_IO, OPEN_NONSEEKABLE, OPEN_STREAM, OPEN_NOFLUSH = 1, 1 << 2, 1 << 4, 1 << 5
READ_LOCKOWNER, WRITE_CACHE, POLL_SCHEDULE_NOTIFY = 2, 1, 1
SETATTR_MODE_OR_OWNER = 0b111

IN_HEADER = struct.Struct("=IIQQIII4x")  # length, opcode, unique, node, uid, gid, pid
OUT_HEADER = struct.Struct("=IiQ")  # length, error, unique
INIT_IN = struct.Struct("=IIIII")  # major, minor, max_readahead, flags, flags2
INIT_OUT = struct.Struct("=IIIIHHIIHHI28x")
ENTRY_OUT = struct.Struct("=QQQQII")  # node, generation, and how long the name and the attributes hold
ATTR_OUT = struct.Struct("=QII")  # How long the attributes hold.
OPEN_OUT = struct.Struct("=QI4x")  # handle, flags
READ_IN = struct.Struct("=QQIIQI4x")  # handle, offset, size, flags, lock owner, the file's flags. Writes have it too.
IOCTL_IN = struct.Struct("=QIIQII")  # handle, flags, command, address, size in, size out
POLL_IN = struct.Struct("=QQII")  # handle, the kernel's handle, flags, events
U32, U64 = struct.Struct("=I"), struct.Struct("=Q")
TWO_U32 = struct.Struct("=II")  # The results of poll and write, and the head of a batch of forgets.
STATFS_OUT = struct.pack("=40xIII28x", 4096, 255, 4096)
IOCTL_DONE = bytes(16)

_ATTRIBUTES = struct.Struct("=6Q10I")
_DIRENT = struct.Struct("=QQII")
_STORE = struct.Struct("=IiQQQI4x")
_NOTIFY_POLL, _NOTIFY_STORE = 1, 4

Data = bytes | bytearray | memoryview


class Opcode(IntEnum):
    LOOKUP = 1
    FORGET = 2
    GETATTR = 3
    SETATTR = 4
    OPEN = 14
    READ = 15
    WRITE = 16
    STATFS = 17
    RELEASE = 18
    INIT = 26
    OPENDIR = 27
    READDIR = 28
    RELEASEDIR = 29
    INTERRUPT = 36
    IOCTL = 39
    POLL = 40
    BATCH_FORGET = 42


class FuseRequest:
    """The calling thread stays in its system call, and so keeps its id, until the request is answered."""

    __slots__ = ("body", "device", "node", "opcode", "thread", "uid", "unique")

    def __init__(self, device: int, message: bytes) -> None:
        self.device = device
        self.opcode: int
        self.unique: int
        self.node: int
        self.uid: int
        self.thread: int
        _, self.opcode, self.unique, self.node, self.uid, _, self.thread = IN_HEADER.unpack_from(message)
        self.body = message[IN_HEADER.size :]

    def reply(self, data: Data = b"") -> bool:
        """False if the caller has not got `data`."""
        try:
            os.writev(self.device, (OUT_HEADER.pack(OUT_HEADER.size + len(data), 0, self.unique), data))
        except OSError:
            self.fail(errno.EIO)  # If the kernel rejected the reply, the caller is still waiting.
            return False
        return True

    def fail(self, code: int) -> None:
        with suppress(OSError):
            os.write(self.device, OUT_HEADER.pack(OUT_HEADER.size, -code, self.unique))


def notify_poll(device: int, kernel_handle: int) -> None:
    with suppress(OSError):
        os.write(device, OUT_HEADER.pack(OUT_HEADER.size + U64.size, _NOTIFY_POLL, 0) + U64.pack(kernel_handle))


def store(device: int, node: int, offset: int, data: Data, padding: Data) -> None:
    """Write into a file's page cache. It waits for pages that a READ has locked, so never call it on the thread
    that answers requests. If it fails, the pages are asked for with READ."""
    size = len(data) + len(padding)
    with suppress(OSError):
        os.writev(device, (_STORE.pack(_STORE.size + size, _NOTIFY_STORE, 0, node, offset, size), data, padding))


def attributes(inode: int, mode: int, size: int, time: int) -> bytes:
    links = 2 if stat.S_ISDIR(mode) else 1
    return _ATTRIBUTES.pack(inode, size, 0, time, time, time, 0, 0, 0, mode, links, 0, 0, 0, 0, 0)


def directory_entry(inode: int, next_offset: int, mode: int, name: str) -> bytes:
    entry = _DIRENT.pack(inode, next_offset, len(name), stat.S_IFMT(mode) >> 12) + name.encode()
    return entry + bytes(-len(entry) % 8)


_ERRNOS: dict[type[errors.Error], int] = {
    errors.NotAuthorized: errno.EACCES,
    errors.Blocked: errno.EACCES,
    errors.Busy: errno.EBUSY,
    errors.NoBandwidth: errno.ENOSPC,
    errors.NoSignal: errno.ENOLINK,
    errors.NotFound: errno.ENODEV,
    errors.Disconnected: errno.ENODEV,
    errors.LimitExceeded: errno.ENOMEM,
    errors.InvalidArgument: errno.EINVAL,
    errors.NotSupported: errno.EINVAL,
    errors.Timeout: errno.ETIMEDOUT,
}


def refusal(code: int) -> OSError:
    """Raise it to answer the present request with this errno."""
    return OSError(code, os.strerror(code))


def errno_of(error: Exception) -> int:
    if isinstance(error, errors.Error):
        return _ERRNOS.get(type(error), errno.EIO)
    return (isinstance(error, OSError) and error.errno) or errno.EIO
