"""The real daemon, with simulated hardware that a test plugs, unplugs and breaks through a socket."""

import asyncio
import errno
import itertools
import os
import pickle
import shutil
import socket
import stat
import sys
from dataclasses import replace
from pathlib import Path

from v4l2d.daemon import service
from v4l2d.daemon.bus.access import Callers
from v4l2d.simulator.source import build_nodes, records


def receive(channel):
    _, descriptors, *_ = socket.recv_fds(channel, 1, 1)
    if not descriptors:
        raise SystemExit
    with os.fdopen(descriptors[0], "rb") as file:
        return pickle.load(file)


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


class Workbench:
    def __init__(self, channel, directory, at_start):
        self._channel, self._directory, self._at_start = channel, directory, at_start
        self._plugged, self._roots = {}, {}

    def start(self, listener):
        self._listener = listener
        self.set_constants(**self._at_start.pop("constants", {}))
        for place, spec in self._at_start.items():
            spec, faults = spec if isinstance(spec, tuple) else (spec, ())
            self.plug(place, spec, faults=faults)
        asyncio.get_running_loop().add_reader(self._channel, self._obey)

    def unsettled(self):
        return set()

    def _obey(self):
        name, arguments, options = receive(self._channel)
        self._channel.send(pickle.dumps(getattr(self, name)(*arguments, **options)))

    def plug(self, place, spec, order=None, faults=(), infrared=None, own_parents=False, root=None):
        """`order` lists the nodes that arrive now. Each fault is a function and its further arguments."""
        nodes = build_nodes(spec)
        found = records(nodes, f"{self._directory.parent}/sys/{place}", self._directory)
        for index, (node, record) in enumerate(zip(nodes, found, strict=True)):
            node.path, node.sysfs = record.path, Path(record.parent)
            Path(node.path).touch()
            for fault, *arguments in faults if node.spec.captures else ():
                fault(node, *arguments)
            parent = record.parent + (f"-{index}" if own_parents else "")
            found[index] = replace(
                record, open=lambda node=node: node.open(), infrared=index == infrared, parent=parent
            )
            if root:
                found[index] = replace(found[index], path=add_to_dev(root, record))
        self._plugged[place], self._roots[place] = (nodes, found), root
        self.announce(place, range(len(found)) if order is None else order)

    def announce(self, place, indexes):
        for index in indexes:
            self._listener.node_appeared(self._plugged[place][1][index])

    def unplug(self, place):
        for node, record in zip(*self._plugged.pop(place), strict=True):
            with node.lock:
                node.is_plugged = False
                node.wake_readers()
            Path(node.path).unlink()
            if root := self._roots[place]:
                remove_from_dev(root, Path(record.path).name)
            self._listener.node_vanished(record.syspath)

    def apply(self, place, action, *arguments, function=0):
        """Run an action of tests/rig/actions.py on the first node of a device, or of another function of a profile."""
        node = next(node for node in self._plugged[place][0] if not function or node.spec.interface == 2 * function)
        with node.lock:
            result = action(node, *arguments)
            node.wake_readers()
        return result

    def set_constants(self, **values):
        """Shorten waits of the daemon, for a test that is not about their length. The module does not matter."""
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
    bus, directory, channel = sys.argv[1], Path(sys.argv[2]), socket.socket(fileno=int(sys.argv[3]))
    bench = Workbench(channel, directory / "dev", receive(channel))
    service.run(bus, directory / "state", directory / "run", [bench])


if __name__ == "__main__":
    main()
