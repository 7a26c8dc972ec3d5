from pathlib import Path

import pytest

import v4l2d
from tests.contract.quirky_controls import QuirkyControls
from tests.rig.hardware import profile_file
from tests.support.commands import run

from .machine import journal, v4l2_ctl


class Bench:
    state_file = Path("/var/lib/v4l2d/state.json")

    def __init__(self, hardware, directory):
        self._hardware, self._directory, self._log = hardware, directory, directory / "camera.log"
        self._cursor = journal("--lines", 1)[0]["__CURSOR"]

    def plug(self, profile):
        self._log.write_text("")
        return self._hardware.plug(0, "--profile", profile_file(profile, self._directory), "--log", self._log)

    def unplug(self):
        self._hardware.unplug(0)

    def camera_log(self):
        return [line.split(maxsplit=2)[2] for line in self._log.read_text().split("\n")[:-1]]

    def journal(self):
        return "\n".join(str(entry["MESSAGE"]) for entry in journal("--after-cursor", self._cursor))

    def write_as_another_program(self, values):
        v4l2_ctl(v4l2d.device(), "--set-ctrl", ",".join(f"{name}={value}" for name, value in values.items()))

    def stop_daemon(self):
        run("systemctl", "stop", "v4l2d")

    def start_daemon(self):
        run("systemctl", "start", "v4l2d")


@pytest.fixture
def bench(hardware, tmp_path):
    return Bench(hardware, tmp_path)


class TestOnUvcvideo(QuirkyControls):
    pass


def test_a_driver_of_the_control_framework_resets_and_has_no_quirk(vivid):
    assert vivid.set_controls(brightness=200, string="abcd", bitmask=0x80000000)["bitmask"] == 0x80000000
    vivid.reset_controls()
    assert vivid.get_controls("brightness") == {"brightness": 128}
    assert [node.quirks for node in v4l2d.device().nodes if node.quirks] == []
