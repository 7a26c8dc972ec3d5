"""What a client itself spends on a frame of 720p YUYV whose pixels it does not read."""

import subprocess
import sys
from functools import partial
from pathlib import Path

from benchmarks.report import spread, table

from .bench import FPS, Bench, ratio, reader
from .scene import frames

SIZE = 1280, 720


def run(bench: Bench) -> None:
    program = bench.rig.directory / "v4l2d_client"
    source = Path(__file__).parent.parent / "v4l2d_client.c"
    subprocess.run(["cc", "-O2", "-o", program, source, "-lsystemd"], check=True)
    bench.use_camera("YUYV", SIZE, frames("YUYV", SIZE))
    commands = {
        "C": [program, "YUYV", *SIZE, FPS],
        "A bare Python loop": reader("bare"),
        "Python": [sys.executable, "-m", "benchmarks.python_client"],
        "Python, with `numpy.asarray`": reader("array"),
    }
    results = bench.take_turns({name: partial(bench.serve, command) for name, command in commands.items()})
    times = {name: [cost.clients * 1000 for cost in costs] for name, costs in results.items()}
    rows = [(name, spread(each, 0), ratio(each, times["C"])) for name, each in times.items()]
    table("A client's own cost", ("Client", "CPU, µs a frame", "× C"), rows)
