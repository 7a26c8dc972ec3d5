"""Debian's browsers, with their default camera settings, beside other programs on one camera."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy
import pytest

import v4l2d
from tests.rig.hardware import DEMO
from tests.support.commands import BIN, CHECKOUT, run
from tests.support.feeding import bars, ffmpeg, ffmpeg_into, pyvirtualcam
from tests.support.frames import BARS, decode
from tests.support.waiting import until

PORT = 8000
OPENCV = """
import cv2, os
camera = cv2.VideoCapture(60)
camera.set(cv2.CAP_PROP_FRAME_WIDTH, 320), camera.set(cv2.CAP_PROP_FRAME_HEIGHT, 240)
while (picture := camera.read())[0]:
    cv2.imwrite("new.png", picture[1]), os.replace("new.png", "opencv.png")
"""
FFMPEG = (
    "ffmpeg -v error -f v4l2 -input_format mjpeg -s 640x480 -i /dev/video60 -r 2 -update 1 -atomic_writing 1 ffmpeg.png"
)


def browser_command(name, width, height):
    address, profile = f"http://localhost:{PORT}/#{name},{width},{height}", Path(name).absolute()
    profile.mkdir()
    if name == "chromium":
        quiet = (
            "--disable-gpu --no-first-run --disable-background-networking --disable-component-update --no-proxy-server"
        )
        # As root, which the mount needs, Chromium starts only without its sandbox.
        flags = f"--headless --no-sandbox --use-fake-ui-for-media-stream {quiet}".split()
        return "chromium", *flags, f"--user-data-dir={profile}", address
    (profile / "user.js").write_text('user_pref("media.navigator.permission.disabled", true);')
    return "firefox-esr", "--headless", "--profile", profile, address


def report(name):
    path = Path(f"{name}.json")
    facts = json.loads(path.read_text()) if path.exists() else {"pictures": 0}
    assert "error" not in facts and facts.get("state") != "ended", name
    return facts


def assert_demo_bars(row, aspect):
    """The camera runs in 16:9, and a 4:3 picture is its middle: six of the eight bars."""
    bars = numpy.array(BARS if aspect > 1.5 else BARS[1:-1]) * 191
    seen = row[[(2 * bar + 1) * len(row) // (2 * len(bars)) for bar in range(len(bars))]]
    assert numpy.abs(seen - bars).max() <= 8, seen.tolist()


def see_new_pictures(browsers):
    before = {name: report(name)["pictures"] for name in browsers}
    until(lambda: all(report(name)["pictures"] > before[name] + 3 for name in browsers), timeout=150)


def start_calls(sandbox, stack, browsers):
    page = sandbox.start(sys.executable, CHECKOUT / "tests/support/camera_page.py", PORT, stdout=subprocess.PIPE)
    assert page.stdout.readline()
    for name, size in browsers.items():
        options = {"env": os.environ | {"HOME": str(Path.cwd())}, "stderr": subprocess.DEVNULL}
        browser = sandbox.start(*browser_command(name, *size), start_new_session=True, **options)
        stack.callback(os.killpg, browser.pid, signal.SIGKILL)


def is_black(name):
    return numpy.array(report(name)["row"]).reshape(-1, 4)[:, :3].max() < 8


@pytest.mark.timeout(400)
def test_browsers_list_a_camera_in_place_once_and_their_calls_outlast_a_block(rig, sandbox):
    """Chromium ends a track after 10 s with no frame. BLOCK_SECONDS makes the block longer."""
    sandbox.share(sandbox.plug(rig, DEMO), "in-place")
    browsers = {"chromium": [1280, 720], "firefox": [1280, 720]}
    with ExitStack() as stack:
        start_calls(sandbox, stack, browsers)
        see_new_pictures(browsers)
        assert [report(name)["cameras"] for name in browsers] == [["Demo Camera"]] * 2
        assert [(each.format.format, each.format.converted) for each in v4l2d.active_streams()] == [("MJPG", False)] * 2
        v4l2d.set_blocked(True)
        until(lambda: all(map(is_black, browsers)))
        time.sleep(float(os.environ.get("BLOCK_SECONDS", 12)))
        assert all(map(is_black, browsers))
        v4l2d.set_blocked(False)
        see_new_pictures(browsers)
        assert not any(map(is_black, browsers))
        next(each for each in v4l2d.active_streams() if "chrom" in each.client_name).close()
        until(lambda: json.loads(Path("chromium.json").read_text())["state"] == "ended")


@pytest.mark.timeout(400)
def test_browsers_ffmpeg_opencv_and_a_client_share_the_camera_through_a_replug(rig, demo, sandbox):
    sandbox.share(demo)
    browsers = {"chromium": [1280, 720], "firefox": [1280, 720]}
    with ExitStack() as stack:
        start_calls(sandbox, stack, browsers)
        sandbox.start(sys.executable, "-c", OPENCV)
        sandbox.start(*FFMPEG.split(), stdin=subprocess.DEVNULL)
        stream = stack.enter_context(demo.capture(format="rgb24", width=400, height=300, exact=True, reconnect=True))
        see_new_pictures(browsers)
        rig.unplug()
        rig.plug(DEMO)
        see_new_pictures(browsers)

        for name, size in browsers.items():
            facts = report(name)
            assert (facts["cameras"], facts["size"], facts["state"]) == (["Demo Camera (shared)"], size, "live")
            assert_demo_bars(numpy.array(facts["row"]).reshape(-1, 4)[:, :3], size[0] / size[1])
        for name, shape in (("opencv.png", (240, 320, 3)), ("ffmpeg.png", (480, 640, 3))):
            Path(name).unlink()
            until(Path(name).exists)
            image = decode(Path(name).read_bytes())
            assert image.shape == shape
            assert_demo_bars(image[shape[0] // 2], shape[1] / shape[0])
        assert_demo_bars(numpy.array(stream.read(30, latest=True))[150], 4 / 3)
        running = sorted((each.format.width, each.via) for each in v4l2d.active_streams() if each.state == "running")
        assert running == [(320, "file"), (400, ""), (640, "file"), (1280, "file"), (1280, "file")]


@pytest.mark.timeout(400)
def test_one_call_in_chromium_shows_a_video_file_then_ffmpeg_then_pyvirtualcam(rig, sandbox):
    """The file is BT.709 and the JPEGs have full range, while a browser takes every camera for limited BT.601."""
    bt709 = "-t 1 -vf scale=out_color_matrix=bt709 -colorspace bt709 -pix_fmt yuv420p"
    run(*ffmpeg(*bars(), *bt709.split(), "clip.mp4"))
    sandbox.start_bridge()
    output = v4l2d.add_virtual("Stage", 640, 360, 15).output_path
    with ExitStack() as stack:
        start_calls(sandbox, stack, {"chromium": [640, 360]})
        until(lambda: report("chromium")["pictures"], timeout=150)
        for command in (
            (BIN / "v4l2dctl", "feed", "Stage", "clip.mp4", "--loop"),
            ffmpeg_into(output, "-pix_fmt", "yuv420p", size="640x360", rate=15),
            ffmpeg_into(output, "-c:v", "mjpeg", "-q:v", 2, "-pix_fmt", "yuvj420p", rate=15),
            pyvirtualcam(output),
        ):
            until(lambda: is_black("chromium"))
            producer = sandbox.start(*command)
            row = until(lambda: max((seen := report("chromium")["row"])[:3]) > 8 and seen, timeout=90)
            assert_demo_bars(numpy.array(row).reshape(-1, 4)[:, :3], 16 / 9)
            producer.kill()
        facts = report("chromium")
        assert (facts["cameras"], facts["size"], facts["state"]) == (["Stage (virtual)"], [640, 360], "live")
