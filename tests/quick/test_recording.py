import errno
import json
import re
import signal
from pathlib import Path

import av
import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import webcam
from tests.support.bus import running
from tests.support.commands import ctl, ctl_json, run
from tests.support.frames import assert_bars, decode
from tests.support.terminal import on_terminal
from tests.support.waiting import until

CONTAINERS = ["y4m", "mkv", "mp4"]


def probe(path):
    entries = "stream=width,height,r_frame_rate,nb_read_frames"
    result = run("ffprobe", "-v", "error", "-count_frames", "-show_entries", entries, "-of", "json", path)
    [stream] = json.loads(result.stdout)["streams"]
    assert result.stderr == ""
    return stream["width"], stream["height"], stream["r_frame_rate"], int(stream["nb_read_frames"])


@pytest.mark.parametrize("native", ["yuyv", "mjpeg", "rgb24"])
@pytest.mark.parametrize("container", CONTAINERS)
def test_ffprobe_reports_the_size_rate_and_count(rig, demo, container, native):
    rig.apply(actions.jitter)
    ctl("capture", "-o", f"clip.{container}", "--frames", 15, "--size", "320x240", "--fps", 15, "--format", native)
    assert probe(f"clip.{container}") == (320, 240, "15/1", 15)
    assert_bars(decode(Path(f"clip.{container}").read_bytes()))


@pytest.mark.parametrize("container", CONTAINERS)
def test_time_stays_true_when_frames_are_lost(rig, container):
    rig.plug(webcam(), (actions.number_frames, (1, 1, 0, 0)))
    summary = ctl_json("capture", "-o", f"clip.{container}", "--seconds", 1, "--width", 320)
    with av.open(f"clip.{container}") as clip:
        times = [frame.time for frame in clip.decode()]
    assert summary["dropped"] >= summary["frames"] - 2 > 0 and summary["seconds"] < 1
    assert times[-1] - times[0] == pytest.approx(summary["seconds"], abs=0.04)


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_file_plays_after_ctrl_c(demo, container):
    with running("v4l2dctl", "capture", "-o", f"clip.{container}", "--width", 320) as recorder:
        until(lambda: any(stream.frames > 20 for stream in v4l2d.active_streams()))
        recorder.send_signal(signal.SIGINT)
        assert recorder.wait() == 0
    assert probe(f"clip.{container}")[3] > 10


@pytest.mark.parametrize("transport", ["shared", "pipe"])
def test_standard_output_feeds_ffmpeg(demo, transport):
    source = f"v4l2dctl capture -o - -n 10 -s 320x240 --transport {transport}"
    run("bash", "-o", "pipefail", "-c", f"{source} | ffmpeg -f rawvideo -pix_fmt yuyv422 -s 320x240 -i - raw.mkv")
    run("bash", "-o", "pipefail", "-c", f"{source} --format mjpeg | ffmpeg -f mjpeg -i - jpeg.y4m")
    assert probe("raw.mkv")[3] == probe("jpeg.y4m")[3] == 10


def test_a_pipe_that_gets_no_usable_frame_ends_with_the_cause(rig):
    rig.plug(webcam(), (actions.number_frames, (0.5,)))
    result = ctl("capture", "--transport", "pipe", "--format", "YUYV", "-o", "clip.raw", check=False)
    assert result.returncode == 1 and re.search(r"The stream ended: failed\. .*frame.* `journalctl", result.stderr)


def test_a_terminal_gets_progress_and_never_frames(demo):
    for words in (
        ["capture"],
        ["capture", "-o", "/dev/stdout"],
        ["snapshot", "-o", "-"],
        ["snapshot", "-o", "/dev/stdout"],
    ):
        status, shown = on_terminal("v4l2dctl", *words)
        assert status == 2 and "terminal" in shown and len(shown) < 300
    status, shown = on_terminal("v4l2dctl", "capture", "-o", "clip.raw", "-n", "10")
    assert status == 0 and "10 frames" in shown and "fps" in shown and "dropped" in shown


@pytest.mark.parametrize("command", ["capture -o old.mkv", "capture -o old.raw", "snapshot -o old.jpg"])
def test_a_failed_start_leaves_the_old_file(rig, command):
    rig.plug(webcam(), (actions.fail, "streamon", errno.EBUSY))
    old = Path(command.split()[-1])
    old.write_text("precious")
    assert ctl(*command.split(), check=False).returncode == 6 and old.read_text() == "precious"
