import json
import resource
import threading
from contextlib import suppress
from pathlib import Path

import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import DEMO, webcam
from tests.support.frames import take
from tests.support.waiting import until

FORMAT_1 = (Path(__file__).parent / "data/state-format-1.json").read_bytes()


def restart_with(rig, content, **hardware):
    state = rig.directory / "state/state.json"
    state.parent.mkdir(exist_ok=True)
    state.write_bytes(content)
    rig.restart(**hardware)
    return state


def assert_as_in_format_1(device):
    assert (device.alias, device.input, device.standard, device.crop.current) == (
        "Bücherregal",
        1,
        "NTSC",
        (10, 20, 300, 200),
    )
    assert list(device.get_controls("brightness", "horizontal_flip", "note").values()) == [-5, True, "left"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_format_1_opens_whole(rig, encoding):
    restart_with(rig, FORMAT_1.decode().encode(encoding), a=DEMO, b=webcam(2))
    assert_as_in_format_1(v4l2d.device())
    assert v4l2d.device("A1").id == "usb_046d_0825_A1_at_0000_00_14_0_2"


def test_settings_return_after_a_replug_and_a_restart_until_forgotten(rig, demo):
    demo.set_alias("Bücherregal")
    demo.set_input(1)
    demo.set_standard("NTSC")
    demo.set_crop(10, 20, 300, 200)
    demo.set_controls(brightness=-5, horizontal_flip=True, note="left")
    assert json.loads((rig.directory / "state/state.json").read_text())["devices"] == json.loads(FORMAT_1)["devices"]
    rig.unplug()
    assert_as_in_format_1(rig.plug(DEMO))
    rig.restart(a=DEMO)
    assert_as_in_format_1(v4l2d.device())
    rig.unplug()
    v4l2d.forget("BÜCHERREGAL")
    device = rig.plug(DEMO)
    assert (device.alias, device.input, device.get_controls("brightness")) == ("", 0, {"brightness": 0})


def test_a_blank_selector_forgets_nothing(rig, demo):
    demo.set_controls(brightness=7)
    with pytest.raises(v4l2d.NotFound):
        v4l2d.forget(" ")
    rig.restart(a=DEMO)
    assert demo.get_controls("brightness") == {"brightness": 7}


def test_twins_keep_separate_settings(rig):
    for port, place in enumerate("ab", 1):
        rig.plug(webcam(port), place=place).set_controls(brightness=port)
    rig.restart(b=webcam(2), a=webcam(1))
    assert [device.get_controls("brightness")["brightness"] for device in v4l2d.devices()] == [1, 2]


def test_values_hold_on_a_camera_that_forgets_them_at_stream_start(rig):
    device = rig.plug(webcam(), (actions.forget_controls_at_start,))
    wanted = {"white_balance_temperature": 3000, "white_balance_automatic": False}
    device.set_controls(wanted)
    with device.capture() as stream:
        take(stream, 1)
        assert device.get_controls(*wanted) == wanted


def test_a_refused_value_is_logged_and_kept_and_the_others_apply(rig):
    rig.plug(webcam()).set_controls(brightness=60, contrast=7)
    rig.unplug()
    device = rig.plug(webcam(), (actions.change_control_entry, "BRIGHTNESS", {"maximum": 10}))
    assert device.get_controls("brightness", "contrast") == {"brightness": 0, "contrast": 7}
    assert "not restored: brightness" in rig.log
    device.set_controls(contrast=8)
    rig.unplug()
    assert rig.plug(webcam()).get_controls("brightness") == {"brightness": 60}


def test_the_default_device_is_remembered_and_falls_back_while_absent(rig):
    hardware = {"a": webcam(1, "A"), "b": webcam(2, "B")}
    rig.restart(**hardware)
    v4l2d.set_default("B")
    rig.restart(**hardware)
    assert v4l2d.device().serial == "B"
    rig.unplug("b")
    assert v4l2d.device().serial == "A"


def test_a_bad_or_taken_alias_changes_nothing(rig):
    one, other = rig.plug(webcam(1, "A"), place="a"), rig.plug(webcam(2, "B"), place="b")
    one.set_alias("desk")
    other.set_alias("😀" * 64)
    for alias in ("DESK", one.id, "../x", "..", "a\nb", "a\0b", "\udcff", "x" * 65, "default"):
        with pytest.raises(v4l2d.InvalidArgument):
            other.set_alias(alias)
    assert v4l2d.device(other.id).alias == "😀" * 64


def test_links_follow_the_devices_and_never_dangle(rig):
    def links():
        directory = rig.directory / "run"
        return {
            str(link.relative_to(directory)): str(link.readlink()) for link in directory.rglob("*") if link.is_symlink()
        }

    device = rig.plug(webcam())
    device.set_alias("old")
    device.set_alias("机の上")
    assert links() == dict.fromkeys(("default", f"by-id/{device.id}", "by-alias/机の上"), device.capture_node.path)
    rig.unplug()
    assert links() == {}
    rig.plug(webcam())
    rig.restart()
    assert links() == {}


@pytest.mark.parametrize(
    "content",
    [b"", FORMAT_1[:200], b"[]", b'{"format": 2}', FORMAT_1.replace("Bücherregal".encode(), b"../x"), b"[" * 100_000],
    ids=["empty", "cut", "list", "newer", "escaping alias", "deep"],
)
def test_a_damaged_state_file_is_set_aside_and_reported(rig, content):
    state = restart_with(rig, content, a=webcam())
    v4l2d.device().set_alias("desk")
    assert state.with_name("state.json.damaged-1").read_bytes() == content
    assert "state.json is damaged" in rig.log


def test_a_full_disk_loses_no_earlier_setting(rig, demo):
    demo.set_alias("desk")
    resource.prlimit(rig.process.pid, resource.RLIMIT_FSIZE, (20, 20))
    with pytest.raises(v4l2d.Failed, match="Earlier settings are safe"):
        demo.set_alias("shelf")
    assert v4l2d.device().alias == "desk"
    rig.restart(a=DEMO)
    assert v4l2d.device().alias == "desk"


def test_kill_9_during_saves_loses_no_earlier_setting(rig, demo):
    demo.set_controls(brightness=7)

    def rename(saved):
        with suppress(v4l2d.Error):
            for number in range(10_000):
                demo.set_alias(str(number))
                saved.append(number)

    for _ in range(3):
        saved = []
        writer = threading.Thread(target=rename, args=(saved,))
        writer.start()
        until(lambda saved=saved: len(saved) > 3)
        rig.kill()
        writer.join()
        rig.start(a=DEMO)
        assert int(v4l2d.device().alias) >= saved[-1] and demo.get_controls("brightness") == {"brightness": 7}
