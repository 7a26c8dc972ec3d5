"""`v4l2d.testing`, as the author of a camera program uses it."""

import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import cv2
import numpy
import pytest

import v4l2d
from tests.rig.hardware import DEMO
from tests.support.bus import running
from tests.support.commands import BIN, CHECKOUT, run
from tests.support.feeding import with_orientation
from tests.support.manual import blocks
from tests.support.process import is_running
from tests.support.waiting import until
from v4l2d.simulator.slideshow import PAINTABLE
from v4l2d.testing import Cameras

COLOURS = [(200, 30, 30), (30, 200, 30), (30, 30, 200), (235, 235, 235)]
STRIPES = numpy.array([COLOURS], "u1").repeat(16, 1).repeat(48, 0)


def webcam(*fourccs, **more):
    return {"functions": [{"formats": [{"fourcc": each, "sizes": {"128x96": [30]}, **more} for each in fourccs]}]}


def seen_by(device, **options):
    with device.capture(format="rgb24", **options) as stream:
        return numpy.array(stream.read())


def stripes_of(image):
    return image[len(image) // 2, image.shape[1] // 8 :: image.shape[1] // 4].astype(int)


def test_cameras_come_from_a_name_a_file_or_a_dict(cameras, tmp_path):
    assert v4l2d.devices() == []
    (tmp_path / "mine.json").write_text(json.dumps(webcam("YUYV") | {"name": "From a File"}))
    plugged = [
        cameras.plug(),
        cameras.plug(name="Second", serial="X2"),
        cameras.plug("hdmi-stick"),
        cameras.plug(tmp_path / "mine.json"),
        cameras.plug(webcam("MJPG"), name="From a Dict"),
    ]
    assert [each.name for each in plugged] == ["Demo Camera", "Second", "USB Video", "From a File", "From a Dict"]
    assert plugged[1].serial == "X2" and {each.id for each in plugged} == {each.id for each in v4l2d.devices()}
    assert len({cameras.plug(profile).id for profile in (None, None, "hdmi-stick", "hdmi-stick")}) == 4


def test_a_camera_keeps_its_id_settings_and_picture_over_a_replug_and_a_restart(cameras):
    camera, absent = cameras.plug(), cameras.plug("thermal")
    cameras.show(camera, STRIPES)
    camera.set_controls(contrast=7)
    cameras.unplug(absent)
    with camera.capture() as stream, pytest.raises(v4l2d.Disconnected):
        cameras.unplug(camera)
        for _ in stream:
            pass
    assert v4l2d.devices() == []
    assert cameras.replug(camera).id == cameras.replug(camera).id == camera.id
    cameras.restart()
    assert [each.id for each in v4l2d.devices()] == [camera.id]
    assert camera.get_controls("contrast") == {"contrast": 7}
    assert abs(stripes_of(seen_by(camera)) - COLOURS).max() <= 4
    assert cameras.log.count("is ready") == 2


def test_the_nodes_are_numbered_as_the_kernel_would(cameras):
    first, second = cameras.plug("hdmi-stick"), cameras.plug("thermal")
    found = (first, second, cameras.replug(first))
    assert [Path(each.capture_node.path).name for each in found] == ["video0", "video2", "video0"]
    with v4l2d.VideoCapture(2) as capture:
        assert capture.read()[1].shape == (120, 160, 3)


def test_a_program_gets_the_very_pixels_of_a_picture(cameras, tmp_path):
    noise = numpy.random.default_rng(1).integers(0, 256, (37, 51, 3), "u1")
    cv2.imwrite(str(tmp_path / "100%d: noise.png"), noise[..., ::-1])
    camera = cameras.plug(picture=tmp_path / "100%d: noise.png")
    assert numpy.array_equal(seen_by(camera), noise)
    with camera.capture(format="rgb24") as stream:
        cameras.show(camera, noise[::-1])
        until(lambda: numpy.array_equal(stream.read(), noise[::-1]))
    levels = cameras.plug(picture=[numpy.full((8, 8), level, "u1") for level in (10, 20, 30)])
    with levels.capture(native=True, queue=8) as stream:
        frames = [stream.read().hold() for _ in range(4)]
        assert {frame.data[0] for frame in frames} <= {10, 20, 30} and frames[0].data[0] != frames[1].data[0]


def test_a_photo_stands_upright_and_what_is_transparent_is_black(cameras, tmp_path):
    stored = numpy.array([[40, 100, 70], [160, 220, 190]], "u1").repeat(16, axis=0).repeat(16, axis=1)
    (photo := tmp_path / "photo.jpg").write_bytes(with_orientation(cv2.imencode(".jpg", stored)[1].tobytes(), 6))
    assert abs(seen_by(cameras.plug(picture=photo))[..., 0].astype(int) - numpy.rot90(stored, -1)).max() <= 2
    cv2.imwrite(
        str(tmp_path / "logo.png"), numpy.array([[(200, 200, 200, 255)] * 8 + [(200, 200, 200, 0)] * 8] * 8, "u1")
    )
    assert seen_by(cameras.plug(picture=tmp_path / "logo.png"))[0, ::8, 0].tolist() == [200, 0]


def test_a_picture_has_its_colours_in_every_format(cameras):
    profiles = [webcam(each) for each in sorted(PAINTABLE)]
    for profile in (*profiles, webcam("YUYV", matrix="bt709"), webcam("NV12", range="full")):
        fourcc = profile["functions"][0]["formats"][0]["fourcc"]
        is_grey = fourcc in ("GREY", "Y10", "Y12", "Y16")
        wanted = (numpy.array(COLOURS) @ [0.299, 0.587, 0.114])[:, None] if is_grey else COLOURS
        camera = cameras.plug(profile, picture=STRIPES)
        assert abs(stripes_of(seen_by(camera)) - wanted).max() <= 8, profile


def test_a_mistake_is_named_and_leaves_the_cameras_as_they_were(cameras, tmp_path):
    camera, gone = cameras.plug(), cameras.plug("thermal")
    cameras.unplug(gone)
    (tmp_path / "text.png").write_text("no picture")
    for attempt, mentions in (
        (lambda: cameras.plug("hdmi"), 'Did you mean "hdmi-stick"'),
        (lambda: cameras.plug({}), 'needs the key "functions"'),
        (lambda: cameras.plug(STRIPES), "goes in `picture=`"),
        (lambda: cameras.plug(name=3), "must be text"),
        (lambda: cameras.plug(picture=tmp_path / "absent.png"), "absent.png.* No such file"),
        (lambda: cameras.plug(picture=tmp_path / "text.png"), "text.png.* damaged"),
        (lambda: cameras.plug(picture=STRIPES / 255), r"not float64 shaped \(48, 64, 3\)"),
        (lambda: cameras.plug(picture=numpy.zeros((8, 8, 4), "u1")), r"shaped \(8, 8, 4\)"),
        (lambda: cameras.plug(webcam("Z16"), picture=STRIPES), "No picture can be shown in Z16"),
        (lambda: cameras.plug(picture=STRIPES[:1, :1]), "No camera is 1x1"),
        (lambda: cameras.show(camera, []), "is empty"),
        (lambda: cameras.show(camera, 3), "not int"),
        (lambda: cameras.unplug(gone), "unplugged already"),
        (lambda: cameras.unplug(camera.id), "what `plug` has returned"),
        (lambda: Cameras().plug(), "within `with Cameras"),
    ):
        with pytest.raises(v4l2d.Error, match=mentions):
            attempt()
    assert [each.id for each in v4l2d.devices()] == [camera.id]


def test_the_users_own_daemon_and_settings_are_out_of_sight(rig, monkeypatch, tmp_path):
    """The rig plays the user's daemon."""
    own = rig.plug(DEMO)
    for name in ("HOME", "XDG_STATE_HOME", "XDG_RUNTIME_DIR", "STATE_DIRECTORY", "RUNTIME_DIRECTORY", "TMPDIR"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.setattr("tempfile.tempdir", None)
    (tmp_path / "home").mkdir()
    monkeypatch.delenv("V4L2D_BUS")
    before = dict(os.environ)
    with Cameras() as cameras:
        assert v4l2d.devices() == []
        cameras.plug().set_alias("changed")
        cameras.plug("thermal")
        for environment in (None, os.environ | {"V4L2D_BUS": "system"}, cameras.environment):
            assert len(json.loads(run(BIN / "v4l2dctl", "list", "--json", env=environment).stdout)) == 2
        with monkeypatch.context() as patch, pytest.raises(v4l2d.InvalidArgument, match="DBUS_SESSION_BUS_ADDRESS"):
            patch.setenv("DBUS_SESSION_BUS_ADDRESS", before["DBUS_SESSION_BUS_ADDRESS"])
            cameras.plug()
    assert dict(os.environ) == before and list((tmp_path / "home").iterdir()) == []
    assert [(each.id, each.alias) for each in v4l2d.devices()] == [(own.id, "")]


def test_the_examples_of_the_manual_pass_in_a_project_of_their_own(tmp_path):
    examples = [text for _, text in blocks(CHECKOUT / "docs/testing.md", "python pytest")]
    for number, text in enumerate(examples):
        (tmp_path / f"test_{number}.py").write_text(text)
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PATH": f"{BIN}:{os.environ['PATH']}"}
    output = run(BIN / "python", "-m", "pytest", "-p", "v4l2d.testing.plugin", cwd=tmp_path, env=environment).stdout
    assert f" {''.join(examples).count('def test_')} passed in " in output


def test_the_cameras_outlast_the_thread_that_started_them():
    cameras = Cameras()
    thread = threading.Thread(target=cameras.__enter__)
    thread.start()
    thread.join()
    try:
        assert cameras.plug().snapshot()
    finally:
        cameras.__exit__()


def test_a_missing_dbus_daemon_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(v4l2d.NotSupported, match="Install the package dbus-daemon"), Cameras():
        pass
    assert list(tmp_path.iterdir()) == []


def test_a_user_whom_dbus_daemon_cannot_look_up_is_told_so_or_served():
    """It depends on the version of dbus-daemon."""
    program = "import v4l2d.testing\nwith v4l2d.testing.Cameras(): print('served')"
    result = run("unshare", "--map-user=54321", sys.executable, "-c", program, check=False)
    assert result.stdout == "served\n" or "refuses the user 54321, who is not in /etc/passwd" in result.stderr


def test_nothing_is_left_when_the_tests_are_killed(tmp_path):
    """Not even while a forked child of theirs lives on."""
    program = """if True:
        import os, pathlib, sys, v4l2d.testing
        with v4l2d.testing.Cameras() as cameras, cameras.plug().capture():
            children = pathlib.Path(f"/proc/self/task/{os.getpid()}/children").read_text()
            if not os.fork():
                print(children, cameras.environment["DBUS_SESSION_BUS_ADDRESS"], flush=True)
            sys.stdin.read()
            os._exit(0)
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with running(sys.executable, "-c", program, env=os.environ | {"TMPDIR": str(tmp_path)}, **pipes) as tests:
        *children, address = tests.stdout.readline().split()
        assert len(children) == 3 and all(map(is_running, children)) and list(tmp_path.iterdir())
        tests.send_signal(signal.SIGKILL)
        until(lambda: not any(map(is_running, children)))
    assert list(tmp_path.iterdir()) == [] and not Path(address.split(",")[0].partition("=")[2]).exists()
