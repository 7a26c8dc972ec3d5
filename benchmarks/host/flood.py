"""How long a call takes while another user floods the bus, against the same call on a quiet bus."""

import os
import subprocess
import sys
import time
from statistics import median

import v4l2d
from benchmarks.report import table
from tests.support.bus import running
from tests.support.ping_flood import NOBODY, WAYS
from tests.support.process import status

from .bench import Bench, reader

_SIZE = 640, 480
_SECONDS_OF_A_ROUND = 2


def _call_times(seconds: float) -> list[float]:
    """Each on a new connection, as `v4l2dctl` makes it."""
    times, end = [], time.monotonic() + seconds
    while (began := time.monotonic()) < end:
        v4l2d.set_blocked(False)
        times.append((time.monotonic() - began) * 1000)
        time.sleep(0.1)
    return times


def run(bench: Bench) -> None:
    """It needs root, to be two users."""
    bench.use_camera("YUYV", _SIZE, [os.urandom(_SIZE[0] * _SIZE[1] * 2)])
    seconds, rows = bench.rounds * _SECONDS_OF_A_ROUND, []
    with running(*reader(), stdout=subprocess.PIPE) as client:
        assert client.stdout.readline()
        quiet = median(_call_times(_SECONDS_OF_A_ROUND))
        for way in WAYS:
            command = sys.executable, "-m", "tests.support.ping_flood", NOBODY, way
            with running(*command, stdout=subprocess.PIPE) as flood:
                assert flood.stdout.readline()
                during = _call_times(seconds)
                fps, memory = v4l2d.active_streams()[0].measured_fps, status(bench.rig.process.pid, "VmRSS") / 1024
            figures = median(during), median(during) / quiet, max(during), max(_call_times(1)), fps, memory
            rows.append((WAYS[way], *(f"{figure:.1f}" for figure in figures)))
    table(
        f"`SetBlocked` during {seconds} s of flood. On a quiet bus it takes {quiet:.1f} ms",
        ("The flood", "Median, ms", "× quiet", "Longest, ms", "Longest after it, ms", "A stream, fps", "Daemon, MiB"),
        rows,
    )
