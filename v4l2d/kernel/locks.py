"""Who has locked a media node. libcamera takes that lock for as long as a program has acquired a camera."""

import ctypes
import fcntl
import os


class flock(ctypes.Structure):
    """With 64-bit offsets, as Python is built on every architecture."""

    _fields_ = [
        ("l_type", ctypes.c_short),
        ("l_whence", ctypes.c_short),
        ("l_start", ctypes.c_int64),
        ("l_len", ctypes.c_int64),
        ("l_pid", ctypes.c_int),
    ]


def lock_holder(path: str) -> int | None:
    """Its pid, or 0 if that is hidden from us. None if there is no lock, or the node does not open."""
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except OSError:
        return None
    try:
        found = flock.from_buffer_copy(fcntl.fcntl(descriptor, fcntl.F_GETLK, bytes(flock(fcntl.F_WRLCK))))
    except OSError:
        return None
    finally:
        os.close(descriptor)
    return None if found.l_type == fcntl.F_UNLCK else max(int(found.l_pid), 0)
