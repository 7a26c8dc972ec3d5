"""What a process holds."""

import os
import time
from contextlib import suppress
from pathlib import Path


def open_files(pid):
    files = []
    for link in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            files.append(str(link.readlink()))
    return files


def holdings(pid):
    """Its numbers of descriptors and of threads."""
    return len(open_files(pid)), len(os.listdir(f"/proc/{pid}/task"))  # noqa: PTH208


def status(pid, field):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{field}:"))


def wake_ups(pid):
    return sum(status(task.name, "voluntary_ctxt_switches") for task in Path(f"/proc/{pid}/task").iterdir())


def cpu_seconds(pid):
    """Of all its threads, also those that have ended. The id is that of clock_getcpuclockid(3)."""
    return time.clock_gettime(~pid << 3 | 2)
