"""Sharing in place under the installed units, with real udev and a real driver."""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

import v4l2d
from tests.support.bus import running
from tests.support.commands import BIN, ctl, run
from tests.support.waiting import until

from .machine import SMALL, service, v4l2_ctl
from .test_access import as_user
from .test_camera_file import may_open, nothing_is_left, unshared_afterwards  # noqa: F401

NODE = Path("/dev/video0")
FRAME = 320 * 240 * 2
APPLICATION = ("systemd-run", "--quiet", "--scope", *as_user("member"))  # In a cgroup of its own, as on a desktop.
OPENCV = """
import cv2
camera = cv2.VideoCapture(0)
camera.set(cv2.CAP_PROP_FRAME_WIDTH, 320), camera.set(cv2.CAP_PROP_FRAME_HEIGHT, 240), camera.set(cv2.CAP_PROP_FPS, 15)
while (frame := camera.read()[1]) is not None:
    print(frame.shape, int(camera.get(cv2.CAP_PROP_FOURCC)), flush=True)
"""


def ffmpeg(path, output):
    words = f"-v error -f v4l2 -input_format yuyv422 -framerate 15 -s 320x240 -i {path} -c copy -f rawvideo -y {output}"
    return running(*APPLICATION, "ffmpeg", *words.split(), stdin=subprocess.DEVNULL)


def udev_entry():
    lines = run("udevadm", "info", "/sys/class/video4linux/video0").stdout.splitlines()
    return sorted(line for line in lines if re.match("[NS]:|E: ID_(V4L|SERIAL|PATH=)", line))


def is_covered():
    return NODE.is_symlink() and may_open("member", NODE)


def is_real():
    return not NODE.is_symlink() and "/dev/video" not in Path("/proc/mounts").read_text() and may_open("member", NODE)


@pytest.mark.timeout(400)
def test_programs_for_the_unshared_webcam_run_at_once_and_through_the_freezer(hardware):
    device = hardware.plug(0, "--serial", "X1")
    [by_id], entry = Path("/dev/v4l/by-id").glob("*index0"), udev_entry()
    opencv = (*APPLICATION, sys.executable, "-c", OPENCV)
    with running(*opencv, stdout=subprocess.PIPE, text=True) as program:
        picture = program.stdout.readline()
    assert picture.startswith("(240, 320, 3)")

    with running("udevadm", "monitor", "--udev", "-s", "video4linux", stdout=subprocess.PIPE, text=True) as monitor:
        assert monitor.stdout.readline()
        assert ctl("share", "--in-place").stdout == f"{NODE}\n"
        assert any(re.search("change .*/video0", line) for line in monitor.stdout)
    device = v4l2d.device(by_id)
    assert udev_entry() == entry and not may_open("remote", NODE)
    assert not any(may_open("member", node.real_path) for node in device.nodes)
    assert "uvcvideo" in run("v4l2-ctl", "--device", device.capture_node.real_path, "--info").stdout
    outputs = {NODE: Path("/tmp/by-path.raw"), by_id: Path("/tmp/by-id.raw")}
    lines, sleeps = Path("/tmp/by-index.txt"), Path("/sys/power/suspend_stats/success")

    def counts():
        sizes = {lines: len(picture), **dict.fromkeys(outputs.values(), FRAME)}
        return [path.stat().st_size // size if path.exists() else 0 for path, size in sizes.items()]

    def all_go_on():
        before = counts()
        until(lambda: all(now > then + 10 for now, then in zip(counts(), before, strict=True)), timeout=120)
        assert [(stream.via, stream.state) for stream in v4l2d.active_streams()] == [("file", "running")] * 3

    with ExitStack() as stack:
        stack.enter_context(running(*opencv, stdout=stack.enter_context(lines.open("w"))))
        for path, output in outputs.items():
            stack.callback(output.unlink, missing_ok=True)
            stack.enter_context(ffmpeg(path, output))
        all_go_on()
        assert lines.read_text().startswith(picture * 10)
        ctl("block")
        assert [stream.state for stream in v4l2d.active_streams()] == ["blocked"] * 3
        ctl("unblock")
        all_go_on()
        Path("/sys/module/suspend/parameters/pm_test_delay").write_text("1")
        Path("/sys/power/pm_test").write_text("freezer")
        stack.callback(Path("/sys/power/pm_test").write_text, "none")
        stack.callback(lambda: print(run("journalctl", "--lines", 40).stdout))
        before = int(sleeps.read_text())
        run("systemctl", "suspend")
        until(lambda: int(sleeps.read_text()) > before, timeout=60)
        until(lambda: {stream.state for stream in v4l2d.active_streams()} == {"running"}, timeout=60)
        all_go_on()
    ctl("unshare")
    assert is_real() and nothing_is_left() and udev_entry() == entry
    v4l2_ctl(device, "--stream-mmap", "--stream-count=2")


@pytest.mark.timeout(400)
def test_a_later_camera_is_shared_and_no_end_costs_anyone_the_real_node(hardware):
    ctl("share", "--all", "--in-place")
    for is_first in (True, False):  # The second plug finds what the first has left.
        hardware.attach(0, "--serial", "X1")
        until(lambda: os.path.lexists(NODE) and NODE.lstat().st_gid)
        opened_at = time.monotonic()
        until(NODE.is_symlink)
        print(f"The real node was open for {time.monotonic() - opened_at:.2f} s")
        if is_first:
            hardware.unplug()
            until(lambda: not list(Path("/dev").glob("v4l2d-real/*")))
            assert not os.path.lexists(NODE) and "/dev/video" not in Path("/proc/mounts").read_text()
    until(is_covered)

    os.kill(killed := int(service("MainPID")), signal.SIGKILL)
    until(lambda: int(service("MainPID")) not in (0, killed) and is_covered(), timeout=120)
    with v4l2d.capture(**SMALL) as stream:
        assert stream.read(30)
    with Path(v4l2d.device().capture_node.real_path).open("rb"):
        until(lambda: v4l2d.device().in_use == "other")

    for unit in ("v4l2d-bridge", "v4l2d-mounter"):
        os.kill(int(service("MainPID", unit)), signal.SIGKILL)
        until(lambda: not NODE.is_symlink(), timeout=60)
        until(lambda: is_covered() and not v4l2d.device().sharing_error, timeout=120)
        assert Path("/proc/mounts").read_text().count("/dev/video") == 1

    try:
        run(BIN / "v4l2d", "uninstall")
        assert is_real() and nothing_is_left()
        run(*as_user("member"), "v4l2-ctl", "--stream-mmap", "--stream-count=2")
    finally:
        run(BIN / "v4l2d", "install")
    until(is_covered, timeout=90)
    ctl("unshare", "--all")
    assert is_real() and nothing_is_left()
