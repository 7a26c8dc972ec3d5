"""The simulator's stand-in for uvcvideo is held to the real one."""

from dataclasses import replace

import pytest

import v4l2d
from tests.rig.hardware import profile, profile_file
from tests.support.commands import ctl, ctl_json
from tests.support.likeness import UNUSUAL_WEBCAM, description
from tests.support.waiting import until
from v4l2d.daemon.sources.v4l2.probe import probe
from v4l2d.kernel.controls import list_controls, read_values
from v4l2d.kernel.formats import get_format
from v4l2d.kernel.handle import Handle, KernelFile
from v4l2d.kernel.uvc.tables import CONTROLS, EXTENSION_UNIT
from v4l2d.simulator.source import build_nodes, records
from v4l2d.testing import Cameras

EVERY_CONTROL = {name: {"max": 9, "default": 1} for name, wiring in CONTROLS.items() if wiring.unit != EXTENSION_UNIT}
EVERY_CONTROL |= {
    "auto_exposure": {"step": 9, "default": 8},
    # At rest, since the daemon stops the real camera's motors when it is plugged in.
    "pan_tilt_speed": {"min": 2, "max": 9, "default": 3, "value": 0},
    "zoom_continuous": {"max": 9, "default": 1, "value": 0},
}
FORMATS = [
    {"fourcc": "NV12", "sizes": {"320x240": [29.97, 7.5], "64x48": [60]}, "matrix": "bt709"},
    {"fourcc": "MJPG", "sizes": {"320x240": [59.94, 0.5]}},
]


def facts(file, record):
    with Handle(file, "camera") as handle:
        info, controls = probe(handle, record), list_controls(handle)
        own = replace(info.capabilities, bus_info="", version="")
        return own, info.video, info.crop, get_format(handle, 1), controls, read_values(handle, controls.values())


@pytest.mark.parametrize(
    "source",
    ["h264-only", "depth-camera", {"functions": [{"formats": FORMATS, "controls": EVERY_CONTROL}]}, UNUSUAL_WEBCAM],
    ids=["h264-only", "depth-camera", "every-control", "unusual"],
)
def test_both_drivers_present_a_profile_alike(hardware, tmp_path, source):
    real = hardware.plug(0, "--profile", profile_file(source, tmp_path))
    simulated = [record for record in records(build_nodes(profile(source)), "", "") if record.family == "video"]
    captures = [node for node in real.nodes if node.kind == "capture"]
    for node, record in zip(captures, simulated[::2], strict=True):
        for ours, theirs in zip(facts(record.open(), record), facts(KernelFile(node.path), record), strict=True):
            assert ours == theirs
    with real.capture(native=True, width=64, height=48) as stream:
        assert stream.read(30).data


@pytest.mark.parametrize("source", [None, UNUSUAL_WEBCAM], ids=["usual", "unusual"])
def test_a_profile_written_from_a_webcam_gives_the_same_modes_controls_and_frames(hardware, tmp_path, source):
    options = ("--profile", profile_file(source, tmp_path)) if source else ("--ir",)
    real = hardware.plug(0, "--serial", "SN482913", *options)
    real = until(lambda: len((found := v4l2d.device(real.id)).nodes) >= 5 and found)
    real.set_controls(brightness=12)
    wanted, path = description(real), tmp_path / "camera.json"
    assert ctl_json("profile", "-o", path, "--frames", 2, "--format", "MJPG", "--size", "320x240")["left_out"] == []
    assert real.serial == "SN482913" and real.serial not in path.read_text()
    with Cameras() as cameras:
        copy = cameras.plug(path)
        assert description(copy) == wanted
        with copy.capture(native=True, format="MJPG", width=320, height=240, frames=2, queue=8) as stream:
            played = [bytes(frame.data) for frame in stream]
    assert played == [file.read_bytes() for file in sorted(tmp_path.glob("camera-frames/*.jpg"))]


def test_a_profile_of_a_capture_card_plays_and_names_what_it_lacks(vivid, tmp_path):
    warnings = ctl("profile", "-o", tmp_path / "card.json").stderr
    assert all(what in warnings for what in ("the formats", "the controls", "inputs, standards and timings"))
    [wanted] = (entry["sizes"] for entry in vivid.formats() if entry["format"] == "YUYV")
    with Cameras() as cameras:
        copy = cameras.plug(tmp_path / "card.json")
        assert [entry["sizes"] for entry in copy.formats() if entry["format"] == "YUYV"] == [
            [size | {"rates": sorted(size["rates"], reverse=True)} for size in wanted]
        ]
        assert copy.get_controls("brightness") == {"brightness": 128}
