"""Making glibc's malloc give back what conversions have freed. Other C libraries do so unasked."""

import ctypes

_libc = ctypes.CDLL(None)
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_LARGE = 1 << 20


def map_large_blocks() -> None:
    """By default glibc raises both thresholds to the largest block freed, so each thread's arena keeps up to 64 MiB."""
    if hasattr(_libc, "malloc_trim"):
        _libc.mallopt(_M_MMAP_THRESHOLD, _LARGE)
        _libc.mallopt(_M_TRIM_THRESHOLD, 2 * _LARGE)
        _libc.mallopt(_M_ARENA_MAX, 2)  # malloc_trim leaves the top of every arena but the first.


def trim() -> None:
    if hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(0)
