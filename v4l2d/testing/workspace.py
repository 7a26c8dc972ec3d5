"""A directory and a process group that go when the tests end, however they end."""

import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self
from weakref import WeakSet

# The group's leader waits for the end of its input, which the kernel brings about when we die.
# PR_SET_PDEATHSIG would remove no file, and fires when the starting thread ends.
_LEADER = 'trap "" HUP TERM; read -r _; kill -TERM 0; kill -CONT 0; sleep 1; rm -rf -- "$1"; kill -KILL 0'


class Workspace:
    def __init__(self) -> None:
        self.directory = Path(tempfile.mkdtemp(prefix="v4l2d-test-")).resolve()
        self._members: list[subprocess.Popen[bytes]] = []
        self._leader = subprocess.Popen(
            ["/bin/sh", "-c", _LEADER, "v4l2d-test", self.directory],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env={"PATH": f"{os.defpath}:{os.environ.get('PATH', '')}"},
            process_group=0,
        )
        _open.add(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def start(self, command: Sequence[str | Path], **options: Any) -> subprocess.Popen[bytes]:
        """Ctrl-C does not reach the process, so it still serves the tests' teardown."""
        options.setdefault("stdout", subprocess.DEVNULL)
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, process_group=self._leader.pid, **options)
        self._members.append(process)
        return process

    def close(self) -> None:
        if self not in _open:
            return
        _open.remove(self)
        for process in reversed(self._members):
            process.terminate()  # dbus-daemon then removes its socket.
            process.send_signal(signal.SIGCONT)
            process.communicate()
        os.killpg(self._leader.pid, signal.SIGKILL)
        self._leader.communicate()
        shutil.rmtree(self.directory, ignore_errors=True)


_open: WeakSet[Workspace] = WeakSet()


def _disown_all() -> None:
    """A forked child must neither keep a workspace alive nor close it."""
    for workspace in _open:
        assert workspace._leader.stdin
        workspace._leader.stdin.close()
    _open.clear()


os.register_at_fork(after_in_child=_disown_all)
