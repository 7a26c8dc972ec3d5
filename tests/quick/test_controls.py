import errno

import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import webcam
from tests.support.commands import ctl, ctl_json
from tests.support.frames import take
from tests.support.waiting import until


def test_every_type_is_listed_and_set(demo):
    types = {"integer", "integer64", "boolean", "menu", "integer-menu", "bitmask", "button", "string", "u8"}
    assert {control.type for control in demo.controls()} == types
    wanted = {"brightness": "-5", "box_head_start": 1 << 39, "horizontal_flip": "on", "power_line_frequency": "60hz"}
    wanted |= {"box_speed": "40", "visible_bars": "0x0f", "note": "café"}
    taken = demo.set_controls(wanted, rewind_box=1)
    expected = dict(zip(wanted, (-5, 1 << 39, True, 2, 3, 15, "café"), strict=True))
    assert taken == expected | {"rewind_box": 1} and demo.get_controls(*wanted) == expected


def test_a_bad_value_names_the_choices_and_changes_nothing(demo):
    for bad, mentions in (
        ({"contrast": 101}, "0 to 100"),
        ({"contrast": 1.5}, "whole number"),
        ({"contrats": 1}, 'Did you mean "contrast"'),
        ({"power_line_frequency": "55 Hz"}, '1 \\("50 Hz"\\)'),
        ({"visible_bars": 256}, "0xff"),
        ({"note": "x" * 32}, "0 to 31 bytes"),
        ({"white_balance_temperature": 3000}, "automatic mode"),
    ):
        with pytest.raises(v4l2d.InvalidArgument, match=mentions):
            demo.set_controls(bad | {"brightness": 9, "horizontal_flip": True})
    assert demo.get_controls("brightness", "horizontal_flip") == {"brightness": 0, "horizontal_flip": False}


def test_automatic_modes_are_set_first_and_reset_puts_all_back(demo):
    defaults = demo.get_controls()
    assert demo.set_controls(white_balance_temperature=3000, white_balance_automatic=False)
    demo.reset_controls()
    assert demo.get_controls() == defaults


def test_a_control_that_the_driver_holds_is_busy(rig):
    device = rig.plug(webcam(), (actions.fail, "s_ext_ctrls", errno.EBUSY))
    with pytest.raises(v4l2d.Busy, match="brightness"):
        device.set_controls(brightness=1)


def test_changes_are_signalled_during_a_stream_whoever_makes_them(rig, recorder):
    device = rig.plug(webcam())
    with device.capture() as stream:
        take(stream, 3)
        device.set_controls(brightness=3, contrast=4)
        rig.apply(actions.set_control, "MAINS", 2)
        expected = [[{"brightness": 3, "contrast": 4}], [{"power_line_frequency": 2}]]
        until(lambda: recorder.heard("ControlsChanged", device.object_path) == expected)


def test_a_menu_item_with_a_stray_byte_is_valid_text(rig):
    changes = {"menu": (b"Off \xf0!", "Auto®".encode(), b"\x1b[2J")}
    device = rig.plug(webcam(), (actions.change_control_entry, "MAINS", changes))
    [menu] = [control.menu for control in device.controls() if control.name == "power_line_frequency"]
    assert menu == {0: "Off \ufffd!", 1: "Auto®", 2: "\ufffd[2J"}
    assert device.set_controls(power_line_frequency="Auto®") == {"power_line_frequency": 1}


def test_plus_and_minus_change_a_control_by_that_much_up_to_its_limit(demo):
    ctl("controls", "brightness=10")
    assert ctl("controls", "brightness+=5").stdout == "brightness=15\n"
    changed = ctl_json("controls", "brightness-=20,contrast+=999", "horizontal_flip=on")
    assert changed == {"brightness": -5, "contrast": 100, "horizontal_flip": True} == demo.get_controls(*changed)
    for wrong, mentions in (("contrast-=much", "no whole number"), ("horizontal_flip+=1", "no number to add to")):
        result = ctl("controls", "brightness+=1", wrong, check=False)
        assert result.returncode == 2 and mentions in result.stderr
    assert demo.get_controls("brightness") == {"brightness": -5}


def test_a_forgotten_control_keeps_its_value_and_is_not_restored(rig):
    device = rig.plug(webcam())
    device.set_controls(brightness=9, contrast=8)
    assert ctl("controls").stdout.splitlines()[1].split()[:4] == ["brightness", "9", "9", "0"]
    for wrong, mentions in ((["contrast", "brigthness"], 'Did you mean "brightness"'), ([], "takes the names")):
        result = ctl("controls", "--forget", *wrong, check=False)
        assert result.returncode == 2 and mentions in result.stderr
    ctl("controls", "--forget", "Brightness", "note", "rewind_box")
    assert [(each.value, each.remembered) for each in device.controls()[:2]] == [(9, None), (8, 8)]
    rig.unplug()
    assert rig.plug(webcam()).get_controls("brightness", "contrast") == {"brightness": 0, "contrast": 8}
