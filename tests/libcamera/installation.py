"""Real libcamera for a test: a cached Debian root, which the helper's Python enters in namespaces of its own."""

import json
import shlex
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path

import numpy

from tests.support.commands import CHECKOUT, run
from tests.support.frames import BARS
from tests.support.process import children, proc_text

HERE = Path(__file__).parent
SMALL = ((320, 240), (640, 480))


@cache
def root(suite):
    return Path(run(HERE / "build-root", suite, timeout=900).stdout.strip())


@dataclass
class Sensor:
    """What disguise.py makes of a virtual camera."""

    model: str
    devices: list[int]
    media: str
    location: int = 2  # Front, back or external.
    rotation: int = 0
    controls: dict[str, list] = field(default_factory=dict)  # The least, the greatest and the default value.
    shortest_frames: dict[int, int] = field(default_factory=dict)  # In microseconds, by width.
    hides_when_busy: bool = False
    sizes: tuple[tuple[int, int], ...] = SMALL


class Installation:
    def __init__(self, directory, suite="trixie-backports"):
        """`python` is for V4L2D_LIBCAMERA_PYTHON. `directory` is all that it can write."""
        self.directory, self.suite, self.python = directory, suite, directory / "libcamera-python"
        self._cameras, self._settings, self._log = (directory / name for name in ("virtual.yaml", "disguise", "calls"))

    def enter(self, *mounts):
        usr = ("--ro-bind", root(self.suite) / "usr", "/usr")
        links = [word for name in ("lib", "lib64") for word in ("--symlink", f"usr/{name}", f"/{name}")]
        system = ("--dev", "/dev", "--proc", "/proc", "--ro-bind", "/sys", "/sys")
        ours = ("--ro-bind", CHECKOUT, CHECKOUT, "--bind", self.directory, self.directory)
        listed = ("--ro-bind", self._cameras, "/usr/share/libcamera/pipeline/virtual/virtual.yaml")
        private = ("bwrap", "--unshare-pid", "--unshare-net", "--unshare-ipc")
        return *private, *usr, *links, *system, *ours, "--tmpfs", "/usr/share/libcamera", *listed, *mounts

    def offer(self, cameras, *mounts, rates=(30, 30), disguised=False):
        """`cameras` has the model and the sizes of each virtual camera, by its id."""
        listed = {
            key: {
                "supported_formats": [
                    {"width": width, "height": height, "frame_rates": rates} for width, height in sizes
                ],
                "test_pattern": "bars",
                "model": model,
            }
            for key, (model, sizes) in cameras.items()
        }
        self._cameras.write_text(json.dumps(listed))
        shim = (HERE / "disguise.py", self._settings) if disguised else ()
        command = shlex.join(map(str, (*self.enter(*mounts), "/usr/bin/python3", "-I", *shim)))
        draft = self.python.with_suffix(".new")
        draft.write_text(f'#!/bin/sh\nexec {command} "$2"\n')
        draft.chmod(0o755)
        draft.replace(self.python)

    def offer_sensors(self, sensors, *mounts, fault=""):
        """`fault` is Python code that runs in the helper before it starts."""
        described = {key: asdict(sensor) for key, sensor in sensors.items()}
        self._settings.write_text(json.dumps({"sensors": described, "log": str(self._log), "fault": fault}))
        cameras = {key: (sensor.model, sensor.sizes) for key, sensor in sensors.items()}
        self.offer(cameras, *mounts, rates=(5, 60), disguised=True)

    def calls(self, kind):
        """The controls of each `start` or `set` so far, or an empty dict for each `acquire`."""
        lines = self._log.read_text().splitlines(keepends=True) if self._log.exists() else []
        return [values for each, values in (json.loads(line) for line in lines if line.endswith("\n")) if each == kind]

    def controls(self):
        """The last value that each control was set to."""
        return {name: value for values in self.calls("set") for name, value in values.items()}


def helpers(pid):
    """The helper processes among the descendants of this one."""
    found = []
    for child in children(pid):
        found += [child] if proc_text(child, "comm") == "v4l2d-libcamera\n" else helpers(child)
    return found


def assert_moving_bars(line, pure=0.8):
    """`line` is RGB, across the virtual camera's bars, which move with each frame. Their edges are not `pure`."""
    distances = numpy.abs(numpy.asarray(line, int)[:, None] - numpy.array(BARS) * 255).max(axis=2)
    bars = distances.argmin(axis=1)[distances.min(axis=1) <= 12]
    assert len(bars) > pure * len(line) and len(set(bars)) >= 6, numpy.asarray(line)[::16].tolist()
    assert set(numpy.diff(bars) % 8) == {0, 1}, "the bars are in the wrong order"
