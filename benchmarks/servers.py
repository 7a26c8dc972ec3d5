"""The contenders. Each runs alone, so that none is disturbed by another's probing."""

import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.kernel.machine import daemon_pid
from tests.support.bus import private_bus, running
from tests.support.commands import run
from tests.support.waiting import until

V4L2_CTL = ("v4l2-ctl", "--set-fmt-video=width=1280,height=720,pixelformat=YUYV", "--set-parm=30", "--stream-mmap")
_TIME_TO_SETTLE = 4


def build_client(name: str, library: str) -> tuple[Path]:
    program = Path(tempfile.gettempdir(), name)
    flags = run("pkg-config", "--cflags", "--libs", library).stdout.split()
    run("cc", "-O2", Path(__file__).with_name(f"{name}.c"), "-o", program, *flags)
    return (program,)


def load_camera() -> None:
    run("modprobe", "vivid", "n_devs=1", "node_types=0x1", "num_inputs=1", "input_types=0")
    run("udevadm", "settle")
    run("systemctl", "stop", "v4l2d")


@contextmanager
def no_server() -> Iterator[list[int]]:
    yield []


@contextmanager
def v4l2d_service() -> Iterator[list[int]]:
    run("systemctl", "start", "v4l2d")
    time.sleep(_TIME_TO_SETTLE)
    yield [daemon_pid()]
    run("systemctl", "stop", "v4l2d")


@contextmanager
def pipewire() -> Iterator[list[int]]:
    with ExitStack() as stack:
        os.environ["XDG_RUNTIME_DIR"] = os.environ["HOME"] = stack.enter_context(tempfile.TemporaryDirectory())
        environment = os.environ | {"DBUS_SESSION_BUS_ADDRESS": stack.enter_context(private_bus())[1]}
        server = stack.enter_context(running("pipewire", env=environment, stderr=subprocess.DEVNULL))
        until(Path(os.environ["XDG_RUNTIME_DIR"], "pipewire-0").exists)
        manager = stack.enter_context(running("wireplumber", env=environment, stderr=subprocess.DEVNULL))
        until(lambda: "Video/Source" in run("pw-cli", "ls", "Node").stdout, timeout=90)
        time.sleep(_TIME_TO_SETTLE)
        yield [server.pid, manager.pid]
