import os
import re
import signal
import subprocess
import sys
from pathlib import Path

from tests.rig.hardware import webcam
from tests.support.bus import running
from tests.support.commands import CHECKOUT, run
from tests.support.frames import assert_bars, decode

EXAMPLES = CHECKOUT / "examples"


def test_the_shell_script_reacts_to_hotplug(rig):
    with running(EXAMPLES / "hotplug.sh", stdout=subprocess.PIPE, text=True, process_group=0) as script:
        try:
            device = rig.plug(webcam())
            assert [script.stdout.readline() for _ in range(2)] == ["HD Webcam is here\n", f"Saved {device.id}.jpg\n"]
            rig.unplug()
            assert script.stdout.readline() == "HD Webcam is gone\n"
        finally:
            os.killpg(script.pid, signal.SIGKILL)
    assert_bars(decode(Path(f"{device.id}.jpg").read_bytes()))


def test_the_opencv_loop_sees_the_box_move(demo):
    output = run(sys.executable, EXAMPLES / "opencv_motion.py", "default", 6).stdout
    assert [0 < float(share) < 5 for share in re.findall(r"([\d.]+)% moved", output)] == [True] * 5


def test_the_glib_object_manager_follows_hotplug(rig, demo):
    with running(EXAMPLES / "glib_object_manager.py", "--session", stdout=subprocess.PIPE, text=True) as client:
        assert client.stdout.readline() == f"present {demo.id} Demo Camera\n"
        device = rig.plug(webcam(), place="b")
        rig.unplug("b")
        assert [client.stdout.readline() for _ in range(2)] == [
            f"{e} {device.id} HD Webcam\n" for e in ("added", "removed")
        ]


def test_the_c_client_reads_the_shared_transport(demo):
    run("cc", "-Wall", "-Wextra", "-Werror", EXAMPLES / "shared_client.c", "-o", "client", "-lsystemd")
    first, *frames, last = run("./client", "--session").stdout.splitlines()
    assert (first, last) == ("YUYV 1280x720", "complete")
    assert [line.partition(": ")[2] for line in frames] == ["1843200 bytes, the first is 180"] * 100
