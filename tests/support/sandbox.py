"""Private mount and network namespaces with a /dev of their own, in which the bridge runs."""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import v4l2d
from v4l2d.common import names

from .bus import has_owner, running
from .commands import CHECKOUT, run
from .waiting import until

_PREPARE = """
mount -t tmpfs -o mode=755 dev /dev
mknod -m 666 /dev/null c 1 3; mknod -m 666 /dev/zero c 1 5; mknod -m 666 /dev/random c 1 8
mknod -m 666 /dev/urandom c 1 9; mknod -m 600 /dev/fuse c 10 229
mkdir -m 1777 /dev/shm; ln -s /proc/self/fd /dev/fd
mount -t tmpfs run /run
mkdir /run/tools
ip link set lo up
echo ready
exec sleep infinity
"""
# What the mounter needs to cover and close nodes: sysfs, the daemon's group and directory, and a stand-in for udev.
_PLAY_UDEV = """
mount -t tmpfs class /sys/class; mkdir /sys/class/video4linux /run/devices
mount -t tmpfs bus /sys/bus; mkdir -p /sys/bus/media/devices
(cat /etc/group; echo v4l2d:x:4999:) >/run/group; mount --bind /run/group /etc/group
ln -s "$1" /run/v4l2d
cat >/run/tools/udevadm <<'END'
#!/bin/sh
name=${4##*/}
echo "${2#*=} $name" >>/run/udev-events
if [ -L /dev/$name ]; then :
elif [ -e /run/v4l2d-closed/$name ]; then chgrp v4l2d /dev/$name
elif [ $2 = --action=add ]; then chgrp video /dev/$name
fi
END
chmod +x /run/tools/udevadm
"""


class Sandbox:
    def __init__(self):
        self._stack = ExitStack()
        holder = self._stack.enter_context(
            running("unshare", "--mount", "--net", "sh", "-ec", _PREPARE, stdout=subprocess.PIPE)
        )
        assert holder.stdout.readline() == b"ready\n"
        self.enter = ("nsenter", "--target", holder.pid, "--mount", "--net", f"--wd={Path.cwd()}")
        self.root = Path(f"/proc/{holder.pid}/root")
        self.dev = self.root / "dev"
        self.mounts = Path(f"/proc/{holder.pid}/mounts")
        self.bridge = None
        self.log = Path("bridge.log").absolute()

    def start_bridge(self, *command, python=sys.executable):
        words = command or ("-m", "v4l2d.bridges.files")
        path = f"PATH=/run/tools:{os.environ['PATH']}"
        with self.log.open("a") as log:
            self.bridge = self.start("env", f"--chdir={CHECKOUT}", path, python, *words, stderr=log)
        until(lambda: self.bridge.poll() is not None or has_owner(names.BRIDGE_SERVICE))
        assert self.bridge.poll() is None, self.log.read_text()

    def start(self, *command, **options):
        return self._stack.enter_context(running(*self.enter, *command, **options))

    def plug(self, rig, spec, *faults, **options):
        """Like `rig.plug`, but the camera has nodes in this /dev, from /dev/video0 up, and can be shared in place."""
        if not (self.root / "run/group").exists():
            run(*self.enter, "sh", "-ec", _PLAY_UDEV, "sh", rig.directory / "run")
        return rig.plug(spec, *faults, root=self.root, **options)

    def udev_events(self):
        """Those that the mounter has caused, such as `change video0`."""
        events = self.root / "run/udev-events"
        return events.read_text().splitlines() if events.exists() else []

    def share(self, device, mode="on"):
        """Returns the camera file, as it is reached from outside."""
        if self.bridge is None:
            self.start_bridge()
        device.set_sharing(mode)
        return self.file(device)

    def file(self, device):
        return self.dev / "v4l2d" / Path(v4l2d.device(device.id).shared_path).name

    def entries(self):
        return sorted(path.name for path in self.dev.glob("v*"))

    def close(self):
        self._stack.close()
        log = self.log.read_text() if self.log.exists() else ""
        print(log)
        assert "Traceback" not in log
