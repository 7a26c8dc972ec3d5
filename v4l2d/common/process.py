"""Setting up a process of v4l2d, and reading what /proc says of another."""

import os
import resource
import socket
import sys
from contextlib import suppress
from pathlib import Path

from .text import from_device

LIBCAMERA_HELPER = "v4l2d-libcamera"  # Its name as a process.
_START_TIME = 19  # Its place in /proc/PID/stat, after the name.


def prepare_for_streams() -> None:
    sys.setswitchinterval(0.001)  # A busy thread must not keep a capture thread waiting.
    _, most_descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):  # Each frame buffer is a descriptor.
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_descriptors, most_descriptors))


def notify_systemd(state: str) -> None:
    """sd_notify(3), without systemd-python. Outside a unit it does nothing."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)


def watchdog_interval() -> float:
    """The seconds from one `WATCHDOG=1` to the next. 0 unless the unit has a watchdog."""
    return int(os.environ.get("WATCHDOG_USEC") or 0) / 2e6


def set_process_name(name: str) -> None:
    """`v4l2dctl who` and the journal would otherwise say that "python" is watching."""
    with suppress(OSError):
        Path("/proc/self/comm").write_text(name)


def name_and_start_time(pid: int) -> tuple[str, int]:
    """The start is in clock ticks since boot. The name may itself hold brackets and spaces."""
    name, _, rest = Path(f"/proc/{pid}/stat").read_bytes().partition(b"(")[2].rpartition(b")")
    return from_device(name), int(rest.split()[_START_TIME])
