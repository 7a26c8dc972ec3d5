"""A program that waits for the camera file can be killed and stopped, and so can the bridge."""

import errno
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import webcam
from tests.support.commands import CHECKOUT, run
from tests.support.process import status
from tests.support.v4l2_program import readiness
from tests.support.waiting import until

# It makes one call for each line that it reads, and prints the errno. ctypes repeats no call after EINTR.
CALLER = """
import ctypes, mmap, os, select, signal, sys, threading
from tests.support.v4l2_program import buffer, request
from v4l2d.kernel import ioctls as io, structs
libc = ctypes.CDLL(None, use_errno=True)
signal.signal(signal.SIGUSR1, lambda *_: None)
signal.signal(signal.SIGUSR2, lambda *_: None), signal.siginterrupt(signal.SIGUSR2, False)
def ioctl(command, argument): return libc.ioctl(3, ctypes.c_ulong(command), ctypes.byref(argument))
calls = {
    "nothing": lambda: 0,
    "open": lambda: libc.open(b"/dev/video60", os.O_RDWR),
    "reqbufs": lambda: ioctl(io.VIDIOC_REQBUFS, request(2)),
    "qbuf": lambda: ioctl(io.VIDIOC_QBUF, buffer()),
    "streamon": lambda: ioctl(io.VIDIOC_STREAMON, ctypes.c_int(1)),
    "dqbuf": lambda: ioctl(io.VIDIOC_DQBUF, buffer()),
    "control": lambda: ioctl(io.VIDIOC_S_CTRL, structs.v4l2_control(0x980900, 7)),
    "read": lambda: libc.read(3, ctypes.create_string_buffer(9), 9),
    "touch": lambda: threading.Thread(target=os.write, args=(os.pipe()[1], mmap.mmap(3, 4096))).start() or 0,
    "poll": lambda: len(select.select([3], [], [])),
}
for line in sys.stdin:
    print(ctypes.get_errno() if calls[line.strip()]() < 0 else 0, flush=True)
"""
# A kernel with no passthrough, and a bridge that is too slow to answer a page fault.
DEAF_BRIDGE = """
from v4l2d.bridges.files import fuse, service, streaming
fuse.INIT_PASSTHROUGH, streaming.OpenerQueue.read = 0, lambda *_: None
service.main()
"""


class Caller:
    def __init__(self, sandbox, *calls):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = sandbox.start("env", f"--chdir={CHECKOUT}", sys.executable, "-c", CALLER, **pipes)
        for call in ("nothing", *calls):
            self.begin(call)
            assert self.errno() == 0

    def begin(self, call):
        print(call, file=self.process.stdin, flush=True)

    def wait_in(self, call):
        self.begin(call)
        until(self.is_waiting)

    def is_waiting(self):
        """In one request, for longer than the bridge takes to answer by itself."""
        task = Path(f"/proc/{self.process.pid}")
        before = status(task.name, "voluntary_ctxt_switches")
        run("sleep", 0.2)
        return "pipe" not in (task / "wchan").read_text() and status(task.name, "voluntary_ctxt_switches") == before

    def stop_and_continue(self):
        self.process.send_signal(signal.SIGSTOP)
        until(lambda: "\nState:\tT" in Path(f"/proc/{self.process.pid}/status").read_text(), timeout=10)
        self.process.send_signal(signal.SIGCONT)

    def errno(self):
        assert readiness(self.process.stdout.fileno(), 30)
        return int(self.process.stdout.readline())


def waits_of(process):
    return run("sh", "-c", f"cat /proc/{process.pid}/task/*/wchan", check=False).stdout


@pytest.fixture
def camera(rig, sandbox):
    device = rig.plug(webcam())
    sandbox.share(device)
    return device


@contextmanager
def stalled(rig):
    rig.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        rig.process.send_signal(signal.SIGCONT)


@pytest.mark.parametrize(
    "calls", ["open", "open control", "open read", "open poll", "open reqbufs streamon", "open reqbufs streamon dqbuf"]
)
def test_a_program_dies_at_once_in_any_wait_for_a_stalled_daemon(rig, sandbox, camera, calls):
    *before, last = calls.split()
    caller = Caller(sandbox, *before)
    with stalled(rig):
        caller.wait_in(last)
        caller.process.kill()
        assert caller.process.wait(10) == -signal.SIGKILL
    Caller(sandbox, "open", "read").process.kill()
    until(lambda: not v4l2d.active_streams())


def test_a_slow_first_frame_outlasts_a_stop_and_only_a_handler_without_sa_restart_gives_eintr(rig, sandbox, camera):
    caller = Caller(sandbox, "open", "reqbufs", "streamon")
    caller.wait_in("dqbuf")  # No buffer is queued.
    caller.stop_and_continue()
    until(caller.is_waiting)
    caller.process.send_signal(signal.SIGUSR2)
    until(caller.is_waiting)
    caller.process.send_signal(signal.SIGUSR1)
    assert caller.errno() == errno.EINTR
    with stalled(rig):
        caller.begin("qbuf")
        assert caller.errno() == 0
        caller.begin("dqbuf")
        caller.stop_and_continue()
    assert caller.errno() == 0


def test_no_signal_makes_a_slow_call_fail_or_hides_its_outcome(rig, sandbox, camera):
    caller = Caller(sandbox, "open", "reqbufs")
    rig.apply(actions.fail, "streamon", errno.EBUSY, 1)
    for call, outcome in (("streamon", errno.EBUSY), ("control", 0)):
        with stalled(rig):
            caller.wait_in(call)
            caller.process.send_signal(signal.SIGUSR1)
            caller.stop_and_continue()
            until(caller.is_waiting)
            caller.stop_and_continue()
        assert caller.errno() == outcome
    assert camera.get_controls("brightness") == {"brightness": 7}


def test_a_bridge_that_waits_for_a_locked_page_can_be_killed_and_all_is_undone(rig, sandbox):
    sandbox.start_bridge("-c", DEAF_BRIDGE)
    sandbox.share(rig.plug(webcam()))
    caller = Caller(sandbox, "open", "reqbufs", "qbuf", "touch")
    try:
        until(lambda: "request_wait_answer" in waits_of(caller.process))
        caller.begin("streamon")
        until(lambda: "folio" in waits_of(sandbox.bridge))
        sandbox.bridge.kill()
        assert sandbox.bridge.wait(10) == -signal.SIGKILL
    finally:
        run(*sandbox.enter, "umount", "--force", "/dev/v4l2d", check=False)  # After a failure, nothing else ends them.
    until(lambda: not sandbox.entries() and not v4l2d.active_streams())
