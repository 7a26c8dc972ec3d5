"""The test's side of the rig: the kit's daemon, with the workbench of tests/rig/daemon.py."""

import subprocess
from functools import partial

from tests.support.commands import CHECKOUT
from v4l2d.testing.daemon import PrivateDaemon


class Rig(PrivateDaemon):
    program = ("-m", "tests.rig.daemon")

    def __init__(self, directory, bus, fork_server=None):
        super().__init__(directory, bus, partial(subprocess.Popen, cwd=CHECKOUT))
        self._fork_server = fork_server

    def _spawn(self, channel, log):
        if not self._fork_server:
            return super()._spawn(channel, log)
        arguments, descriptors = ("v4l2d", self._bus, self.directory, 3), [0, 1, log.fileno(), channel.fileno()]
        return self._fork_server.start(("tests.rig.daemon", "main"), arguments, descriptors, CHECKOUT)

    def apply(self, action, *arguments, place="a", function=0):
        return self.tell("apply", place, action, *arguments, function=function)

    def plug(self, spec, *faults, place="a", **options):
        """Returns the new device."""
        self.tell("plug", place, spec, faults=faults, **options)
        return self.await_device(place)

    def unplug(self, place="a"):
        super().unplug(place)
