"""The simulator's stand-in for uvcvideo is held to the real one."""

from dataclasses import replace

import pytest

from tests.rig.hardware import profile, profile_file
from v4l2d.daemon.sources.v4l2.probe import probe
from v4l2d.kernel.controls import list_controls, read_values
from v4l2d.kernel.formats import get_format
from v4l2d.kernel.handle import Handle, KernelFile
from v4l2d.simulator.source import build_nodes, records
from v4l2d.simulator.uvc.tables import CONTROLS, EXTENSION_UNIT

EVERY_CONTROL = {name: {"max": 9, "default": 1} for name, wiring in CONTROLS.items() if wiring.unit != EXTENSION_UNIT}
EVERY_CONTROL |= {"auto_exposure": {"step": 9, "default": 8}, "pan_tilt_speed": {"min": 2, "max": 9, "default": 3}}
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
    ["h264-only", "depth-camera", {"functions": [{"formats": FORMATS, "controls": EVERY_CONTROL}]}],
    ids=["h264-only", "depth-camera", "every-control"],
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
