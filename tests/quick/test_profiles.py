import json
import subprocess

import pytest

import v4l2d
from tests.rig import actions, hardware
from tests.support.bus import has_owner, running
from tests.support.commands import CHECKOUT, run
from tests.support.frames import decode
from tests.support.waiting import until
from v4l2d.common import names
from v4l2d.simulator.uvc import profile as profiles
from v4l2d.simulator.uvc.firmware import Firmware


def camera(**listed):
    return {"functions": [{"formats": [{"fourcc": "MJPG", "sizes": {"64x48": [30]}} | listed]}]}


def with_control(**control):
    return {"functions": [camera()["functions"][0] | {"controls": {"gain": control}}]}


def test_every_profile_has_the_nodes_and_modes_that_it_describes(rig):
    for name in profiles.names():
        document = json.loads(profiles.find(name).read_text())
        device = rig.plug(hardware.profile(name))
        assert device.name == document["name"] and not any(node.error for node in device.nodes)
        assert [node.kind for node in device.nodes] == ["capture", "metadata", "media"] * len(document["functions"])
        for node, function in zip(device.nodes[::3], document["functions"], strict=True):
            offered = {
                entry["format"]: {f"{size['width']}x{size['height']}": size["rates"] for size in entry["sizes"]}
                for entry in node.formats()
            }
            assert offered == {
                entry["fourcc"]: {size: pytest.approx(rates, abs=0.001) for size, rates in entry["sizes"].items()}
                for entry in function["formats"]
            }
        rig.unplug()


def test_first_frames_come_at_each_start_and_then_the_others_in_turn(rig):
    large = bytes(range(256)) * 1200
    listed = {"fourcc": "GREY", "sizes": {"640x480": [7.5]}, "first_frames": [{"luma": 9}]}
    device = rig.plug(hardware.profile(camera(**listed, frames=[large, {"fill": ["0102"]}])))
    for _ in range(2):
        with device.capture(native=True, queue=8) as stream:
            assert [bytes(stream.read().data[:2]) for _ in range(4)] == [b"\x09\x09", b"\0\1", b"\1\2", b"\0\1"]
        until(lambda: not rig.apply(actions.is_streaming))
    assert rig.apply(actions.camera_log) == ["start GREY 640x480 7.50 fps"] * 2


def test_an_exposure_slows_the_frames_down():
    [function] = profiles.parse(with_control(max=30000, paces=True)).functions
    firmware = Firmware(function, print)
    assert firmware.period == pytest.approx(1 / 30, abs=1e-6)
    firmware.write("gain", (30000,))
    assert firmware.period == pytest.approx(3)


def test_h264_comes_one_access_unit_a_frame(rig):
    with rig.plug(hardware.profile("h264-only")).capture(native=True, width=640, height=480, queue=8) as stream:
        assert [bytes(stream.read().data).count(b"\0\0\0\1\x09") for _ in range(3)] == [1, 1, 1]


@pytest.mark.parametrize("luma", [0, 40, 128, 254])
def test_a_flat_jpeg_has_its_level(rig, luma):
    with rig.plug(hardware.profile(camera(frames=[{"luma": luma}]))).capture(format="mjpeg") as stream:
        image = decode(bytes(stream.read().data))
    assert (image.min(), image.max()) == pytest.approx((luma, luma), abs=2)


def demo_cameras(*choices):
    """The id and the name of each camera of a daemon with a `--demo` for each choice. Each must give a picture."""
    flags = [word for choice in choices for word in ("--demo", choice) if word]
    with running("v4l2d", "--session", "--state-dir", "state", "--runtime-dir", "run", *flags):
        until(lambda: has_owner(names.SERVICE))
        devices = v4l2d.devices()
        assert all(device.snapshot().startswith(b"\xff\xd8") for device in devices)
    until(lambda: not has_owner(names.SERVICE))
    return {device.id: device.name for device in devices}


def test_each_demo_gives_a_camera_and_one_more_changes_no_id(bus, tmp_path):
    (tmp_path / "mine.json").write_text(json.dumps(camera() | {"name": "Mine", "serial": "S1"}), encoding="utf-8-sig")
    few = demo_cameras("hdmi-stick", "")
    assert sorted(few.values()) == ["Demo Camera", "USB Video"]
    many = demo_cameras("", "hdmi-stick", "mine.json", "", "hdmi-stick", "mine.json")
    assert few.keys() < many.keys() and len(set(many.values())) == 6
    assert sorted(name.split()[0] for name in many.values()) == ["Demo", "Demo", "Mine", "Mine", "USB", "USB"]


@pytest.mark.parametrize(
    ("content", "mentions"),
    [
        ('{"functions": [}', "Line 1, at functions: Expected a number"),
        ('{"name": "a", "name": "b"}', "at name: This key is also in line 1"),
        ([], "the top level must be an object"),
        ({}, 'needs the key "functions"'),
        (camera() | {"id": "46d:825"}, "id must be a USB id"),
        (camera(fourcc="MJPEG"), 'functions[0].formats[0].fourcc cannot be "MJPEG"'),
        (camera(size={}), 'Did you mean "sizes"'),
        (camera(sizes={"640*480": [30]}), "is no size"),
        (camera(sizes={"640x480": [0]}), "640x480[0] must be a number from 0.01"),
        (camera(frames=["gone.jpg"]), "gone.jpg, which cannot be used: No such file"),
        (camera(frames=[{"fill": ["1"]}]), "hexadecimal"),
        (with_control(max=70000), "gain.max does not fit"),
        (with_control(min=5), "min above its max"),
        (with_control(fault="slow"), "timeout, protocol, busy"),
        (with_control(needs={"hue": 1}), 'unknown key "hue"'),
    ],
)
def test_a_wrong_profile_is_refused_with_the_place(bus, tmp_path, content, mentions):
    (tmp_path / "mine.json").write_text(content if isinstance(content, str) else json.dumps(content))
    result = run("v4l2d", "--session", "--demo", "mine.json", check=False, stdin=subprocess.DEVNULL)
    assert result.returncode == 1 and mentions in result.stderr and len(result.stderr.splitlines()) == 1


def test_the_manual_lists_every_profile():
    page = (CHECKOUT / "docs/profiles.md").read_text()
    assert [name for name in profiles.names() if f"| `{name}` |" not in page] == []


def test_a_wrong_name_lists_the_profiles(bus):
    message = run("v4l2d", "--session", "--demo", "hdmi", check=False).stderr
    assert 'Did you mean "hdmi-stick"' in message and all(name in message for name in profiles.names())
