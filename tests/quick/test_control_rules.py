"""Temporary values, the privacy switch, motors that were left running, and names as people type them."""

import json

import pytest

import v4l2d
from tests.contract.quirky_controls import AT_REST, LEVEL, SPEEDS, camera, capture_once, remembered
from tests.rig import actions, hardware
from tests.support.commands import ctl, ctl_json
from tests.support.controls import own_values
from v4l2d.daemon.controls.values import parsed_value
from v4l2d.kernel.constants import ControlType
from v4l2d.kernel.controls import ControlInfo


def webcam(**controls):
    return hardware.profile(camera(**controls))


def test_a_temporary_value_outlasts_a_start_but_not_a_replug(rig):
    spec = webcam(brightness=LEVEL, contrast=LEVEL | {"resets": True})
    device = rig.plug(spec)
    device.set_controls(brightness=10)
    stored = (rig.directory / "state/state.json").read_bytes()
    assert device.set_controls(brightness=20, remember=False) == {"brightness": 20}
    assert ctl("controls", "--temporary", "contrast+=5").stdout == "contrast=55\n"
    capture_once(device)
    assert own_values(device) == {"brightness": 20, "contrast": 55}
    assert "set contrast [55]" in rig.apply(actions.camera_log)[-2:]
    assert ctl("controls").stdout.count("temporary") == 2
    assert (rig.directory / "state/state.json").read_bytes() == stored
    rig.unplug()
    assert own_values(rig.plug(spec)) == {"brightness": 10, "contrast": 50}


def test_a_later_write_or_reset_ends_a_temporary_value(rig):
    device = rig.plug(webcam(brightness=LEVEL))
    device.set_controls(brightness=10)
    device.save_preset("dim")
    for words, value in (("controls brightness=30", 30), ("preset apply dim", 10), ("controls --reset", 50)):
        device.set_temporary(brightness=20)
        ctl(*words.split())
        capture_once(device)
        assert own_values(device) == {"brightness": value}
    assert "goes with NAME=VALUE" in ctl("controls", "--temporary", "--reset", check=False).stderr


def test_only_a_write_that_names_privacy_turns_it_off(rig, tmp_path):
    device = rig.plug(webcam(brightness=LEVEL, privacy={}))
    device.set_controls(privacy=False)
    device.save_preset("new")
    old = {"presets": {"old": {"privacy": False, "brightness": 7}}}
    (tmp_path / "old.json").write_text(json.dumps({"devices": {device.id: {"nodes": {"capture0": old}}}}))
    ctl("import", "old.json")
    assert ctl_json("info")["privacy"] is False
    rig.apply(actions.write_as_another_program, {"privacy": 1})
    capture_once(device)
    for words in ("preset apply new", "preset apply old", "controls --reset"):
        ctl(*words.split())
    assert device.get_controls("privacy") == {"privacy": True}
    assert "on, so the camera shows no picture" in ctl("info").stdout
    with pytest.raises(v4l2d.InvalidArgument, match="never changes privacy"):
        device.save_preset("shut", "privacy")
    assert device.set_controls(privacy=False) == {"privacy": False}


def test_privacy_that_was_turned_on_stays_on_after_a_reset_and_a_replug(rig):
    spec = webcam(brightness=LEVEL, privacy={})
    device = rig.plug(spec)
    device.set_controls(privacy=True, brightness=1)
    device.reset_controls()
    assert remembered(device) == {"privacy": True}
    rig.unplug()
    assert rig.plug(spec).get_controls("privacy") == {"privacy": True}


def test_a_daemon_stops_the_motors_that_it_finds_running(rig):
    zoom = {"min": 0, "max": [0, 0, 100], "value": [1, 0, 5], "live": True}
    rig.restart(a=webcam(pan_tilt_speed=SPEEDS | {"value": [1, 20, 0, 0]}, zoom_continuous=zoom))
    assert set(own_values(v4l2d.device()).values()) == {0}
    assert AT_REST in rig.apply(actions.camera_log)


@pytest.mark.parametrize(
    ("labels", "given", "index"),
    [
        ({1: "Manual Mode", 3: "Aperture Priority Mode"}, "manual", 1),
        ({1: "Manual Mode", 3: "Aperture Priority Mode"}, "Aperture-priority", 3),
        ({1: "Manual Mode", 3: "Aperture Priority Mode"}, "mode", None),
        ({0: "Auto Slow", 1: "Auto Fast"}, "auto", None),
        ({0: "Auto Slow", 1: "Auto"}, "auto", 1),
        ({0: "Disabled", 1: "50 Hz", 2: "60 Hz"}, "50", 1),
        ({0: "Disabled", 1: "50 Hz", 2: "60 Hz"}, 60, 2),
        ({0: "Disabled", 1: "50 Hz", 2: "60 Hz"}, "5", None),
        ({0: "Disabled", 1: "50 Hz", 2: "60 Hz"}, "-50", None),
        ({0: "1 dB", 1: "2 dB"}, "1", 1),
        ({0: "1 dB", 2: "3 dB"}, 1, None),
        ({0: "59.94 Hz"}, 59, None),
    ],
)
def test_a_menu_item_is_taken_if_only_one_fits(labels, given, index):
    control = ControlInfo(1, "menu", "Menu", ControlType.MENU, 0, max(labels), 1, 0, 0, menu=tuple(labels.items()))
    assert parsed_value(control, given) == index


def test_menu_items_ids_and_aliases_as_people_type_them(rig):
    device = rig.plug(webcam(auto_exposure={"step": 9, "default": 8}, power_line_frequency={"max": 2}))
    taken = ctl("controls", device.id.upper(), "auto_exposure=manual", "power_line_frequency=50").stdout
    assert taken == "auto_exposure=Manual Mode\npower_line_frequency=50 Hz\n"
    assert 'Did you mean "Manual Mode"?' in ctl("controls", "auto_exposure=manaul", check=False).stderr
    device.set_alias("Porch")
    assert 'Did you mean "Porch"?' in ctl("info", "proch", check=False).stderr
    rig.unplug()
    assert "is not plugged in" in ctl("info", device.id.upper(), check=False).stderr
    assert 'Did you mean "Porch"?' in ctl("forget", "proch", check=False).stderr
    ctl("forget", device.id.upper())
    assert v4l2d.known_devices() == []


def test_ids_that_differ_only_in_case_stay_apart(rig):
    lower = rig.plug(hardware.webcam(1, "ab1"))
    upper = rig.plug(hardware.webcam(2, "AB1"), place="b")
    assert [v4l2d.device(each.id).serial for each in (lower, upper)] == ["ab1", "AB1"]
    with pytest.raises(v4l2d.Ambiguous):
        v4l2d.device(lower.id.upper())
