import pytest

import v4l2d
from tests.rig.hardware import webcam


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
