"""What v4l2d-sleep.service runs: it freezes the programs that use a camera file before sleep, and thaws them after.

The kernel cannot freeze a program that waits for a FUSE reply, and it freezes the bridge at the same moment, so the
suspend would fail. While the bridge still runs, it hands such a call back to be restarted after the thaw.
"""

import os
import sys
import time
from contextlib import suppress
from pathlib import Path

from v4l2d.common.sharing import MOUNT_POINT

_CGROUPS = Path("/sys/fs/cgroup")
_FROZEN = Path("/run/v4l2d-sleep/frozen")
_LONGEST_WAIT = 5.0


def freeze() -> None:
    if b" fuse.v4l2d " not in Path("/proc/self/mounts").read_bytes():
        return
    groups = set()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # It has just ended.
            if _has_a_camera_file(process) or _waits_for_fuse(process):
                groups.add(_cgroup(process))
    frozen = []
    for group in groups - {_CGROUPS, _cgroup(Path("/proc/1")), _cgroup(Path("/proc/self"))}:
        with suppress(OSError):
            if (group / "cgroup.freeze").read_text() == "0\n":  # What someone else has frozen stays frozen.
                frozen.append(group)
                _FROZEN.write_bytes(b"\0".join(map(bytes, frozen)))
                (group / "cgroup.freeze").write_text("1")
    deadline = time.monotonic() + _LONGEST_WAIT
    for group in frozen:
        with suppress(OSError):
            while "frozen 0" in (group / "cgroup.events").read_text() and time.monotonic() < deadline:
                time.sleep(0.01)


def thaw() -> None:
    for group in os.fsdecode(_FROZEN.read_bytes()).split("\0") if _FROZEN.exists() else ():
        with suppress(OSError):
            Path(group, "cgroup.freeze").write_text("0")


def _has_a_camera_file(process: Path) -> bool:
    for descriptor in (process / "fd").iterdir():
        with suppress(OSError):
            if descriptor.readlink().is_relative_to(MOUNT_POINT):
                return True
    return False


def _waits_for_fuse(process: Path) -> bool:
    """A program has no descriptor yet while its open() waits, as for a polkit prompt."""
    for thread in (process / "task").iterdir():
        with suppress(OSError):
            if (thread / "wchan").read_text() == "request_wait_answer":
                return True
    return False


def _cgroup(process: Path) -> Path:
    listing = b"\n" + (process / "cgroup").read_bytes()
    return _CGROUPS / os.fsdecode(listing.partition(b"\n0::/")[2].removesuffix(b"\n"))


if __name__ == "__main__":
    {"freeze": freeze, "thaw": thaw}[sys.argv[1]]()
