import gzip
import json
from contextlib import suppress
from pathlib import Path

import pytest

import v4l2d
from tests.rig.hardware import DEMO, webcam
from tests.support.commands import ctl
from tests.support.frames import take
from v4l2d.client.manager import call_manager

SAMPLE = (Path(__file__).parent / "data/settings.json").read_text()
FORMAT_1 = (Path(__file__).parent / "data/state-format-1.json").read_text()
ABSENT = "usb_046d_0825_A1"


def for_node(device_id, **node):
    return json.dumps({"devices": {device_id: {"nodes": {"capture0": node}}}}, indent=1)


def assert_as_in_the_sample():
    device = v4l2d.device("bücherregal")
    assert (device.input, device.standard, device.crop.current) == (1, "NTSC", (10, 20, 300, 200))
    assert list(device.get_controls("brightness", "horizontal_flip", "note").values()) == [-5, True, "a // b, }"]
    assert device.presets == ["夜"] and json.loads(v4l2d.export_settings()) == json.loads(SAMPLE)


def test_a_machine_is_prepared_before_its_camera_comes(rig):
    assert "(v4l2d_demo_0001), which is not plugged in" in ctl("import", "-", input=SAMPLE).stdout
    rig.restart(a=DEMO)
    assert_as_in_the_sample()


def test_an_export_comes_back_whole_and_applies_at_once(demo):
    v4l2d.import_settings(SAMPLE)
    assert_as_in_the_sample()
    ctl("export", "-o", "saved.json")
    assert ctl("export", "Bücherregal").stdout == Path("saved.json").read_text()
    demo.reset_controls()
    demo.set_input(0)
    v4l2d.forget(demo.id)
    ctl("import", "saved.json")
    assert_as_in_the_sample()


def test_a_file_may_be_as_an_editor_left_it(rig):
    edited = "// For the shelf\n" + SAMPLE.replace("2}}", "2,},}, # dark").replace('"input": 1', '/*\n*/ "input": "1"')
    for encoding in ("utf-8-sig", "utf-16"):
        Path("edited.json").write_bytes(edited.replace("\n", "\r\n").encode(encoding))
        ctl("import", "edited.json")
        assert json.loads(v4l2d.export_settings()) == json.loads(SAMPLE)
        v4l2d.forget("Bücherregal")
    Path("edited.json").write_bytes(FORMAT_1.encode("latin-1"))
    for name, code, mentions in (("edited.json", 2, "Line 12: This is not UTF-8"), ("none", 1, "Cannot read")):
        result = ctl("import", name, check=False)
        assert result.returncode == code and mentions in result.stderr


def test_a_mistake_is_named_with_its_place_and_nothing_changes(rig, demo):
    rig.plug(webcam(), place="b").set_alias("desk")
    before = v4l2d.export_settings(), demo.get_controls()
    for right, wrong, mentions in (
        ('"format": 1', '"format": 2', "Line 2, at format: .* Upgrade"),
        ('"devices"', '"device"', 'Line 4, at device: .* Did you mean "devices"'),
        ('"v4l2d_demo_0001": {', '"V4L2D_demo_0001": {', 'Line 5.* Did you mean "v4l2d_demo_0001"'),
        ('"v4l2d_demo_0001": {', '"desk": {', f'no device id. Did you mean "{ABSENT}"'),
        ('"name"', '"controls"', 'belongs under "nodes"'),
        ('"name"', '"alias"', "Line 7.* also in line 6"),
        ('"name": "Demo Camera"', '"sharing": "exclusiv"', 'Line 6.* Did you mean "exclusive"'),
        ('"Bücherregal"', '"DESK"', f"Line 7.* belongs to {ABSENT}"),
        ('"Bücherregal"', '"../x"', "Line 7.* slash"),
        ('"Bücherregal"', "7", "Line 7.* Expected text"),
        ('"Bücherregal"', "“shelf”", "Line 7.* straight double quotes"),
        ('"capture0"', '"capture"', 'Did you mean "capture0"'),
        ('"input": 1', '"input": 9', 'Line 10.* 1 \\("TV'),
        ('"input": 1,', '"input": 1', 'Line 11.* Expected ","'),
        ('"input": 1', '"input": 0', "Line 11.* no standard"),
        ("300, 200]", "300]", "Line 12.* four numbers"),
        ("300, 200]", "300, 0]", "Line 12.* from 1 to"),
        ("-5", "500", r"Line 13, at devices.v4l2d_demo_0001.nodes.capture0.controls.brightness: .*-64 to 64"),
        ("-5", "1.5", "whole number, but found 1.5"),
        ('"note"', '"notte"', 'Did you mean "note"'),
        ('"note"', '"rewind_box"', "is an action"),
        ('"note"', '"Brightness"', "Line 13"),
        ('frequency": 2', 'frequency": "55 Hz"', 'Line 14.*"50 Hz"'),
        ('{"夜"', '{"A": {"contrast": 1}, "a"', 'same name as "A"'),
        ('"夜"', '"\\u001b[2J"', "control character"),
        (SAMPLE[-30:], "", "ends too early"),
        (SAMPLE, " ", "empty"),
        (SAMPLE, "[]", "Expected an object"),
    ):
        with pytest.raises(v4l2d.InvalidArgument, match=f"{mentions}.* Nothing was imported"):
            v4l2d.import_settings(SAMPLE.replace(right, wrong))
    assert (v4l2d.export_settings(), demo.get_controls()) == before


def test_values_for_an_absent_camera_are_checked_as_far_as_can_be(rig):
    for controls, mentions in (
        ({"brigthness": 1}, 'Did you mean "brightness"'),
        ({"brightness": "loud"}, "whole number"),
        ({"brightness": 1 << 63}, "whole number"),
        ({"pan_speed": 1}, "is an action"),
        ({"focus_auto": 0, "focus_automatic_continuous": 1}, "under another name"),
        ({"note": "a\0b"}, "NUL"),
    ):
        with pytest.raises(v4l2d.InvalidArgument, match=mentions):
            v4l2d.import_settings(for_node(ABSENT, controls=controls))
    assert v4l2d.known_devices() == []
    typed = {"Brightness": "5", "horizontal_flip": "on", "power_line_frequency": "60 Hz", "led1_mode": 0}
    v4l2d.import_settings(for_node(ABSENT, controls=typed))
    taken = {each.name: (each.value, each.remembered) for each in rig.plug(webcam()).controls() if each.remembered}
    assert taken == {"brightness": (5, 5), "horizontal_flip": (True, True), "power_line_frequency": (2, 2)}
    v4l2d.import_settings(exported := v4l2d.export_settings())
    assert "led1_mode" in exported == v4l2d.export_settings()


def test_what_a_file_does_not_name_stays_and_aliases_can_swap(rig):
    one, other = rig.plug(webcam(1, "A")), rig.plug(webcam(2, "B"), place="b")
    one.set_alias("left")
    other.set_alias("right")
    one.set_controls(brightness=4)
    one.save_preset("day")
    v4l2d.import_settings(json.dumps({"devices": {one.id: {"alias": "right"}, other.id: {"alias": "left"}}}))
    with one.capture() as stream:
        v4l2d.import_settings(for_node(one.id, input=0, controls={"contrast": 9, "note": "\x9b2J\u202e"}))
        assert len(take(stream, 2)) == 2
    one = v4l2d.device("right")
    assert (one.serial, one.presets) == ("A", ["day"])
    assert one.get_controls("brightness", "contrast") == {"brightness": 4, "contrast": 9}
    assert '"\\u009b2J\\u202e"' in v4l2d.export_settings()


def test_twins_keep_their_ids_on_another_machine_and_never_swap(rig):
    v4l2d.import_settings(FORMAT_1)
    assert rig.plug(webcam(2)).id == f"{ABSENT}_at_0000_00_14_0_2"
    with pytest.raises(v4l2d.InvalidArgument, match='Remove "twins"'):
        v4l2d.import_settings(json.dumps({"twins": {ABSENT: {"usb-0000:00:14.0-2": ABSENT}}}))
    v4l2d.device().set_alias("second")
    assert json.loads(v4l2d.export_settings("second"))["twins"] == json.loads(FORMAT_1)["twins"]


def test_a_large_file_is_taken_and_what_can_be_stored_is_bounded(rig):
    presets = {str(number): {f"knob_{knob}": knob for knob in range(50)} for number in range(64)}
    v4l2d.import_settings(for_node(ABSENT, presets=presets))
    before = v4l2d.export_settings()
    assert len(before) > 64 << 10
    v4l2d.import_settings(before)
    for devices, mentions in (
        ({f"board_{number}": {"nodes": {"capture0": {"presets": presets}}} for number in range(48)}, "4 MiB"),
        ({f"board_{number}": {"alias": str(number)} for number in range(1024)}, "1024 devices"),
    ):
        with pytest.raises(v4l2d.LimitExceeded, match=mentions):
            v4l2d.import_settings(json.dumps({"devices": devices}))
    for data, error in ((gzip.compress(b" " * (6 << 20)), v4l2d.LimitExceeded), (b"{}", v4l2d.InvalidArgument)):
        with pytest.raises(error):
            call_manager("ImportCompressedSettings", "ay", data)
    assert v4l2d.export_settings() == before


def test_each_method_needs_its_action_and_sharing_needs_an_administrator(polkit, system_rig):
    device = system_rig.plug(webcam())
    shared = json.dumps({"devices": {"usb_1234_abcd_X": {"alias": "hall", "sharing": "exclusive"}}})
    operations = {
        "list": v4l2d.known_devices,
        "export": v4l2d.export_settings,
        "export one": lambda: v4l2d.export_settings(device.id),
        "save": lambda: device.save_preset("a"),
        "save some": lambda: device.save_preset("b", "brightness"),
        "apply": lambda: device.apply_preset("a"),
        "delete": lambda: device.delete_preset("a"),
        "import": lambda: v4l2d.import_settings(for_node("board_1", input=0)),
        "import much": lambda: v4l2d.import_settings("{}" + " " * 40_000),
        "move": lambda: v4l2d.move_settings("board_1", device.id),
        "share": lambda: v4l2d.import_settings(shared),
        "twins": lambda: v4l2d.import_settings('{"twins": {"board_1": {"port": "board_1"}}}'),
    }

    def allowed(*actions):
        polkit("SetAllowed", "as", [f"org.v4l2d.{action}" for action in actions])
        done = set()
        for name, operation in operations.items():
            with suppress(v4l2d.NotAuthorized):
                operation()
                done.add(name)
        return done

    system_rig.tell("act_as", 4242)
    reading = {"export", "export one"}
    assert allowed() == {"list"} and allowed("capture") == {"list"} | reading
    assert allowed("configure") == operations.keys() - reading - {"share", "twins"}
    assert [each.alias for each in v4l2d.known_devices()] == [""]
    assert allowed("configure", "administer") == operations.keys() - reading == allowed("configure")
    assert (v4l2d.known_devices()[0].alias, v4l2d.known_devices()[0].sharing) == ("hall", "exclusive")
