"""A throwaway view of this machine for `v4l2d install`: a mount namespace in which every change goes to memory.

systemd-tmpfiles and systemd-sysusers are the real ones. systemctl is played by service_manager.py, and the other
tools only record their calls.
"""

import importlib.util
import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from .bus import running
from .commands import CHECKOUT, SYSTEM_PYTHON, run

_PREPARE = """
mount -t tmpfs memory "$1"
for top in usr etc; do
    mkdir "$1/$top" "$1/$top.work"
    mount -t overlay overlay -o "lowerdir=/$top,upperdir=$1/$top,workdir=$1/$top.work" "/$top"
done
for top in dev run sys/fs; do mount -t tmpfs -o mode=755 memory "/$top"; done
mknod -m 666 /dev/null c 1 3; mknod -m 666 /dev/urandom c 1 9
mkdir -p /run/systemd/system /run/tools /run/units
rm -f /etc/tmpfiles.d/v4l2d.conf
echo ready
exec sleep infinity
"""
_PREFIX = "/usr/local/lib/v4l2d-under-test"


class System:
    def __init__(self, directory):
        self._stack = ExitStack()
        holder = self._stack.enter_context(
            running("unshare", "--mount", "--net", "sh", "-ec", _PREPARE, "sh", directory, stdout=subprocess.PIPE)
        )
        assert holder.stdout.readline() == b"ready\n"
        self._enter = ("nsenter", "--target", holder.pid, "--mount", "--net")
        self._root = Path(f"/proc/{holder.pid}/root")
        self.tool("systemctl", f'exec {sys.executable} -IS {Path(__file__).with_name("service_manager.py")} "$@"')
        for name in ("busctl", "restorecon", "semodule", "pkaction"):
            self.tool(name)
        self.run(SYSTEM_PYTHON, "-m", "venv", "--without-pip", _PREFIX)
        self.packages = self.run("sh", "-c", f"echo {_PREFIX}/lib/python*/site-packages").stdout.strip()
        for name in ("v4l2d", "av", "dbus_next", "pyudev"):  # With their times, so that the bytecode stays valid.
            self.run("cp", "-a", *importlib.util.find_spec(name).submodule_search_locations, self.packages)
        self.path(f"{self.packages}/v4l2d/data").mkdir()
        data = ("completions", "dbus", "desktop", "man", "polkit", "selinux", "systemd", "udev")
        self.run("cp", "-r", *(CHECKOUT / name for name in data), f"{self.packages}/v4l2d/data")

    def path(self, name):
        """As it is reached from outside. An absolute link on the way would lead out again."""
        return self._root / name.lstrip("/")

    def run(self, *command, **options):
        return run(*self._enter, "env", f"PATH=/run/tools:{os.environ['PATH']}", *command, **options)

    def v4l2d(self, *words, **options):
        return self.run(f"{_PREFIX}/bin/python", "-I", "-m", "v4l2d", *words, **options)

    def tool(self, name, script=""):
        self.path(f"/run/tools/{name}").write_text(f'#!/bin/sh\necho "{name} $*" >>/run/calls\n{script}\n')
        self.path(f"/run/tools/{name}").chmod(0o755)

    def calls(self):
        return self.path("/run/calls").read_text().splitlines()

    def pids(self):
        return {unit.name: int(unit.read_text()) for unit in self.path("/run/units").iterdir()}

    def make_usr_read_only(self):
        self.run("sh", "-ec", "mount --bind /usr/local /usr/local; mount -o remount,bind,ro /usr")

    def close(self):
        with self._stack:
            for pid in self.pids().values():
                os.kill(pid, signal.SIGKILL)
