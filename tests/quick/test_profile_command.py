"""`v4l2dctl profile`: the simulated camera is like the one that was described."""

import json
import shutil
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import v4l2d
from tests.rig import actions, hardware
from tests.support.commands import ctl, ctl_json
from tests.support.likeness import UNUSUAL_WEBCAM, description
from v4l2d.cli.main import main
from v4l2d.cli.profile.controls import describe_controls
from v4l2d.cli.profile.formats import listed_rate, written_rate
from v4l2d.kernel.constants import ControlType, name_of
from v4l2d.kernel.uvc import tables
from v4l2d.kernel.uvc.mappings import MAPPINGS
from v4l2d.simulator.uvc import profile as profiles

SPEEDS = {"zoom_continuous": {"max": [0, 0, 7]}, "pan_tilt_speed": {"min": [0, 1, 0, 2], "max": [0, 9, 0, 8]}}


def webcam(*formats, **controls):
    listed = list(formats) or [{"fourcc": "MJPG", "sizes": {"64x48": [30]}}]
    return {"functions": [{"formats": listed, "controls": controls}]}


def first_frames(device, count, **options):
    with device.capture(native=True, frames=count, queue=8, **options) as stream:
        return [bytes(frame.data) for frame in stream]


def test_every_built_in_profile_comes_back_with_the_same_modes_and_controls(rig):
    """Without `faulty-controls`, whose control that never answers takes 5 s."""
    others = [
        UNUSUAL_WEBCAM,
        webcam(**SPEEDS) | {"linux": "7.0"},
        webcam(power_line_frequency={"max": 3, "default": 3}, gain={"stalls": ["GET_CUR"]}, hue={"fault": "busy"}),
        webcam(*({"fourcc": each, "sizes": {"64x48": [30]}} for each in tables.FORMATS)),
        webcam({"fourcc": "YUYV", "sizes": {"64x48": [25]}, "range": "full", "field": "interlaced"}),
    ]
    for source in (*sorted(set(profiles.names()) - {"faulty-controls"}), *others):
        original = rig.plug(hardware.profile(source))
        wanted = description(original)
        assert ctl_json("profile", "-o", "camera.json")["left_out"] == [], source
        rig.unplug()
        assert description(rig.plug(hardware.profile("camera.json"))) == wanted, source
        rig.unplug()


def test_a_failing_control_is_absent_as_on_the_camera_and_the_note_says_why(rig):
    original = rig.plug(hardware.profile("faulty-controls"))
    Path("camera.json").write_text(ctl("profile").stdout)
    wanted = description(original)
    rig.unplug()
    assert description(rig.plug(hardware.profile("camera.json"))) == wanted
    notes = json.loads(Path("camera.json").read_text())["note"]
    assert sum(note.startswith("The camera cannot") for note in notes) == 5


def test_it_has_no_serial_number_picture_or_software_control(rig):
    serial, faulty = "SN482913", webcam(gain={"fault": "busy"}, contrast={"max": 9})
    named = rig.plug(hardware.profile(faulty, name=f"Cam {serial}", serial=serial))
    twins = [rig.plug(hardware.profile(faulty, port, serial=f"Z{port}"), place=str(port)) for port in (2, 3)]
    for device, name in ((named, "Cam SERIAL"), (twins[1], "HD Webcam")):
        device.set_alias(f"bedroom{len(name)}")
        device.set_controls(rotate=90, contrast=7)
        ctl("profile", device.id, "-o", "camera.json")
        text = Path("camera.json").read_text()
        assert [word for word in (device.serial, device.bus_info, "bedroom", "frames") if word in text] == []
        assert json.loads(text)["name"] == name and "The camera cannot" in text
        assert json.loads(text)["functions"] == webcam(contrast={"max": 9, "value": 7})["functions"]
    assert not v4l2d.active_streams() and "starts" not in rig.log and not list(Path().glob("*-frames"))


@pytest.mark.parametrize(("fourcc", "size"), [("YUYV", "32x24"), ("MJPG", "64x48"), ("H264", "640x480")])
def test_the_frames_are_played_again_wherever_the_files_are_moved(rig, fourcc, size):
    movie = {"fourcc": "H264", "sizes": {"640x480": [30]}, "frames": ["frames/pattern-640x480.h264"]}
    greys = [{"luma": level} for level in range(0, 250, 10)]
    stills = ({"fourcc": each, "sizes": {"64x48": [30], "32x24": [30]}, "frames": greys} for each in ("MJPG", "YUYV"))
    rig.plug(hardware.profile(webcam(*stills, movie)))
    Path("here").mkdir()
    result = ctl("profile", "-o", "here/my cam.json", "--frames", 3, "--format", fourcc, "--size", size)
    assert "look at them before you send them" in result.stdout
    saved = [file.read_bytes() for file in sorted(Path("here/my cam-frames").iterdir())]
    assert len(set(saved)) == 3
    rig.unplug()
    shutil.move("here", "there")
    copy = rig.plug(hardware.profile("there/my cam.json"))
    width, height = map(int, size.split("x"))
    assert first_frames(copy, 4, format=fourcc, width=width, height=height) == [*saved, saved[0]]
    assert len(set(first_frames(copy, 1, format="YUYV", width=64, height=48)[0][8:])) == 1  # The stand-in.


def test_what_a_profile_cannot_hold_is_named(rig):
    demo = rig.plug(hardware.DEMO)
    demo.set_input(1)
    result = ctl("profile", "-o", "camera.json", "--frames", 1, "--size", "100x80")
    notes = " ".join(json.loads(Path("camera.json").read_text())["note"])
    for what in ("horizontal_flip", "box_speed", "inputs, standards and timings", "the crop", "ranges"):
        assert what in result.stderr and what in notes
    copy = rig.plug(hardware.profile("camera.json"), place="b")
    assert [each["format"] for each in copy.formats()] == [each["format"] for each in demo.formats()]
    assert first_frames(copy, 1, width=100, height=80) == [Path("camera-frames/0001.raw").read_bytes()]


def test_a_camera_in_use_is_described_and_its_stream_goes_on(rig):
    formats = [{"fourcc": each, "sizes": {"64x48": [30]}} for each in ("YUYV", "NV12")]
    with rig.plug(hardware.profile(webcam(*formats))).capture(format="YUYV") as stream:
        result = ctl("profile")
        assert json.loads(result.stdout)["functions"] == [{"default": "YUYV 64x48", "formats": formats}]
        assert "matrix and range of NV12, since the camera is in use" in result.stderr
        assert stream.read().size == 64 * 48 * 2


def test_a_camera_that_gives_no_frame_still_gives_a_profile(rig, monkeypatch, capsys):
    rig.plug(hardware.profile(webcam(gain={"max": 9})), (actions.freeze_after, 0))
    monkeypatch.setattr("v4l2d.cli.commands.profile._FRAME_TIMEOUT", 0.1)
    monkeypatch.setattr("sys.argv", ["v4l2dctl", "profile", "-o", "camera.json", "--frames", "1"])
    assert main() == 1 and "Without --frames" in capsys.readouterr().err and not list(Path().glob("camera*"))
    v4l2d.set_blocked(True)
    assert json.loads(ctl("profile").stdout)["functions"] == webcam(gain={"max": 9})["functions"]


def test_a_file_name_that_is_not_utf_8_gets_its_frames(rig):
    rig.plug(hardware.profile(webcam()))
    ctl("profile", "-o", "caf\udce9.json", "--frames", 1)
    [[[frame]]] = (each.frames for each in profiles.load("caf\udce9.json").functions[0].formats)
    assert frame.read_bytes().startswith(b"\xff\xd8")


def test_a_refusal_names_the_way_out_and_leaves_the_files_as_they_were(rig):
    camera = rig.plug(hardware.profile(webcam()))
    radio = rig.plug(hardware.board(hardware.DEMO.nodes[1]), place="b")
    planar = hardware.NodeSpec(flags=hardware.MULTI_PLANAR, formats=("NM12",))
    odd = rig.plug(hardware.board(planar, driver="odd"), place="c")
    Path("out/taken-frames").mkdir(parents=True)
    Path("out/old.json").write_text("old")
    for words, status, mentions in (
        (("--frames", 1), 2, "name its file"),
        (("-o", "out/old.json", "--frames", 1001), 2, "at most 1000"),
        (("-o", "out/old.json", "--size", "64x48"), 2, "Add --frames"),
        (("-o", "/dev/null", "--frames", 1), 2, "name its file"),
        (("-o", "out"), 2, "is a directory"),
        (("-o", "out/absent/new.json"), 1, "No such file"),
        (("-o", "out/taken.json", "--frames", 1), 1, "taken-frames exists already"),
        (("-o", "out/old.json", "--frames", 1, "--format", "rgb24"), 1, "`v4l2dctl formats`"),
        (("-o", "out/old.json", "-d", radio.id), 1, "captures no video"),
        (("-o", "out/old.json", "-d", odd.id), 1, "no format that a profile can hold"),
    ):
        result = ctl("profile", "-d", camera.id, *words, check=False)
        assert (result.returncode, mentions in result.stderr) == (status, True), result.stderr
    assert {each.name for each in Path("out").iterdir()} == {"old.json", "taken-frames"}
    assert Path("out/old.json").read_text() == "old"


@given(st.integers(tables.TICKS // 240, tables.TICKS * 10) | st.integers(1, 240).map(tables.interval_of))
def test_any_rate_of_a_webcam_is_listed_again(interval):
    assert listed_rate(tables.interval_of(written_rate(listed_rate(interval)))) == listed_rate(interval)


@st.composite
def any_control(draw):
    mapping, number = draw(st.sampled_from(MAPPINGS)), st.integers(-3, 5) | st.integers(-(1 << 31), (1 << 31) - 1)
    menu = draw(st.dictionaries(st.integers(0, 4), st.just("Item"))) if mapping.menu else {}
    limits = draw(st.tuples(number, number, number.map(abs), number, st.none() | number))
    return v4l2d.Control(f"c{mapping.id}", "", mapping.id, name_of(ControlType, mapping.type), *limits, menu, [], [])


@given(st.lists(any_control(), unique_by=lambda control: control.id))
def test_any_drivers_controls_give_a_valid_profile_or_are_named(controls):
    omissions = []
    [function] = profiles.parse(webcam(**describe_controls(controls, omissions.append))).functions
    carried = {mapping.id for mapping in MAPPINGS if mapping.control in function.controls}
    assert all((control.id in carried) != (control.name in " ".join(omissions)) for control in controls)
