"""The software controls on a USB webcam, with uvcvideo and the installed units."""

import subprocess
from pathlib import Path

import numpy
import pytest

import v4l2d
from tests.rig.hardware import profile_file
from tests.support.bus import running
from tests.support.commands import ctl
from tests.support.controls import orientation_of
from tests.support.frames import decode
from tests.support.waiting import until

from .test_camera_file import unshared_afterwards  # noqa: F401


@pytest.mark.timeout(300)
def test_ffmpeg_and_a_client_turn_upright_and_stay_so_after_a_replug(hardware, tmp_path):
    webcam, picture = ("--profile", profile_file("upside-down", tmp_path)), Path(tmp_path, "ffmpeg.png")
    device = hardware.plug(0, *webcam)
    words = f"-v error -f v4l2 -input_format mjpeg -s 640x480 -i {ctl('share').stdout} -r 1 -update 1 -atomic_writing 1"

    def seen():
        picture.unlink(missing_ok=True)
        until(picture.exists, timeout=60)
        images = decode(picture.read_bytes()), numpy.array(stream.read(60, latest=True))
        return set(map(orientation_of, images))

    def counts():
        return {each.object_path: each.frames for each in v4l2d.active_streams()}

    with (
        running("ffmpeg", *words.split(), picture, stdin=subprocess.DEVNULL),
        device.capture(format="rgb24", fps=2, reconnect=True) as stream,
    ):
        until(lambda: seen() == {"upside down"}, timeout=90)
        streams = counts().keys()
        ctl("controls", "rotate=180")
        until(lambda: seen() == {"upright"}, timeout=90)
        hardware.unplug()
        stream.poll(latest=True)
        before = counts()
        hardware.plug(0, *webcam)
        until(lambda: all(frames > before[path] for path, frames in counts().items()), timeout=60)
        assert orientation_of(numpy.array(stream.read(60, latest=True))) == "upright"
        until(lambda: seen() == {"upright"}, timeout=90)
        assert len(streams) == 2 and counts().keys() == streams
