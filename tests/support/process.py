"""What a process holds."""

import time
from contextlib import suppress
from pathlib import Path

# A process or thread can end before its file is opened, or between that and the read.
_ENDED = (FileNotFoundError, ProcessLookupError)


def proc_text(pid, name):
    """A file of its directory in /proc, or nothing if it has ended."""
    with suppress(*_ENDED):
        return Path(f"/proc/{pid}/{name}").read_text()
    return ""


def threads(pid):
    with suppress(*_ENDED):
        return [int(task.name) for task in Path(f"/proc/{pid}/task").iterdir()]
    return []


def children(pid):
    return [int(child) for thread in threads(pid) for child in proc_text(pid, f"task/{thread}/children").split()]


def is_running(pid):
    return proc_text(pid, "stat").rpartition(") ")[2][:1] not in ("", "Z")


def open_files(pid):
    files = []
    for link in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(*_ENDED):
            files.append(str(link.readlink()))
    return files


def holdings(pid):
    """Its numbers of descriptors and of threads."""
    return len(open_files(pid)), len(threads(pid))


def status(pid, field):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{field}:"))


def wake_ups(pid):
    total = 0
    for thread in Path(f"/proc/{pid}/task").iterdir():
        with suppress(*_ENDED):
            total += status(thread.name, "voluntary_ctxt_switches")
    return total


def cpu_seconds(pid):
    """Of all its threads, also those that have ended. The id is that of clock_getcpuclockid(3)."""
    return time.clock_gettime(~pid << 3 | 2)
