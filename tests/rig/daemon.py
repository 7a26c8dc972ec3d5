"""The kit's workbench, with the means to break its hardware and the daemon itself."""

import errno
import itertools
import os
import shutil
import socket
import stat
import sys
from dataclasses import replace
from pathlib import Path

from v4l2d.daemon.bus.access import Callers
from v4l2d.daemon.sources.libcamera.helper import HelperSettings
from v4l2d.testing.workbench import Workbench


def class_entry(root, name):
    return root / ("sys/bus/media/devices" if name.startswith("media") else "sys/class/video4linux") / name


def add_to_dev(root, record):
    """Plays devtmpfs and sysfs in a sandbox. The node has no driver, so it never opens. Returns its path in there."""
    names = (f"{record.family}{number}" for number in itertools.count())
    name = next(name for name in names if not class_entry(root, name).is_symlink())
    (device := root / "run/devices" / name).mkdir()
    (device / "dev").write_text("{}:{}\n".format(*record.number))
    (device / "name").write_text(f"{record.name}\n")
    class_entry(root, name).symlink_to(f"/run/devices/{name}")
    os.mknod(root / "dev" / name, stat.S_IFCHR, os.makedev(*record.number))
    shutil.chown(root / "dev" / name, group="video")
    (root / "dev" / name).chmod(0o660)
    return f"/dev/{name}"


def remove_from_dev(root, name):
    """From another mount namespace, as the kernel does it. That takes a mount on the node away."""
    class_entry(root, name).unlink()
    shutil.rmtree(root / "run/devices" / name)
    (root / "dev" / name).unlink()


class RigWorkbench(Workbench):
    def __init__(self, channel, directory, at_start):
        self.set_constants(**at_start.pop("constants", {}))
        super().__init__(channel, directory, at_start)
        self._roots = {}

    def plug(self, place, spec, order=None, faults=(), infrared=None, own_parents=False, root=None):
        """`order` lists the nodes that arrive now. Each fault is a function and its further arguments.

        `spec` may also be a pair of a device and its faults.
        """
        spec, faults = spec if isinstance(spec, tuple) else (spec, faults)
        self.connect(place, spec)
        found = self.records[place]
        for index, (node, record) in enumerate(zip(self.nodes[place], found, strict=True)):
            node.path, node.sysfs = record.path, Path(record.parent)
            for fault, *arguments in faults if node.spec.captures else ():
                fault(node, *arguments)
            parent = record.parent + (f"-{index}" if own_parents else "")
            found[index] = replace(
                record, open=lambda node=node: node.open(), infrared=index == infrared, parent=parent
            )
            if root:
                found[index] = replace(found[index], path=add_to_dev(root, record))
        self._roots[place] = root
        self.announce(place, order)

    def choose_path(self, unique):
        """A camera never gets its old path again, so that no test passes by relying on one."""
        return unique

    def unplug(self, place):
        if root := self._roots[place]:
            for path in self.paths(place):
                remove_from_dev(root, Path(path).name)
        super().unplug(place)

    def apply(self, place, action, *arguments, function=0):
        """Run an action of tests/rig/actions.py on the first node of a device, or of another function of a profile."""
        node = next(node for node in self.nodes[place] if not function or node.spec.interface == 2 * function)
        with node.lock:
            result = action(node, *arguments)
            node.wake_readers()
        return result

    def with_registry(self, action, *arguments):
        return action(self._listener, *arguments)

    def set_constants(self, **values):
        """Change waits of the daemon, for a test that is not about their length. The module does not matter."""
        modules = [module for name, module in sys.modules.items() if name.startswith("v4l2d.daemon.")]
        for name, value in values.items():
            owners = [module for module in modules if name in vars(module)]
            assert owners, f"the daemon has no constant {name}"
            for module in owners:
                setattr(module, name, value)

    def refuse_one_descriptor(self):
        """As the kernel does when the user has too many in flight. It never refuses root."""

        def refusing(self, buffers, extras=(), *rest):
            if not extras or self.type != socket.SOCK_STREAM:
                return send(self, buffers, extras, *rest)
            del socket.socket.sendmsg
            raise OSError(errno.ETOOMANYREFS, os.strerror(errno.ETOOMANYREFS))

        send, socket.socket.sendmsg = socket.socket.sendmsg, refusing

    def act_as(self, uid, groups=()):
        """New connections are this user's. The kernel tier tests real credentials."""

        async def disguised(callers, name):
            client = await _really_ask(callers, name)
            return client and replace(client, uid=uid, groups=frozenset(groups))

        Callers._ask = disguised


_really_ask = Callers._ask


def main():
    """libcamera is used only by a test that has set up one of its own."""
    has_libcamera = "V4L2D_LIBCAMERA_PYTHON" in os.environ
    RigWorkbench.serve(HelperSettings.from_environment(sys.argv[1]) if has_libcamera else None)


if __name__ == "__main__":
    main()
