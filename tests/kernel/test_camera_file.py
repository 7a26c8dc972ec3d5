"""Camera files under the installed units, with real udev, polkit and logind."""

import grp
import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

import v4l2d
from tests.contract.capture import CameraFileContract
from tests.support.bus import running
from tests.support.commands import BIN, ctl, run
from tests.support.frames import is_rising, number_of, state_becomes, take_numbers
from tests.support.v4l2_program import Program
from tests.support.waiting import until
from v4l2d.kernel.handle import Handle, KernelFile

from .machine import SMALL, daemon_pid, journal, service
from .test_access import as_user, at_the_seat, switch_to

SHARED = Path("/dev/video60")
FRAME = 640 * 480 * 2


@pytest.fixture(autouse=True)
def unshared_afterwards(hardware):
    yield
    run("systemctl", "stop", "v4l2d")
    Path("/var/lib/v4l2d/state.json").unlink(missing_ok=True)
    run("systemctl", "start", "v4l2d")
    log = run("journalctl", "--unit", "v4l2d-bridge", "--unit", "v4l2d-mounter", "--lines", 60).stdout
    print(log)
    assert "Traceback" not in log
    run("systemctl", "stop", "v4l2d-bridge")
    until(nothing_is_left)


def nothing_is_left():
    leftovers = [*Path("/dev").glob("video6?"), *Path("/dev").glob("v4l2d*"), *Path("/run").glob("v4l2d-closed")]
    return not leftovers and "fuse.v4l2d" not in Path("/proc/mounts").read_text()


def may_open(user, path):
    return run(*as_user(user), "head", "--bytes=0", path, check=False).returncode == 0


def ffmpeg(size, output):
    words = (
        f"-v error -f v4l2 -input_format yuyv422 -framerate 15 -s {size} -i {SHARED} -c copy -f rawvideo -y {output}"
    )
    return running(*as_user("member"), "ffmpeg", *words.split(), stdin=subprocess.DEVNULL)


class TestContract(CameraFileContract):
    @pytest.fixture
    def open_node(self, hardware):
        hardware.plug().set_sharing("on")
        with ExitStack() as stack:
            yield lambda: stack.enter_context(Handle(KernelFile(str(SHARED.resolve())), "the camera file"))


@pytest.mark.core
@pytest.mark.timeout(400)
def test_two_ffmpegs_and_a_client_share_an_exclusive_webcam_until_the_kill_switch_and_uninstall(hardware):
    device = hardware.plug(0, "--serial", "X1")
    assert ctl("share", "--exclusive").stdout == f"{SHARED}\n"
    assert not any(may_open("member", node.path) for node in device.nodes)
    assert not may_open("remote", SHARED) and not Path("/dev/video").exists()
    files = {Path("/tmp/small.raw"): 320 * 240 * 2, Path("/tmp/large.raw"): FRAME}

    def counts():
        return [path.stat().st_size // size if path.exists() else 0 for path, size in files.items()]

    def all_go_on():
        before = counts()
        until(lambda: all(now > then + 10 for now, then in zip(counts(), before, strict=True)), timeout=120)
        assert stream.read(30, latest=True)

    with ffmpeg("320x240", "/tmp/small.raw"), ffmpeg("640x480", "/tmp/large.raw"), device.capture(**SMALL) as stream:
        all_go_on()
        assert re.findall(r"ffmpeg +\d+ +member .*by camera file", ctl("who").stdout)[1:]
        assert journal("--lines", 1, "V4L2D_VIA=file")[0]["V4L2D_CLIENT_NAME"] == "ffmpeg"
        ctl("block")
        state_becomes(stream, "blocked")
        assert [each.state for each in v4l2d.active_streams()] == ["blocked"] * 3
        until(lambda: all(set(run("tail", "--bytes=999", path, text=False).stdout) == {16, 128} for path in files))
        ctl("unblock")
        all_go_on()
    large = Path("/tmp/large.raw").read_bytes()
    assert is_rising([number_of(large[start : start + FRAME]) for start in range(0, 10 * FRAME, FRAME)])
    for path in files:
        path.unlink()
    try:
        run(BIN / "v4l2d", "uninstall")
        assert nothing_is_left() and all(may_open("member", node.path) for node in device.nodes)
        run(*as_user("member"), "v4l2-ctl", "-d", device.capture_node.path, "--stream-mmap", "--stream-count=2")
    finally:
        run(BIN / "v4l2d", "install")
    until(lambda: may_open("member", SHARED), timeout=90)


@pytest.mark.core
def test_the_bridge_is_confined_and_only_it_acts_for_others(hardware):
    hardware.plug().set_sharing("on")
    rating = run("systemd-analyze", "security", "v4l2d-bridge.service").stdout.splitlines()[-1]
    print(rating)
    assert float(re.search(r": ([\d.]+)", rating)[1]) <= 2.0
    bus = ("busctl", "call", "org.freedesktop.DBus", "/org/freedesktop/DBus", "org.freedesktop.DBus")
    for forbidden in (
        (*bus, "RequestName", "su", "org.v4l2d.Bridge", 0),
        ("busctl", "call", "org.v4l2d.Bridge", "/org/v4l2d", "org.v4l2d.Bridge", "Sync"),
        ("busctl", "call", "org.v4l2d", "/org/v4l2d", "org.v4l2d.Delegation", "ActFor", "utusau", 1, 0, 0, "x", 0),
        (
            sys.executable,
            "-c",
            "from socket import *; socket(AF_UNIX, SOCK_SEQPACKET).connect('/run/v4l2d-mounter.socket')",
        ),
    ):
        assert re.search("denied|own bridge", run(*as_user("member"), *forbidden, check=False).stderr)
    findings = run(*as_user("member"), "v4l2dctl", "doctor", check=False).stdout  # The emulated USB is too slow for it.
    assert re.search(r"^ok +HD Webcam is shared as", findings, re.MULTILINE)


def test_exclusive_takes_the_seats_acl_away_for_good_and_unshare_gives_it_back(hardware):
    device = hardware.plug()
    node = device.capture_node.path
    with at_the_seat(
        "seated", "sh", "-c", f"echo in; until [ -e {SHARED} ]; do sleep 1; done; exec cat {SHARED} >/dev/null"
    ) as user:
        assert user.stdout.readline() == "in\n"
        until(lambda: may_open("seated", node))
        device.set_sharing("exclusive")
        assert not may_open("seated", node)
        for console, state in ((7, "running"), (2, "blocked"), (7, "running")):
            switch_to(console)
            until(lambda state=state: [(s.client_name, s.state) for s in v4l2d.active_streams()] == [("cat", state)])
        for action in ("change", "add"):
            run("udevadm", "trigger", "--settle", f"--action={action}", "--subsystem-match=video4linux")
            assert not may_open("seated", node)
        device.set_sharing("on")
        assert may_open("seated", node) and Path(node).stat().st_gid == grp.getgrnam("video").gr_gid


@pytest.mark.timeout(400)
def test_a_program_outlasts_a_replug_on_another_port_and_a_restart(hardware):
    hardware.plug(0, "--serial", "P1").set_sharing("exclusive")
    with Program(SHARED.resolve(), fps=15) as program:

        def goes_on():
            program.drain()
            assert is_rising([number_of(program.frame()) for _ in range(10)][4:])

        program.start()
        goes_on()
        hardware.unplug(0)
        hardware.plug(0, "--serial", "other")
        device = hardware.plug(1, "--serial", "P1")
        goes_on()
        until(lambda: may_open("member", "/dev/video0") and not may_open("member", device.capture_node.path))
        run("systemctl", "restart", "v4l2d")
        goes_on()


@pytest.mark.timeout(400)
@pytest.mark.parametrize("unit", ["v4l2d-bridge", "v4l2d-mounter"])
def test_after_a_crash_the_file_is_back_and_after_a_stop_the_real_node(hardware, unit):
    device = hardware.plug()
    device.set_sharing("exclusive")
    killed = service("MainPID", "v4l2d-bridge")
    os.kill(int(service("MainPID", unit)), signal.SIGKILL)
    until(lambda: service("MainPID", "v4l2d-bridge") not in ("0", killed) and may_open("member", SHARED), timeout=120)
    assert number_of(run(*as_user("member"), "head", "--bytes", FRAME, SHARED, text=False).stdout)
    assert (
        not may_open("member", device.capture_node.path) and Path("/proc/mounts").read_text().count("fuse.v4l2d") == 1
    )
    run("systemctl", "stop", "v4l2d-bridge")
    until(lambda: nothing_is_left() and may_open("member", device.capture_node.path))


@pytest.mark.timeout(400)
def test_a_stopped_bridge_is_replaced_and_holds_no_program_for_good(hardware):
    hardware.plug().set_sharing("exclusive")
    with ffmpeg("320x240", os.devnull) as program:
        until(v4l2d.active_streams, timeout=60)
        stopped = service("MainPID", "v4l2d-bridge")
        os.kill(int(stopped), signal.SIGSTOP)
        program.wait(120)
    until(lambda: service("MainPID", "v4l2d-bridge") not in ("0", stopped) and may_open("member", SHARED), timeout=120)


def test_a_daemon_that_stays_away_costs_nobody_the_camera(hardware):
    device = hardware.plug()
    device.set_sharing("exclusive")
    run("systemctl", "mask", "--runtime", "--now", "v4l2d")
    try:
        until(lambda: nothing_is_left() and may_open("member", device.capture_node.path), timeout=60)
    finally:
        run("systemctl", "unmask", "--runtime", "v4l2d")
    assert v4l2d.devices() and daemon_pid()
    until(lambda: may_open("member", SHARED) and not may_open("member", device.capture_node.path), timeout=60)


def test_the_file_moves_when_the_kernel_takes_its_number(hardware):
    webcam = hardware.plug()
    webcam.set_sharing("on")
    run("modprobe", "vivid", "n_devs=1", "node_types=0x1", "vid_cap_nr=60")
    until(lambda: v4l2d.device(webcam.id).shared_path == "/dev/video61" and may_open("member", "/dev/video61"))
    until(lambda: SHARED.is_char_device() and may_open("member", SHARED))
    with until(lambda: [each for each in v4l2d.devices() if each.driver == "vivid" and each.can_capture])[
        0
    ].capture() as stream:
        assert stream.read(30)
    hardware.close()
    with hardware.plug().capture(**SMALL) as stream:
        assert take_numbers(stream, 2) and v4l2d.device().shared_path == "/dev/video61"
