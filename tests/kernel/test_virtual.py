"""An ordinary user feeds a virtual camera and watches it, with unchanged programs, under the installed units."""

import subprocess
from contextlib import suppress
from pathlib import Path

import numpy
import pytest

import v4l2d
from tests.support.bus import running
from tests.support.commands import BIN, run
from tests.support.feeding import bars, ffmpeg, ffmpeg_into, pyvirtualcam
from tests.support.frames import assert_bars
from tests.support.waiting import until

from .test_access import as_user

MEMBER = as_user("member")


@pytest.fixture
def camera(hardware):
    added = run(*MEMBER, BIN / "v4l2dctl", "virtual", "add", "Stage", "--size", "320x180", "--fps", 5)
    device = v4l2d.device("Stage")
    assert added.stdout == f"{device.output_path}\n" and device.shared_path, added.stderr
    yield device
    with suppress(v4l2d.NotFound):
        v4l2d.remove_virtual("Stage")
    log = run("journalctl", "--unit", "v4l2d-bridge", "--unit", "v4l2d-mounter", "--lines", 60).stdout
    print(log)
    assert "Traceback" not in log
    until(lambda: not [*Path("/dev").glob("video[67]?"), *Path("/dev").glob("v4l2d*")])


def seen_by_ffmpeg(camera):
    """The first picture from the camera file that is not black."""
    command = ffmpeg(
        "-f", "v4l2", "-i", camera.shared_path, "-s", "320x180", "-pix_fmt", "rgb24", "-f", "rawvideo", "-"
    )
    with running(*MEMBER, *command, stdout=subprocess.PIPE) as reader:
        until(lambda: max(reader.stdout.read(320 * 180 * 3)) > 16, timeout=120)
        return numpy.frombuffer(reader.stdout.read(320 * 180 * 3), "u1").reshape(180, 320, 3)


def has_producer():
    return v4l2d.device("Stage").virtual.has_producer


@pytest.mark.timeout(600)
def test_a_user_sees_a_video_file_ffmpegs_jpegs_and_pyvirtualcam_in_their_colours(camera):
    bt709 = "-t 2 -vf scale=out_color_matrix=bt709 -colorspace bt709 -pix_fmt yuv420p /tmp/bars.mp4"
    run(*MEMBER, *ffmpeg(*bars(rate=5), *bt709.split()))
    for command in (
        (BIN / "v4l2dctl", "feed", "Stage", "/tmp/bars.mp4", "--loop"),
        ffmpeg_into(camera.output_path, "-c:v", "mjpeg", "-q:v", 2, "-pix_fmt", "yuvj420p", rate=5),
        pyvirtualcam(),
    ):
        with running(*MEMBER, *command):
            assert_bars(seen_by_ffmpeg(camera))
        until(lambda: not has_producer())


@pytest.mark.core
@pytest.mark.timeout(400)
def test_a_users_ffmpeg_feeds_through_a_restart_and_no_other_user_does(camera):
    command = ffmpeg_into(camera.output_path, "-pix_fmt", "yuv420p", rate=5)
    assert "not permitted" in run(*as_user("remote"), *command, check=False).stderr
    with running(*MEMBER, *command, stderr=subprocess.PIPE, text=True) as producer:
        assert_bars(seen_by_ffmpeg(camera))
        assert "busy" in run(*MEMBER, *command, check=False).stderr
        run("systemctl", "restart", "v4l2d")
        until(has_producer, timeout=90)
        assert_bars(seen_by_ffmpeg(camera))
        run(*MEMBER, BIN / "v4l2dctl", "virtual", "remove", "Stage")
        assert "No such device" in producer.stderr.read()
