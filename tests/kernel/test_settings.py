import re

import numpy
import pytest

import v4l2d
from tests.support.frames import assert_bars, take
from tests.support.waiting import until
from v4l2d.common import names

from .machine import HDMI, SMALL, TV, v4l2_ctl


def test_pal_to_ntsc_moves_the_crop_limits_in_one_signal(vivid, recorder):
    vivid.set_input(TV)
    assert (v4l2d.device().crop.bounds, v4l2d.device().crop.pixel_aspect) == ((0, 0, 720, 576), (54, 59))
    recorder.clear()
    vivid.set_standard("NTSC")
    [changed] = [
        values for name, values, _ in recorder.heard("PropertiesChanged", vivid.object_path) if name == names.CROP
    ]
    assert (changed["Bounds"], changed["PixelAspect"]) == ([0, 0, 720, 480], [11, 10])


def test_inputs_standards_timings_frequencies_and_crops_read_back_in_v4l2_ctl(vivid):
    for entry in vivid.inputs:
        vivid.set_input(entry["index"])
        assert f"{entry['index']} ({entry['name']}" in v4l2_ctl(vivid, "--get-input")
    vivid.set_timings("1920x1080p50")
    assert re.search(
        r"Active width: 1920\s+Active height: 1080.*\(50.00 frames", v4l2_ctl(vivid, "--get-dv-timings"), re.S
    )
    vivid.set_input(TV)
    listed = re.findall(r"ID\s*: 0x(\w+)\s+Name\s*: (.+)", v4l2_ctl(vivid, "--list-standards"))
    assert [name for _, name in listed] == v4l2d.device().standards
    for bits, name in listed:
        vivid.set_standard(name)
        assert (
            int(v4l2_ctl(vivid, "--get-standard").split()[3], 16) == int(bits, 16) and v4l2d.device().standard == name
        )
    vivid.set_audio_input(1)
    assert "1 (Line-In)" in v4l2_ctl(vivid, "--get-audio-input")
    radio = next(node for node in vivid.nodes if names.TUNER in node.interfaces and node.kind == "radio")
    for tuner, hertz in ((vivid, 217_250_000), (radio, 98_500_000)):
        assert tuner.set_frequency(hertz) == hertz and f"({hertz / 1e6:f} MHz)" in v4l2_ctl(tuner, "--get-freq")
    assert vivid.set_crop(10, 20, 300, 200) == (10, 20, 300, 200)
    assert "Left 10, Top 20, Width 300, Height 200" in v4l2_ctl(vivid, "--get-crop")


def test_a_standard_is_detected(vivid):
    vivid.set_input(2)
    vivid.set_controls(standard_signal_mode="Selected Standard", standard="NTSC-M")
    vivid.set_standard("auto")
    assert v4l2d.device().standard == "NTSC-M"


def test_controls_have_v4l2_ctls_names_and_read_back_in_it(vivid):
    names_there = re.findall(r"^\s*(\w+) 0x\w+ \(", v4l2_ctl(vivid, "--list-ctrls"), re.MULTILINE)
    assert len(names_there) > 60 and set(names_there) <= {control.name for control in vivid.controls()}
    wanted = {"brightness": 200, "integer_64_bits": -(1 << 50), "boolean": False, "menu": 4, "integer_menu": 7}
    wanted |= {"bitmask": 0x80000000, "string": "abcd"}
    with vivid.capture(**SMALL):
        assert vivid.set_controls(wanted, button=1) == wanted | {"button": 1}
    shown = dict(re.findall(r"(\w+): '?([-\w]+)", v4l2_ctl(vivid, "--get-ctrl", ",".join(wanted))))
    assert shown.pop("string") == wanted.pop("string")
    assert {name: int(text, 0) % 2**32 if name == "bitmask" else int(text) for name, text in shown.items()} == wanted
    with pytest.raises(v4l2d.InvalidArgument):
        vivid.set_controls(brightness=1, menu=2)
    vivid.reset_controls()
    assert vivid.get_controls("brightness", "menu") == {"brightness": 128, "menu": 3}


def test_a_webcams_automatic_mode_goes_first_and_others_changes_are_signalled(hardware, recorder):
    device = hardware.plug()
    wanted = {"white_balance_temperature": 3000, "white_balance_automatic": False}
    with device.capture(**SMALL) as stream:
        take(stream, 3)
        assert device.set_controls(wanted) == wanted
        v4l2_ctl(device, "--set-ctrl", "contrast=9")
        until(lambda: [{"contrast": 9}] in recorder.heard("ControlsChanged", device.object_path))


def test_another_programs_crop_never_leaks_in_and_the_users_holds(vivid):
    vivid.set_input(TV)
    vivid.set_controls(osd_text_mode="None")
    v4l2_ctl(vivid, "--set-crop", "left=0,top=0,width=200,height=200")
    with vivid.capture(format="rgb24") as stream:
        image = numpy.asarray(stream.read(30))
        assert image.shape == (576, 720, 3)
        assert_bars(image)
        with pytest.raises(v4l2d.Busy):
            vivid.set_input(HDMI)
    vivid.set_crop(100, 100, 64, 200)
    v4l2_ctl(vivid, "--set-crop", "left=0,top=0,width=720,height=576")
    with vivid.capture(format="rgb24") as stream:
        image = numpy.asarray(stream.read(30))
        assert image.shape == (200, 64, 3) and numpy.abs(image.astype(int) - (191, 191, 0)).max() < 8
