"""`block DEVICE`, `deny`, `allow` and `rules`."""

import pytest

import v4l2d
from tests.rig.hardware import DEMO, webcam
from tests.support.commands import ctl, ctl_json
from tests.support.watcher import watcher


@pytest.fixture
def camera(rig):
    return rig.plug(webcam())


def test_a_blocked_camera_shows_as_such_until_its_own_switch_is_lifted(rig, camera):
    other = rig.plug(DEMO, place="b")
    assert ctl_json("block", camera.name) == {"id": camera.id, "blocked": True}
    assert {each["id"]: each["blocked"] for each in ctl_json("list")} == {camera.id: True, other.id: False}
    assert ctl("snapshot", camera.id, "-o", "a.jpg", check=False).returncode == 5
    for command in (["list"], ["who"], ["unblock"], ["doctor", camera.id]):
        result = ctl(*command, check=False)
        assert f"v4l2dctl unblock {camera.id}" in result.stdout + result.stderr
    ctl("block")
    assert "still blocked" in ctl("unblock", camera.id).stdout and not v4l2d.device(camera.id).blocked


def test_rules_are_made_listed_and_removed(rig, camera):
    with watcher("zoom") as (zoom, _):
        assert ctl("__complete", "v4l2dctl deny z").stdout == "zoom\n"
        assert "Stopped: zoom." in ctl("deny", "zoom", camera.name).stdout and zoom.wait() == 5
    assert f"zoom may not use {camera.name}" in ctl("allow", "zoom").stderr
    rig.unplug()
    assert ctl_json("deny", "*", camera.name) == {"program": "*", "device": camera.id, "rule": "deny", "uid": None}
    assert ctl("rules").stdout.splitlines()[2].split() == ["allow", "zoom", "every", "camera", "everyone"]
    ctl("rules", "--remove", "Zoom", camera.id)
    assert [(each["program"], each["rule"]) for each in ctl_json("rules")] == [("*", "deny"), ("zoom", "allow")]


def test_settings_shows_the_rules_and_replace_says_that_they_stay(rig, camera):
    other = rig.plug(DEMO, place="b")
    camera.set_alias("door")
    v4l2d.set_rule("zoom", "door", "deny")
    v4l2d.set_rule("obs", "", "allow")
    assert ctl("settings").stdout.endswith("Rules:  deny zoom\nRules for every camera: allow obs\n")
    assert "have not moved: deny zoom" in ctl("replace", "door", other.id).stderr


def test_mistakes_are_refused_with_the_choices_and_change_nothing(camera):
    for words, code, message in (
        (["block", "attic"], 3, camera.id),
        (["block", ""], 3, camera.id),
        (["deny", "zoom", "attic"], 3, camera.id),
        (["allow", "zoom", ""], 2, "empty"),
        (["deny"], 2, "Name a program"),
        (["rules", "zoom"], 2, "--remove"),
        (["rules", "--remove", "zoom"], 2, "no rule"),
    ):
        result = ctl(*words, check=False)
        assert result.returncode == code and message in result.stderr, words
    assert not v4l2d.is_blocked() and v4l2d.list_rules() == []
