"""A denial among Chromium, ffmpeg and a Python client, which all use one camera."""

import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

import v4l2d
from tests.quick.test_browsers import FFMPEG, PORT, browser_command, see_new_pictures
from tests.support.commands import CHECKOUT, ctl
from tests.support.waiting import until
from tests.support.watcher import watcher


@pytest.mark.timeout(400)
def test_denying_chromium_ffmpeg_or_a_client_stops_that_one_alone(demo, sandbox):
    def start_ffmpeg():
        return sandbox.start(*FFMPEG.replace("-v error", "-y -v quiet -xerror").split(), stdin=subprocess.DEVNULL)

    def assert_capturing(*names):
        def frames():
            return {each.client_name: each.frames for each in v4l2d.active_streams()}

        before = until(lambda: (now := frames()).keys() == set(names) and now, timeout=150)
        until(lambda: all(frames().get(name, 0) > before[name] + 5 for name in names))
        if "chromium" in names:
            see_new_pictures(["chromium"])

    sandbox.share(demo)
    page = sandbox.start(sys.executable, CHECKOUT / "tests/support/camera_page.py", PORT, stdout=subprocess.PIPE)
    assert page.stdout.readline()
    with ExitStack() as stack:
        options = {"env": os.environ | {"HOME": str(Path.cwd())}, "stderr": subprocess.DEVNULL}
        browser = sandbox.start(*browser_command("chromium", 640, 480), start_new_session=True, **options)
        stack.callback(os.killpg, browser.pid, signal.SIGKILL)
        ffmpeg, (client, _) = start_ffmpeg(), stack.enter_context(watcher("client"))
        assert_capturing("chromium", "ffmpeg", "client")

        ctl("deny", "ffmpeg")
        ffmpeg.wait(60)
        assert start_ffmpeg().wait(60) != 0
        assert_capturing("chromium", "client")
        ctl("allow", "ffmpeg")
        start_ffmpeg()

        ctl("deny", "client")
        assert client.wait(60) == 5
        assert_capturing("chromium", "ffmpeg")
        ctl("allow", "client")
        stack.enter_context(watcher("client"))

        ctl("deny", "chromium")
        until(lambda: json.loads(Path("chromium.json").read_text())["state"] == "ended", timeout=60)
        assert_capturing("ffmpeg", "client")
