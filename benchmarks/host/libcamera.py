"""A frame of real libcamera's virtual pipeline on its way to a client, beside a bare Python loop on libcamera."""

import itertools
import os
import subprocess
import time
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple
from unittest.mock import patch

import v4l2d
from benchmarks.report import spread, table
from tests.libcamera.installation import Installation, helpers
from tests.support.bus import running
from tests.support.process import cpu_seconds
from tests.support.waiting import until

from .bench import FPS, Bench, ratio, reader

HEADER = (
    "Way",
    "libcamera's threads, ms",
    "Python's thread, ms",
    "Daemon, ms",
    "Client, ms",
    "Added, ms",
    "× a plain copy",
)
_WARM_UP = 0.5


class FrameCost(NamedTuple):
    """Milliseconds of CPU for each frame."""

    painting: float  # libcamera's own threads do the work of the sensor and the ISP.
    python: float
    daemon: float = 0
    client: float = 0

    @property
    def without_painting(self) -> float:
        return self.python + self.daemon + self.client


def count(bench: Bench, helper: int, *others: int) -> FrameCost:
    def clocks() -> list[float]:
        own = int(Path(f"/proc/{helper}/task/{helper}/schedstat").read_text().split()[0]) / 1e9
        return [time.monotonic(), cpu_seconds(helper) - own, own, *map(cpu_seconds, others)]

    time.sleep(_WARM_UP)
    before = clocks()
    time.sleep(bench.seconds)
    elapsed, *spent = (late - early for early, late in zip(before, clocks(), strict=True))
    return FrameCost(*(seconds / elapsed / FPS * 1000 for seconds in spent))


def through_v4l2d(bench: Bench) -> FrameCost:
    with running(*reader("array", format="nv12", native=True), stdout=subprocess.PIPE) as client:
        assert client.stdout.readline()
        [helper], [before], began = helpers(bench.rig.process.pid), v4l2d.active_streams(), time.monotonic()
        cost = count(bench, helper, bench.rig.process.pid, client.pid)
        [after] = v4l2d.active_streams()
        assert (after.frames - before.frames) / (time.monotonic() - began) > 0.9 * FPS, "the machine is too busy"
    until(lambda: not v4l2d.active_streams())
    return cost


def barely(bench: Bench, libcamera: Installation, *arguments: str) -> FrameCost:
    program = ("--die-with-parent", "/usr/bin/python3", "-I", Path(__file__).with_name("libcamera_loop.py"))
    with running(*libcamera.enter(), *program, *arguments, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as loop:
        assert loop.stdout.readline()
        return count(bench, *helpers(loop.pid))


def first_frame(bench: Bench, is_cold: bool) -> float:
    """Milliseconds from the call. A helper stays for some seconds after a capture."""
    until(lambda: not (v4l2d.active_streams() or (is_cold and helpers(bench.rig.process.pid))))
    began = time.monotonic()
    with v4l2d.capture(format="nv12") as stream:
        stream.read()
        return (time.monotonic() - began) * 1000


def copy_plainly(bench: Bench, size: tuple[int, int]) -> float:
    """Each fresh frame into the next of four buffers."""
    frame = bytes([1]) * (size[0] * size[1] * 3 // 2)
    buffers = itertools.cycle([memoryview(bytearray(frame)) for _ in range(4)])
    return bench.call(lambda fresh: next(buffers).__setitem__(slice(None), fresh), [frame])


def compare(bench: Bench, libcamera: Installation, size: tuple[int, int]) -> None:
    ways = {
        "A bare loop": partial(barely, bench, libcamera),
        "A bare loop that copies each frame": partial(barely, bench, libcamera, "copy"),
        "v4l2d": partial(through_v4l2d, bench),
    }
    results = bench.take_turns({**ways, "copy": partial(copy_plainly, bench, size)})
    copies, rows = results.pop("copy"), []
    for way, costs in results.items():
        pairs = zip(costs, results["A bare loop"], strict=True)
        added = [cost.without_painting - bare.without_painting for cost, bare in pairs]
        shares = (f"{median(each):.2f}" for each in zip(*costs, strict=True))
        rows.append((way, *shares, *((spread(added), ratio(added, copies)) if any(added) else ("", ""))))
    table(f"{size[0]}x{size[1]} NV12 from libcamera. A plain copy takes {spread(copies)} ms", HEADER, rows)


def run(bench: Bench) -> None:
    libcamera = Installation(bench.rig.directory)
    for size in ((3840, 2160), (1920, 1080)):
        libcamera.offer({"Virtual0": ("Example Sensor", [size])})
        with patch.dict(os.environ, V4L2D_LIBCAMERA_PYTHON=str(libcamera.python), V4L2D_LIBCAMERA_PIPELINES="virtual"):
            bench.rig.restart()
        until(v4l2d.devices)
        compare(bench, libcamera, size)
    starts = bench.take_turns({is_cold: partial(first_frame, bench, is_cold) for is_cold in (True, False)})
    row = [spread(each, 0) for each in starts.values()]
    table("From the call to the first frame", ("With no helper, ms", "With a helper, ms"), [row])
