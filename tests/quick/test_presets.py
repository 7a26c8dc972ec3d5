import errno
import json

import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import profile, webcam
from tests.support.commands import ctl, ctl_json
from tests.support.controls import SOFTWARE_DEFAULTS, own_controls
from tests.support.waiting import until
from v4l2d.cli.completion import complete


def stored(device):
    return json.loads(v4l2d.export_settings())["devices"][device.id]["nodes"]["capture0"]["presets"]


def test_a_preset_brings_values_back_and_they_are_remembered(rig):
    device = rig.plug(webcam())
    device.set_controls(brightness=9, white_balance_automatic=False, white_balance_temperature=3000)
    device.save_preset(" Straße ")
    device.reset_controls()
    device.save_preset("昼")
    assert device.presets == ["Straße", "昼"] == v4l2d.device().capture_node.presets
    device.apply_preset("STRASSE")
    rig.restart()
    device = rig.plug(webcam())
    wanted = {"brightness": 9, "white_balance_automatic": False, "white_balance_temperature": 3000}
    assert device.get_controls(*wanted) == wanted
    device.apply_preset("昼")
    assert device.get_controls("brightness", "white_balance_automatic") == {
        "brightness": 0,
        "white_balance_automatic": True,
    }
    device.delete_preset("strasse")
    assert device.presets == ["昼"]
    with pytest.raises(v4l2d.InvalidArgument, match=r'no preset "Straße".*昼'):
        device.apply_preset("Straße")


def test_a_position_holds_the_motors_targets_and_leaves_other_controls_alone(rig):
    device = rig.plug(profile("travelling-gimbal"))
    device.set_controls(pan_absolute=360000, tilt_absolute=-36000)
    ctl("preset", "save", "door", "--only", "pan_absolute, tilt_absolute")
    assert stored(device) == {"door": {"pan_absolute": 360000, "tilt_absolute": -36000}}
    device.set_controls(pan_absolute=0, tilt_absolute=0, zoom_absolute=200)
    device.apply_preset("door")
    remembered = {control.name: control.remembered for control in own_controls(device)}
    assert remembered == {"pan_absolute": 360000, "tilt_absolute": -36000, "zoom_absolute": 200}


def test_a_preset_holds_no_action(rig):
    device = rig.plug(profile("relative-moves"))
    device.set_controls(pan_relative=64, focus_relative=1)
    device.save_preset("all")
    with pytest.raises(v4l2d.InvalidArgument, match=r"pan_relative .* is an action"):
        device.save_preset("move", "brightness", "pan_relative")
    assert stored(device) == {"all": {"brightness": 50, **SOFTWARE_DEFAULTS}}


@pytest.mark.parametrize("name", ["faulty-controls", "manual-focus", "moving-defaults"])
def test_a_camera_with_faults_takes_its_own_preset(rig, name):
    device = rig.plug(profile(name))
    device.save_preset("as it is")
    device.apply_preset("as it is")
    remembered = {control.name: control.remembered for control in device.controls() if control.remembered is not None}
    assert remembered and remembered.items() <= stored(device)["as it is"].items()


def test_a_reading_far_out_of_range_is_not_saved_as_a_position(rig):
    device = rig.plug(profile("gimbal-out-of-range"))
    with pytest.raises(v4l2d.NotSupported, match="no usable value for pan_absolute"):
        device.save_preset("home")
    device.set_controls(pan_absolute=3600, tilt_absolute=0)
    device.save_preset("home")
    assert stored(device) == {"home": {"pan_absolute": 3600, "tilt_absolute": 0, **SOFTWARE_DEFAULTS}}


def test_a_preset_that_no_longer_fits_changes_nothing(rig):
    device = rig.plug(webcam())
    device.set_controls(brightness=60, contrast=7)
    device.save_preset("bright")
    device.reset_controls()
    rig.apply(actions.change_control_entry, "BRIGHTNESS", {"maximum": 10})
    before = device.get_controls()
    with pytest.raises(v4l2d.InvalidArgument, match=r"save it again.*brightness"):
        device.apply_preset("bright")
    assert device.get_controls() == before


def test_a_refused_write_matters_only_if_the_value_differs(rig):
    device = rig.plug(webcam())
    device.save_preset("plain")
    device.set_controls(contrast=7)
    device.save_preset("flat")
    rig.apply(actions.fail, "s_ext_ctrls", errno.EBUSY)
    device.apply_preset("flat")
    with pytest.raises(v4l2d.Busy, match="contrast"):
        device.apply_preset("plain")


def test_names_and_their_number_are_bounded_and_changes_are_signalled(rig, recorder):
    device = rig.plug(webcam())
    for name in ("", "  ", "a\nb", "\x1b[2J", "\u202eabc", "x" * 65):
        with pytest.raises(v4l2d.InvalidArgument, match="preset name"):
            device.save_preset(name)
    device.save_preset("../Café")
    device.save_preset("../CAFE\u0301")
    until(lambda: recorder.changes(device.object_path, "Presets") == [["../Café"], ["../CAFE\u0301"]])
    many = {str(number): {"brightness": 1} for number in range(63)}
    v4l2d.import_settings(json.dumps({"devices": {device.id: {"nodes": {"capture0": {"presets": many}}}}}))
    device.save_preset("7")
    with pytest.raises(v4l2d.LimitExceeded, match="64 presets"):
        device.save_preset("one more")
    assert len(v4l2d.device().presets) == 64


def test_the_command_says_what_it_did_and_what_is_wrong(rig):
    device = rig.plug(webcam())
    assert "has no presets" in ctl("preset").stdout
    assert ctl("preset", "save", "apply").stdout == 'Saved the preset "apply" of HD Webcam.\n'
    assert ctl("preset", device.id, "save", "Apply").stdout.startswith("Replaced")
    assert ctl("preset", "apply", "APPLY").stdout == 'Applied the preset "Apply" of HD Webcam.\n'
    assert ctl_json("preset", device.id, "list") == ["Apply"]
    for words, code, mentions in (
        ("aply x", 2, 'Did you mean "apply"'),
        ("save", 2, "Name the preset"),
        ("save late evening", 2, "in quotes"),
        ("delete aply", 2, 'Did you mean "Apply"'),
        ("apply apply --only brightness", 2, "goes with save"),
        ("desk delete apply", 3, "desk"),
    ):
        result = ctl("preset", *words.split(), check=False)
        assert result.returncode == code and mentions in result.stderr, words
    assert complete("v4l2dctl preset delete ") == ["Apply"] and complete(f"v4l2dctl preset {device.id} s") == ["save"]
    assert complete("v4l2dctl preset save x --only contrast,br") == ["contrast,brightness"]
    assert ctl_json("preset", "delete", "apply")["presets"] == []
