"""The test's side of the rig."""

import pickle
import socket
import subprocess
import sys
import tempfile

import v4l2d
from tests.support.bus import has_owner
from tests.support.commands import CHECKOUT
from tests.support.waiting import until
from v4l2d.common import names


class Rig:
    def __init__(self, directory, bus, fork_server=None):
        self.directory, self._bus, self._fork_server = directory, bus, fork_server
        self.process = None
        (directory / "dev").mkdir()

    @property
    def log(self):
        return (self.directory / "log").read_text()

    def _send(self, message):
        """Through a file, since a profile's frames can be larger than a packet."""
        with tempfile.TemporaryFile() as file:
            pickle.dump(message, file)
            file.seek(0)
            socket.send_fds(self._channel, [b"."], [file.fileno()])

    def start(self, **hardware):
        self._channel, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs, (self.directory / "log").open("a") as log:
            if self._fork_server:
                arguments, descriptors = ("v4l2d", self._bus, self.directory, 3), [0, 1, log.fileno(), theirs.fileno()]
                self.process = self._fork_server.start(("tests.rig.daemon", "main"), arguments, descriptors, CHECKOUT)
            else:
                command = [sys.executable, "-m", "tests.rig.daemon", self._bus, self.directory, str(theirs.fileno())]
                self.process = subprocess.Popen(command, cwd=CHECKOUT, stderr=log, pass_fds=[theirs.fileno()])
        self._send(hardware)
        until(lambda: self.process.poll() is not None or has_owner(names.SERVICE))
        assert self.process.poll() is None, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()
        self._channel.close()

    def restart(self, **hardware):
        self.kill()
        until(lambda: not has_owner(names.SERVICE))
        self.start(**hardware)

    def tell(self, name, *arguments, **options):
        """Call a method of the workbench in tests/rig/daemon.py."""
        self._send((name, arguments, options))
        return pickle.loads(self._channel.recv(1 << 20))

    def apply(self, action, *arguments, place="a", function=0):
        return self.tell("apply", place, action, *arguments, function=function)

    def plug(self, spec, *faults, place="a", **options):
        """Returns the new device."""
        known = {device.id for device in v4l2d.devices()}
        self.tell("plug", place, spec, faults=faults, **options)
        return until(lambda: [device for device in v4l2d.devices() if device.id not in known])[0]

    def unplug(self, place="a"):
        count = len(v4l2d.devices())
        self.tell("unplug", place)
        until(lambda: len(v4l2d.devices()) < count)
