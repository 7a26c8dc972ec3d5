"""Unchanged programs on a camera that is mounted upside down."""

import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy
import pytest

import v4l2d
from tests.rig.hardware import profile
from tests.support.commands import CHECKOUT, ctl
from tests.support.controls import orientation, orientation_of
from tests.support.frames import decode
from tests.support.waiting import until

from .test_browsers import FFMPEG, PORT, browser_command, report


@pytest.mark.timeout(400)
def test_one_command_turns_chromium_ffmpeg_and_a_client_upright(rig, sandbox):
    camera = rig.plug(profile("upside-down"))
    camera.set_controls(vertical_flip=True)  # A browser that starts must not put this back.
    sandbox.share(camera)
    page = sandbox.start(sys.executable, CHECKOUT / "tests/support/camera_page.py", PORT, stdout=subprocess.PIPE)
    assert page.stdout.readline()

    def seen():
        for name in ("chromium.json", "ffmpeg.png"):
            Path(name).unlink(missing_ok=True)
        until(lambda: Path("ffmpeg.png").exists() and "row" in report("chromium"), timeout=150)
        images = decode(Path("ffmpeg.png").read_bytes()), numpy.array(stream.read(30, latest=True))
        return {orientation(numpy.reshape(report("chromium")["row"], (-1, 4))), *map(orientation_of, images)}

    def counts():
        return {each.object_path: each.frames for each in v4l2d.active_streams()}

    with ExitStack() as stack:
        options = {"env": os.environ | {"HOME": str(Path.cwd())}, "stderr": subprocess.DEVNULL}
        browser = sandbox.start(*browser_command("chromium", 640, 480), start_new_session=True, **options)
        stack.callback(os.killpg, browser.pid, signal.SIGKILL)
        sandbox.start(*FFMPEG.split(), stdin=subprocess.DEVNULL)
        stream = stack.enter_context(camera.capture(format="rgb24", reconnect=True))
        seen()
        assert camera.get_controls("vertical_flip") == {"vertical_flip": True}
        camera.reset_controls()
        until(lambda: seen() == {"upside down"})
        streams = counts().keys()
        ctl("controls", "rotate=180")
        until(lambda: seen() == {"upright"})
        rig.unplug()
        before = counts()
        rig.plug(profile("upside-down"))
        until(lambda: stream.read(30) and all(frames > before[path] + 30 for path, frames in counts().items()))
        until(lambda: seen() == {"upright"})
        assert len(streams) == 3 and counts().keys() == streams
