"""The kernel's freezer, with programs in the middle of calls on a camera file."""

import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

import v4l2d
from tests.support.bus import running
from tests.support.commands import CHECKOUT, run
from tests.support.waiting import until

from .test_camera_file import unshared_afterwards  # noqa: F401

# One thread waits in DQBUF for good, since it has queued no buffer. The other captures, and prints how much memory it
# shares with the bridge. ctypes repeats no call after EINTR.
PROGRAM = """
import ctypes, os, threading
from tests.support.process import status
from tests.support.v4l2_program import Program, buffer, request
from v4l2d.kernel import ioctls
def wait():
    file, libc = os.open("/dev/v4l2d/video60", os.O_RDWR), ctypes.CDLL(None)
    for command, argument in ((ioctls.VIDIOC_REQBUFS, request(2)), (ioctls.VIDIOC_STREAMON, ctypes.c_int(1)),
                              (ioctls.VIDIOC_DQBUF, buffer())):
        libc.ioctl(file, ctypes.c_ulong(command), ctypes.byref(argument))
    os._exit(1)
program = Program("/dev/v4l2d/video60", fps=15).start()
threading.Thread(target=wait).start()
while program.frame():
    print(status(os.getpid(), "RssShmem"), flush=True)
"""


@pytest.mark.timeout(300)
def test_the_machine_sleeps_while_a_program_waits_for_a_frame_and_the_wait_goes_on(hardware):
    hardware.plug().set_sharing("on")
    scope = ("systemd-run", "--quiet", "--scope", "--unit=waiting-program")
    successes = Path("/sys/power/suspend_stats/success")
    with ExitStack() as stack:
        output = stack.enter_context(Path("/tmp/waiting-program").open("w+"))
        program = stack.enter_context(running(*scope, sys.executable, "-c", PROGRAM, cwd=CHECKOUT, stdout=output))

        def lines():
            assert program.poll() is None
            return Path(output.name).read_text().split()

        until(lambda: len(lines()) > 8 and len(v4l2d.active_streams()) == 2, timeout=90)
        assert max(map(int, lines())) > 0, "the mounter gives no passthrough"
        Path("/sys/module/suspend/parameters/pm_test_delay").write_text("1")
        Path("/sys/power/pm_test").write_text("freezer")
        stack.callback(Path("/sys/power/pm_test").write_text, "none")
        stack.callback(lambda: print(run("journalctl", "--lines", 40).stdout))
        before, failures = int(successes.read_text()), successes.with_name("fail").read_text()
        run("systemctl", "suspend")
        until(lambda: int(successes.read_text()) > before, timeout=90)
        count = len(lines())
        until(lambda: len(lines()) > count + 10, timeout=60)
        assert successes.with_name("fail").read_text() == failures
