"""Sealed anonymous files. Pythons built for old C libraries, such as conda's, have no names for these."""

import ctypes
import fcntl
import os

SEAL_SEAL, SEAL_SHRINK, SEAL_GROW, SEAL_FUTURE_WRITE = 0x1, 0x2, 0x4, 0x10
_MFD_CLOEXEC, _MFD_ALLOW_SEALING = 0x1, 0x2
_F_ADD_SEALS, _F_GET_SEALS = 1033, 1034
_libc = ctypes.CDLL(None, use_errno=True)


def create(name: str) -> int:
    descriptor: int = _libc.memfd_create(name.encode(), _MFD_CLOEXEC | _MFD_ALLOW_SEALING)
    if descriptor < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return descriptor


def seal(descriptor: int, seals: int) -> None:
    fcntl.fcntl(descriptor, _F_ADD_SEALS, seals)


def is_safe_to_map(descriptor: int) -> bool:
    """Whether it is a memfd that cannot shrink, of ordinary pages. Huge ones may run out, which also raises SIGBUS."""
    try:
        if not fcntl.fcntl(descriptor, _F_GET_SEALS) & SEAL_SHRINK:
            return False
    except OSError:
        return False
    with open(create("v4l2d-probe"), "rb", buffering=0) as ordinary:
        return os.fstat(descriptor).st_dev == os.fstat(ordinary.fileno()).st_dev
