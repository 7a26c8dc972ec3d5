"""The contenders. Each runs alone, so that none is disturbed by another's probing."""

import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

from tests.kernel.machine import daemon_pid
from tests.support.bus import private_bus, running
from tests.support.commands import CHECKOUT, run
from tests.support.process import cpu_seconds
from tests.support.waiting import until

_IDLE_SECONDS, _IDLE_SHARE = 1, 0.01
_CONFINING = ("Lock", "Memory", "NoNewPrivileges", "Restrict", "SystemCall")


@cache
def build_client(name: str, library: str = "") -> tuple[Path]:
    program = Path(tempfile.gettempdir(), name)
    flags = run("pkg-config", "--cflags", "--libs", library).stdout.split() if library else []
    run("cc", "-O2", Path(__file__).with_name(f"{name}.c"), "-o", program, *flags)
    return (program,)


def v4l2_ctl(fourcc: str) -> tuple[str, ...]:
    return "v4l2-ctl", f"--set-fmt-video=width=1280,height=720,pixelformat={fourcc}", "--set-parm=30", "--stream-mmap"


@cache
def as_member_of_video() -> tuple[str, ...]:
    """What goes before a command. The daemon asks polkit about every user but root."""
    run("useradd", "--groups", "video", "benchmark")
    return "setpriv", "--reuid=benchmark", "--regid=benchmark", "--init-groups"


def _await_camera() -> None:
    """udev starts the service, which is to run only in its turn."""
    until(Path("/dev/video0").exists)
    run("udevadm", "settle")
    until(daemon_pid)
    run("systemctl", "stop", "v4l2d")


@contextmanager
def vivid() -> Iterator[None]:
    run("modprobe", "vivid", "n_devs=1", "node_types=0x1", "num_inputs=1", "input_types=0")
    _await_camera()
    yield
    run("modprobe", "--remove", "vivid")


@contextmanager
def usb_webcam(start_delay: float = 0.0) -> Iterator[None]:
    run("modprobe", "vhci-hcd")
    Path("/sys/module/usbcore/parameters/autosuspend").write_text("-1")
    sizes = {size: [30, 15] for size in ("320x240", "640x480", "1280x720")}
    function = {"start_delay": start_delay, "formats": [{"fourcc": name, "sizes": sizes} for name in ("YUYV", "MJPG")]}
    with tempfile.NamedTemporaryFile("w") as profile:
        json.dump({"functions": [function]}, profile)
        profile.flush()
        with running(sys.executable, "-S", CHECKOUT / "tests/lab/usbcam.py", "--profile", profile.name):
            _await_camera()
            yield
    until(lambda: not Path("/dev/video0").exists())


def _once_idle(*pids: int) -> list[int]:
    def is_idle() -> bool:
        before = sum(map(cpu_seconds, pids))
        time.sleep(_IDLE_SECONDS)
        return sum(map(cpu_seconds, pids)) - before < _IDLE_SHARE * _IDLE_SECONDS

    until(is_idle)
    return list(pids)


@contextmanager
def v4l2d_service() -> Iterator[list[int]]:
    run("systemctl", "start", "v4l2d")
    yield _once_idle(daemon_pid())
    run("systemctl", "stop", "v4l2d")


def _confinement(unit: str) -> list[str]:
    return [
        f"-p{line}" for line in Path("/usr/lib/systemd", unit).read_text().splitlines() if line.startswith(_CONFINING)
    ]


def bare_loop_costs(counts: Sequence[int]) -> list[float]:
    """For each number of clients."""
    program = (sys.executable, Path(__file__).with_name("bare_loop.py"), *counts)
    output = run("systemd-run", "--quiet", "--pipe", *_confinement("system/v4l2d.service"), *program).stdout
    return list(map(float, output.split()))


@contextmanager
def _as_its_own_unit(name: str, *environment: str) -> Iterator[int]:
    """As root, but confined as its package confines it: a filter and a cgroup cost v4l2d too."""
    confinement = _confinement(f"user/{name}.service")
    run("systemd-run", "--collect", f"--unit={name}", *confinement, *(f"-E{each}" for each in environment), name)
    try:
        yield int(run("systemctl", "show", name, "--value", "--property", "MainPID").stdout)
    finally:
        run("systemctl", "stop", name)


@contextmanager
def pipewire() -> Iterator[list[int]]:
    with ExitStack() as stack:
        os.environ["XDG_RUNTIME_DIR"] = directory = stack.enter_context(tempfile.TemporaryDirectory())
        _, bus = stack.enter_context(private_bus())
        environment = (f"XDG_RUNTIME_DIR={directory}", f"HOME={directory}", f"DBUS_SESSION_BUS_ADDRESS={bus}")
        server = stack.enter_context(_as_its_own_unit("pipewire", *environment))
        until(Path(directory, "pipewire-0").exists)
        manager = stack.enter_context(_as_its_own_unit("wireplumber", *environment))
        until(lambda: "Video/Source" in run("pw-cli", "ls", "Node").stdout, timeout=90)
        yield _once_idle(server, manager)
