"""The two promises: programs written against a release keep working, and what a release stored opens whole."""

from pathlib import Path

import pytest

import v4l2d
from tests.releases import surface
from tests.releases.installation import RELEASES, Installation
from tests.support.frames import assert_bars, decode

pytestmark = pytest.mark.xdist_group("releases")
TODAY = Installation()


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    return Installation.from_git(request.param, tmp_path_factory.mktemp("release"))


def test_what_a_release_stored_opens_whole(release, bus):
    with release.serving("state"):
        for words in (
            ["alias", "Bücherregal"],
            ["default", "Bücherregal"],
            ["controls", "brightness=-5", "horizontal_flip=on", "power_line_frequency=60 Hz", "note=left"],
            ["input", "TV"],
            ["standard", "NTSC"],
            ["crop", "300x200+10+20"],
        ):
            release.run("v4l2dctl", *words)
        before = [release.ctl_json(command) for command in ("info", "controls")]
        release.run("v4l2dctl", "block")
    stored = Path("state/state.json").read_text()
    with TODAY.serving("state"):
        assert v4l2d.is_blocked() and v4l2d.device("bücherregal").crop.current == (10, 20, 300, 200)
        assert surface.holds([TODAY.ctl_json(command) for command in ("info", "controls")], before)
    assert '"default": "v4l2d_demo_0001"' in stored and not list(Path("state").glob("*damaged*"))


def test_a_program_gets_the_same_from_either_client_and_either_daemon(release, bus):
    with release.serving("old"):
        expected = release.python("program.py")
    for client in (release, TODAY):
        with TODAY.serving(f"new-{client is TODAY}"):
            seen = client.python("program.py")
        assert [key for key in expected if not surface.holds(seen[key], expected[key])] == [], seen


def test_the_released_command_records_from_todays_daemon(release, bus):
    with TODAY.serving("state"):
        release.run("v4l2dctl", "capture", "-n", 3, "-s", "320x240", "-o", "clip.mkv")
        release.run("v4l2dctl", "snapshot", "-o", "picture.png")
        raw = release.run("v4l2dctl", "capture", "-n", 2, "--transport", "pipe", "-s", "320x240", text=False).stdout
    assert_bars(decode(Path("clip.mkv").read_bytes()))
    assert_bars(decode(Path("picture.png").read_bytes()))
    assert len(raw) == 2 * 320 * 240 * 2


def test_no_dbus_member_is_lost_or_changed(release, bus):
    with release.serving("old"):
        released = surface.dbus_members()
    with TODAY.serving("new"):
        assert len(released) > 100 and released - surface.dbus_members() == set()


def test_no_command_or_flag_is_lost(release):
    released = surface.flags(release)
    assert "v4l2dctl capture --reconnect" in released and released - surface.flags(TODAY) == set()


def test_no_json_key_is_lost_or_changes_its_type(release, bus):
    with release.serving("old"):
        released = surface.json_keys(release)
    assert "who[].format.fps is float" in released
    for client in (release, TODAY):
        with TODAY.serving(f"new-{client is TODAY}"):
            assert released - surface.json_keys(client) == set()


def test_no_python_name_or_parameter_is_lost(release, bus):
    with TODAY.serving("state"):
        released, today = (set(each.python("python_names.py")) for each in (release, TODAY))
    assert "Stream.read(latest=False)" in released and released - today == set()
