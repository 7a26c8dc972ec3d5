"""What `doctor` says of a camera that runs and shows nothing, or is gone, and what a refused service is told."""

import grp
import json
import os
import re
import sys

import pytest

from tests.contract.quirky_controls import camera
from tests.rig import hardware
from tests.support.commands import ctl, run
from tests.support.frames import state_becomes
from v4l2d.cli.main import main
from v4l2d.video.convert import optional


def problems():
    result = ctl("doctor", "--json", check=False)
    found = {each["check"]: each["message"] for each in json.loads(result.stdout) if not each["ok"]}
    found.pop("rate", None)  # A busy machine slows the simulated camera.
    assert result.returncode == 1 or not found
    return found


def showing(fourcc, **keys):
    return hardware.profile({"functions": [{"formats": [{"fourcc": fourcc, "sizes": {"64x48": [30]}, **keys}]}]})


def test_a_missing_library_is_a_note(rig, monkeypatch, capsys):
    assert "slower" not in ctl("doctor", check=False).stdout
    monkeypatch.setattr(optional, "load", lambda name: name != "libyuv")
    monkeypatch.setattr(sys, "argv", ["v4l2dctl", "doctor"])
    main()
    assert re.search(r"^note +Conversions are slower without libyuv\. Install", capsys.readouterr().out, re.MULTILINE)


def test_a_black_picture_is_a_problem(rig):
    rig.plug(showing("YUYV", frames=[{"luma": 17}]))
    assert "black picture" in problems()["picture"]


@pytest.mark.parametrize(
    "spec",
    [
        showing("MJPG", first_frames=[{"luma": 0}] * 30, frames=[{"luma": 30}]),
        showing("Y16", frames=[{"fill": ["0100"]}]),
    ],
    ids=["dark-start", "depth"],
)
def test_a_dark_start_and_small_measurements_are_no_problem(rig, spec):
    rig.plug(spec)
    assert problems() == {}


def test_privacy_is_named_as_the_cause(rig):
    device = rig.plug(hardware.profile(camera(privacy={"value": 1})))
    assert f"controls {device.id} privacy=off" in problems()["privacy"]
    device.set_controls(privacy=False)
    assert problems() == {}


def test_a_camera_that_is_gone_is_a_problem_only_while_streams_wait(rig):
    rig.plug(hardware.webcam(2, "B2"), place="b")
    with rig.plug(hardware.webcam()).capture(reconnect=True) as stream:
        rig.unplug()
        state_becomes(stream, "waiting")
        assert "is not plugged in, and these wait for it" in problems()["unplugged"]
    assert problems() == {}


@pytest.mark.skipif(os.geteuid() != 0, reason="it changes its user")
@pytest.mark.parametrize("bus", ["dbus-daemon"], indirect=True)
def test_a_dynamic_user_is_told_why_the_bus_refuses_it(system_rig):
    program = "import os, v4l2d.client; os.setuid(61234); v4l2d.client.devices()"
    assert re.search("NotAuthorized.*DynamicUser=.*useradd", run(sys.executable, "-c", program, check=False).stderr)


def test_a_service_with_a_supplementary_group_is_told_why_that_is_not_enough(polkit, system_rig):
    system_rig.plug(hardware.webcam())
    system_rig.tell("act_as", 4242, [grp.getgrnam("video").gr_gid])
    assert re.search("SupplementaryGroups=video.*usermod -aG video", problems()["permission"])
