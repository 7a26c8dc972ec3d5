"""Another program that captures, under a name of the test's choice. It exits with 5 when it is denied."""

import sys
from contextlib import contextmanager

import v4l2d

from .bus import running
from .waiting import until

_PROGRAM = """
import sys, v4l2d
with open("/proc/self/comm", "w") as name:
    name.write(sys.argv[1])
try:
    for _ in v4l2d.capture(reconnect=True):
        pass
except v4l2d.NotAuthorized:
    sys.exit(5)
"""


@contextmanager
def watcher(name):
    """Yields the process and its stream."""
    with running(sys.executable, "-c", _PROGRAM, name) as process:
        yield process, *until(lambda: [each for each in v4l2d.active_streams() if each.client_pid == process.pid])


def may_capture(camera):
    try:
        camera.capture().close()
    except v4l2d.NotAuthorized:
        return False
    return True
