"""`share` and `doctor` name the installed programs that a mode leaves out, and `who` those behind PipeWire."""

import os

import pytest

from tests.rig.hardware import webcam
from tests.support.commands import BIN, ctl, ctl_json, run
from tests.support.pipewire import consuming, private_pipewire, running_bridge
from tests.support.waiting import until


@pytest.fixture
def having(rig, sandbox, tmp_path):
    """Runs v4l2dctl with only these commands on its path, and pygame. Returns all that it prints."""
    sandbox.plug(rig, webcam())
    sandbox.start_bridge()
    (tmp_path / "site-packages/pygame").mkdir(parents=True)
    (commands := tmp_path / "commands").mkdir()

    def v4l2dctl(installed, *words):
        for name in installed.split():
            (commands / name).touch(0o755)
        environment = ("env", f"PATH={commands}", f"PYTHONPATH={tmp_path / 'site-packages'}")
        result = run(*sandbox.enter, *environment, BIN / "v4l2dctl", *words)
        return (result.stdout + result.stderr).splitlines()

    return v4l2dctl


def about(program, lines):
    return " ".join(line for line in lines if program in line)


def test_share_names_only_installed_programs_that_the_mode_leaves_out(having):
    lines = having("v4l2-ctl", "share")
    assert "share --loopback" in about("pygame", lines)
    assert not (about("OBS", lines) or about("Cheese", lines) or about("v4l2-ctl", lines))

    lines = having("obs cheese", "share", "--exclusive")
    assert "share --in-place" in about("OBS", lines) and "share --loopback" in about("Cheese", lines)
    assert "`sudo v4l2-ctl -d /dev/video0`" in about("v4l2-ctl", lines)


def test_doctor_notes_them_and_the_real_node_of_a_camera_that_is_shared_in_place(having):
    assert not about("pygame", having("obs v4l2-ctl", "doctor"))
    ctl("share", "--in-place")
    notes = [line for line in having("", "doctor") if line.startswith("note")]
    assert "`sudo v4l2-ctl -d /dev/v4l2d-real/video0`" in about("v4l2-ctl", notes)
    assert about("pygame", notes) and not about("OBS", notes)


def test_who_names_the_pipewire_bridge_and_its_consumers(demo, monkeypatch):
    with private_pipewire() as pipewire:
        for name, value in pipewire.environment.items():
            monkeypatch.setenv(name, value)
        pipewire.start()
        demo.set_sharing("on")
        with running_bridge(), consuming(until(lambda: next(iter(pipewire.cameras()), None))):
            [user] = until(lambda: ctl_json("who", env=os.environ))
            assert (user["process"], user["consumers"]) == ("v4l2d-pipewire", ["gst-launch-1.0"])
            assert "for PipeWire (gst-launch-1.0)" in ctl("who", env=os.environ).stdout
