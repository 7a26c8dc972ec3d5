"""The messages of linux/fuse.h that the camera files need, and the errno for each failure.

No binding for Python has all of ioctl, poll and notify_store, so this speaks to /dev/fuse itself.
"""

import errno
import mmap
import os
import stat
import struct
from contextlib import suppress
from enum import IntEnum

from v4l2d import errors

VERSION = (7, 40)
ROOT = 1
LARGEST_WRITE = 1 << 20
LARGEST_REQUEST = LARGEST_WRITE + 4096

INIT_MAX_PAGES, INIT_EXT, INIT_DIRECT_IO_ALLOW_MMAP, INIT_PASSTHROUGH = 1 << 22, 1 << 30, 1 << 36, 1 << 37
OPEN_DIRECT_IO, OPEN_NONSEEKABLE, OPEN_STREAM, OPEN_NOFLUSH, OPEN_PASSTHROUGH = 1, 1 << 2, 1 << 4, 1 << 5, 1 << 7
READ_LOCKOWNER, WRITE_CACHE, POLL_SCHEDULE_NOTIFY = 2, 1, 1
SETATTR_MODE_OR_OWNER = 0b111

IN_HEADER = struct.Struct("=IIQQIII4x")  # length, opcode, unique, node, uid, gid, pid
OUT_HEADER = struct.Struct("=IiQ")  # length, error, unique
INIT_IN = struct.Struct("=IIIII")  # major, minor, max_readahead, flags, flags2
INIT_OUT = struct.Struct("=IIIIHHIIHHII24x")
ENTRY_OUT = struct.Struct("=QQQQII")  # node, generation, and how long the name and the attributes hold
ATTR_OUT = struct.Struct("=QII")  # How long the attributes hold.
OPEN_OUT = struct.Struct("=QIi")  # handle, flags, backing id
READ_IN = struct.Struct("=QQIIQI4x")  # handle, offset, size, flags, lock owner, the file's flags. Writes have it too.
IOCTL_IN = struct.Struct("=QIIQII")  # handle, flags, command, address, size in, size out
POLL_IN = struct.Struct("=QQII")  # handle, the kernel's handle, flags, events
U32, U64 = struct.Struct("=I"), struct.Struct("=Q")
TWO_U32 = struct.Struct("=II")  # The results of poll and write, and the head of a batch of forgets.
STATFS_OUT = struct.pack("=40xIII28x", 4096, 255, 4096)
IOCTL_DONE = bytes(16)
# The kernel refuses its own restart codes as the error of a reply, but passes on the result of an ioctl as it is.
# They are only for a caller with a signal pending. The first gives EINTR after a handler without SA_RESTART.
IOCTL_RESTART, IOCTL_ALWAYS_RESTART = struct.pack("=i12x", -512), struct.pack("=i12x", -513)

_ATTRIBUTES = struct.Struct("=6Q10I")
_DIRENT = struct.Struct("=QQII")
_STORE = struct.Struct("=IiQQQI4x")
_NOTIFY_POLL, _NOTIFY_STORE = 1, 4
_POLL_WAKEUP = OUT_HEADER.pack(OUT_HEADER.size + U64.size, _NOTIFY_POLL, 0)
_ZEROS = memoryview(bytes(mmap.PAGESIZE))
# Requests are answered with cold CPU caches, where each attribute look-up is a cache miss.
_unpack_header, _pack_header, _IN_SIZE, _OUT_SIZE = (
    IN_HEADER.unpack_from,
    OUT_HEADER.pack,
    IN_HEADER.size,
    OUT_HEADER.size,
)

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


_WRITE, _WRITE_HEAD = int(Opcode.WRITE), IN_HEADER.size + READ_IN.size


class FuseRequest:
    """The calling thread stays in its system call, and so keeps its id, until the request is answered.

    Only the first answer counts. After it, `unique` is 0.
    """

    __slots__ = ("_message", "body", "device", "node", "opcode", "thread", "uid", "unique")

    def __init__(self, device: int, message: bytes | memoryview) -> None:
        self.device = device
        self.opcode: int
        self.unique: int
        self.node: int
        self.uid: int
        self.thread: int
        _, self.opcode, self.unique, self.node, self.uid, _, self.thread = _unpack_header(message)
        self.body = bytes(message[_IN_SIZE : _WRITE_HEAD if self.opcode == _WRITE else None])
        self._message = message

    @property
    def written(self) -> memoryview:
        """A WRITE's data. It is not copied, so the next request overwrites it unless `keep` was called."""
        return memoryview(self._message)[_WRITE_HEAD:]

    @property
    def size(self) -> int:
        return len(self._message)

    def keep(self) -> None:
        self._message = bytes(self._message)

    def reply(self, data: Data = b"") -> bool:
        """False if the caller has not got `data`."""
        if not (unique := self.unique):
            return False
        try:
            os.writev(self.device, (_pack_header(_OUT_SIZE + len(data), 0, unique), data))
        except OSError:
            FuseRequest.fail(self, errno.EIO)  # If the kernel rejected the reply, the caller is still waiting.
            return False
        self.unique = 0
        return True

    def fail(self, code: int) -> None:
        unique, self.unique = self.unique, 0
        if unique:
            refuse(self.device, unique, code)

    def interrupt(self) -> None:
        """Let a caller go that has a signal pending. Until then it cannot be killed, stopped or frozen."""
        if self.opcode == Opcode.IOCTL:
            self.reply(IOCTL_RESTART)
        elif self.opcode == Opcode.POLL:
            self.reply(TWO_U32.pack(0, 0))
        else:
            self.fail(errno.EINTR)


def refuse(device: int, unique: int, code: int) -> None:
    try:
        os.write(device, _pack_header(_OUT_SIZE, -code, unique))
    except OSError:  # The connection has ended, or another thread has just answered.
        return


def notify_poll(device: int, kernel_handle: int) -> None:
    try:
        os.write(device, _POLL_WAKEUP + U64.pack(kernel_handle))
    except OSError:  # The connection has ended.
        return


def store(device: int, node: int, offset: int, data: Data) -> None:
    """Write into a file's page cache. It waits for pages that a READ has locked, so never call it on the thread
    that answers requests. If it fails, the pages are asked for with READ."""
    padding = _ZEROS[: -len(data) % mmap.PAGESIZE]  # A page counts as present only once all of it has been stored.
    size = len(data) + len(padding)
    with suppress(OSError):
        os.writev(device, (_STORE.pack(_STORE.size + size, _NOTIFY_STORE, 0, node, offset, size), data, padding))


def attributes(inode: int, mode: int, size: int, time: int, uid: int = 0) -> bytes:
    links = 2 if stat.S_ISDIR(mode) else 1
    return _ATTRIBUTES.pack(inode, size, 0, time, time, time, 0, 0, 0, mode, links, uid, 0, 0, 0, 0)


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
