import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import v4l2d
from tests.rig.hardware import webcam
from tests.support.bus import running
from tests.support.commands import CHECKOUT, run
from tests.support.feeding import first_lit, watch
from tests.support.frames import assert_bars, decode
from tests.support.waiting import until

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


def test_the_opencv_filter_uses_the_real_camera_only_while_someone_watches(demo):
    def users():
        return [stream for stream in v4l2d.active_streams() if stream.device_id == demo.id]

    with running(sys.executable, EXAMPLES / "opencv_filter.py", stdout=subprocess.PIPE, text=True) as script:
        assert '"Ink"' in script.stdout.readline()
        for _ in range(2):
            until(lambda: not users())
            with watch(v4l2d.device("Ink")) as stream:
                assert_bars(image := first_lit(stream))
                assert image[360, 157:163].max(axis=1).min() == 0  # The ink between the white bar and the yellow one.
                assert len(users()) == 1
        script.send_signal(signal.SIGINT)
        assert script.wait() == 0
    assert [device.id for device in v4l2d.devices()] == [demo.id]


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
