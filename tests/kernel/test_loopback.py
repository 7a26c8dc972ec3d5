"""Loopback devices under the installed units, with the real v4l2loopback."""

import os
import signal
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

import v4l2d
from tests.rig.hardware import profile_file
from tests.support.bus import running
from tests.support.commands import ctl, run
from tests.support.frames import is_rising, number_of
from tests.support.waiting import until

from .machine import ids, service
from .test_access import as_user

UNIT = "v4l2d-loopback"
LOOPBACKS = Path("/sys/devices/virtual/video4linux")
WEBCAM = {"functions": [{"formats": [{"fourcc": "YUYV", "sizes": {"320x240": [15]}}]}]}
FRAME = 320 * 240 * 2


@pytest.fixture(autouse=True)
def unloaded_afterwards(hardware):
    yield
    ctl("unshare", "--all")
    run("systemctl", "stop", UNIT, "v4l2d-bridge")
    log = run("journalctl", "--unit", UNIT, "--lines", 60).stdout
    print(log)
    until(lambda: run("modprobe", "--remove", "v4l2loopback", check=False).returncode == 0)
    assert "Traceback" not in log


def loopbacks():
    return {f"/dev/{entry.name}" for entry in LOOPBACKS.glob("*")}


def path_of(device):
    return v4l2d.device(device.id).loopback_path


def loopback_streams():
    return [stream for stream in v4l2d.active_streams() if stream.via == "loopback"]


def is_black(frame):
    return frame == b"\x10\x80" * (len(frame) // 2)


class Reader:
    """GStreamer's v4l2src, which keeps its last frames in files."""

    def __init__(self, stack, path, directory):
        self._directory = directory
        directory.mkdir()
        pipeline = f"v4l2src device={path} ! multifilesink max-files=200 location={directory}/%06d"
        self.process = stack.enter_context(running("gst-launch-1.0", "-q", *pipeline.split()))

    def sees(self, is_wanted):
        """Waits for three new frames in a row that are as wanted."""
        last = max(self._directory.iterdir(), default=self._directory)

        def fresh():
            assert self.process.poll() is None
            frames = [path.read_bytes() for path in sorted(self._directory.iterdir())[-4:-1] if path > last]
            return len(frames) == 3 and all(len(each) == FRAME and is_wanted(each) for each in frames) and frames

        return until(fresh, timeout=90)

    def sees_the_camera(self):
        assert is_rising([number_of(frame) for frame in self.sees(lambda frame: not is_black(frame))])


def ffmpeg(path, output):
    words = f"-v error -f v4l2 -input_format yuyv422 -framerate 15 -s 320x240 -i {path} -c copy -f rawvideo -y {output}"
    return running(*as_user("member"), "ffmpeg", *words.split(), stdin=subprocess.DEVNULL)


@pytest.mark.timeout(400)
def test_v4l2src_reads_a_loopback_device_beside_two_ffmpegs_through_a_block_and_a_crash(hardware, tmp_path):
    device = hardware.plug(0, "--profile", profile_file(WEBCAM, tmp_path))
    printed = ctl("share", "--in-place", "--loopback")
    path = path_of(device)
    assert printed.stdout.split() == [device.capture_node.path, path] and loopbacks() == {path}
    assert "v4l2src" in printed.stderr and f"Choose {path}" in printed.stderr
    assert "Video Output" not in run(*as_user("member"), "v4l2-ctl", "--device", path, "--info").stdout
    status = Path(f"/proc/{service('MainPID', UNIT)}/status").read_text()
    assert "Uid:\t0" not in status and "CapPrm:\t0000000000000000" in status
    assert not v4l2d.active_streams() and ids() == {device.id}

    files = [Path("/tmp/beside-1.raw"), Path("/tmp/beside-2.raw")]
    with ExitStack() as stack:
        reader = Reader(stack, path, tmp_path / "frames")
        with ffmpeg(device.capture_node.path, files[0]), ffmpeg(device.capture_node.path, files[1]):
            until(lambda: all(each.exists() and each.stat().st_size > 1 << 20 for each in files), timeout=120)
            reader.sees_the_camera()
            assert len(v4l2d.active_streams()) == 3
        assert [stream.client_name for stream in loopback_streams()] == [UNIT]
        assert "by loopback device (gst-launch-1.0)" in ctl("who").stdout
        for switch in (v4l2d.set_blocked, device.set_blocked):
            switch(True)
            reader.sees(is_black)
            switch(False)
            reader.sees_the_camera()
        [crashed] = loopback_streams()
        os.kill(crashed.client_pid, signal.SIGKILL)
        until(lambda: [each for each in loopback_streams() if each.client_pid != crashed.client_pid], timeout=90)
        reader.sees_the_camera()
    for each in files:
        each.unlink()
    until(lambda: not v4l2d.active_streams())

    v4l2d.set_blocked(True)
    kept = run("v4l2-ctl", "--device", path, "--stream-mmap", "--stream-count=1", "--stream-to=-", text=False).stdout
    assert len(kept) == FRAME and is_black(kept)
    with Path(path).open("rb"):
        ctl("unshare")
        assert not path_of(device) and loopbacks() == {path}
    until(lambda: not loopbacks())


@pytest.mark.timeout(300)
def test_a_loopback_device_comes_and_goes_with_its_camera_and_other_peoples_stay(hardware):
    run("modprobe", "v4l2loopback", "video_nr=40", "card_label=Theirs")
    theirs = until(loopbacks)
    until(ids)
    device = hardware.plug(0, "--serial", "L2")
    device.set_loopback(True)
    path = path_of(device)
    assert loopbacks() == theirs | {path} and len(ids()) == 2
    hardware.unplug()
    until(lambda: loopbacks() == theirs)
    hardware.plug(0, "--serial", "L2")
    assert until(lambda: path_of(device), timeout=90) == path
    run("systemctl", "kill", "--signal=KILL", "--kill-who=main", UNIT)
    run("systemctl", "stop", UNIT)
    assert loopbacks() == theirs and not path_of(device)
