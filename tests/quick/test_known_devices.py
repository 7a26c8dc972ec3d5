"""Cameras that are remembered but not plugged in: listing them, naming them by mistake, and replacing them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import v4l2d
from tests.rig import actions
from tests.rig.hardware import plain, webcam
from tests.support.commands import ctl, ctl_json
from v4l2d.cli.completion import complete
from v4l2d.common.ids import looks_like_id, may_be_id
from v4l2d.daemon.devices.identity import Fingerprint


@pytest.fixture
def old(rig):
    """It has an alias, a control and a preset, is the default, and is gone."""
    device = rig.plug(webcam(1, "OLD", "Old Webcam"))
    device.set_alias("desk")
    device.set_controls(brightness=60, contrast=7)
    device.save_preset("day", "contrast")
    v4l2d.set_default("desk")
    rig.unplug()
    return device


def test_an_absent_camera_is_listed_with_its_name_and_values_until_it_is_forgotten(rig, old):
    rig.restart(a=webcam(2, "NEW"))
    rows = ctl("list", "--all").stdout.splitlines()
    assert len(rows) == 3 and rows[2].split() == ["Old", "Webcam", "desk", old.id, "not", "plugged", "in"]
    listed = [(each["name"], each["alias"], each["present"]) for each in ctl_json("list", "--all")]
    assert listed == [("HD Webcam", "", True), ("Old Webcam", "desk", False)] and len(ctl_json("list")) == 1
    shown = " ".join(ctl("settings", "DESK").stdout.split())
    assert "not plugged in" in shown and 'Controls: brightness=60, contrast=7 Preset "day": contrast=7' in shown
    assert complete("v4l2dctl forget d") == ["desk"] and complete("v4l2dctl info d") == []
    v4l2d.forget("old webcam")
    assert [(each.present, each.remembered) for each in v4l2d.known_devices()] == [(True, False)]
    assert "Old Webcam" not in (rig.directory / "state/state.json").read_text()


@pytest.mark.parametrize(
    "lines",
    [
        ["alias usb_046d_0825_OLD", "alias Desk", "alias old\twebcam", "input desk", "standard desk", "timings desk"],
        ["alias usb_1234_abcd_NEVER", "alias vivid_at_platform_vivid_000", "alias USB_046D_0825_OLD", "crop desk"],
        ["controls desk brightness=1", "controls never brightness=1", "controls never --reset", "controls desk"],
        ["controls desk --forget brightness", "move desk left", "tune desk 98.5", "tune never 98.5", "preset desk"],
    ],
)
def test_a_slip_never_changes_the_default_camera(rig, old, lines):
    rig.plug(webcam(2, "NEW")).set_controls(brightness=3)
    before = v4l2d.export_settings()
    for line in lines:
        result = ctl(*(word.replace("\t", " ") for word in line.split(" ")), check=False)
        assert result.returncode == 3 and ("is not plugged in" in result.stderr or "No device is" in result.stderr), (
            line
        )
    assert v4l2d.export_settings() == before


def test_the_alias_of_an_absent_camera_is_not_the_serial_of_another(rig, old):
    rig.plug(webcam(2, "desk"))
    with pytest.raises(v4l2d.NotFound, match=f"{old.id}.* is not plugged in"):
        v4l2d.device("desk")


def test_setting_an_alias_says_which_camera_and_what_it_was(rig, old):
    device = rig.plug(plain())
    assert (
        ctl("alias", "look_at_me").stdout == f'board ({device.id}) now has the alias "look_at_me". It had no alias.\n'
    )
    assert ctl_json("alias", "shelf")["previous"] == "look_at_me"
    for words, mentions in (([device.id, "usb_1234_abcd_X"], "is a device id"), ([device.id, "desk"], "replace")):
        result = ctl("alias", *words, check=False)
        assert result.returncode == 2 and mentions in result.stderr
    assert ctl("alias", "board_0002", check=False).returncode == 3
    assert ctl("alias", "--remove").stdout.endswith('now has no alias. It had the alias "shelf".\n')


def test_a_replacement_gets_the_alias_the_settings_and_the_default(rig, old):
    rig.plug(webcam(1, "A"), place="b")
    new = rig.plug(webcam(2, "NEW"), (actions.change_control_entry, "BRIGHTNESS", {"maximum": 10}))
    new.set_controls(horizontal_flip=True, contrast=1)
    result = ctl("replace", "desk", "NEW")
    assert f'({new.id}) now has the alias "desk" and the settings of Old Webcam' in result.stdout
    assert "not restored: brightness" in result.stderr
    new = v4l2d.device("desk")
    assert (new.serial, new.is_default, new.presets) == ("NEW", True, ["day"])
    assert new.get_controls("contrast", "horizontal_flip") == {"contrast": 7, "horizontal_flip": True}
    assert (rig.directory / "run/by-alias/desk").readlink().name in new.capture_node.path
    assert all(each.present for each in v4l2d.known_devices())


def test_a_replacement_that_would_lose_something_changes_nothing(rig, old):
    new, bare = rig.plug(webcam(2, "NEW")), rig.plug(webcam(3, "BARE"), place="b")
    new.set_alias("shelf")
    new.save_preset("DAY")
    before = v4l2d.export_settings()
    for source, target, error, mentions in (
        ("desk", "shelf", v4l2d.InvalidArgument, 'would lose the alias "shelf", the preset "DAY"'),
        ("desk", old.id, v4l2d.InvalidArgument, "Both words"),
        (bare.id, "desk", v4l2d.NotFound, "old camera first"),
        ("desk", "usb_046d_0825_TYPO", v4l2d.NotFound, new.id),
        ("", "shelf", v4l2d.NotFound, old.id),
    ):
        with pytest.raises(error, match=mentions):
            v4l2d.move_settings(source, target)
    assert v4l2d.export_settings() == before


def test_list_shows_the_kill_switch_while_it_is_on(rig):
    v4l2d.set_blocked(True)
    assert "kill switch is on" in ctl("list").stdout
    rig.plug(webcam())
    assert ctl_json("list")[0]["blocked"]
    v4l2d.set_blocked(False)
    assert "kill switch" not in ctl("list").stdout


@given(st.text(max_size=60), st.text(max_size=100), st.text(min_size=1, max_size=16))
def test_every_id_is_known_by_its_form(serial, place, driver):
    assert looks_like_id(Fingerprint("usb_046d_0825", serial, place, place).plain_id)
    assert may_be_id(Fingerprint(driver, serial, place, place).plain_id)


@pytest.mark.parametrize("word", ["desk", "usb_camera", "cam_at_door", "white_balance_automatic", "NTSC_M", "1080p60"])
def test_an_ordinary_word_is_no_id(word):
    assert not looks_like_id(word, ["vivid", ""])
