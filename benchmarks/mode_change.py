"""How long a running client waits while the camera changes its mode for a newcomer."""

import itertools
import random
import time
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from tests.support.commands import run as run_command

from . import servers
from .clients import client, frame_times
from .report import spread, table

_START_DELAYS = (0.0, 0.3)
_CHANGES = 4
_FPS = 15


class _Change(NamedTuple):
    gap_ms: float
    conversion_ms: float  # How much later than the newcomer the running client gets each frame from then on.


def _change(program: Sequence[object]) -> _Change:
    """The running client and the newcomer are two programs, and in C like the peer."""
    with client((*program, "YUYV", 320, 240, _FPS)) as first:
        time.sleep(1 + random.random() / _FPS)  # A newcomer comes at any moment of a frame period.
        asked = time.monotonic_ns()
        with client((*program, "YUYV", 640, 480, _FPS)) as second:
            time.sleep(1)
            running, newcomer = ({taken: arrived for arrived, taken in own} for own in frame_times(first, second))
    gaps = [later - earlier for earlier, later in itertools.pairwise(running.values()) if later > asked]
    lags = [running[taken] - newcomer[taken] for taken in running.keys() & newcomer.keys()]
    assert lags, "the running client got no frame after the change"
    return _Change(max(gaps) / 1e6, median(lags) / 1e6)


def run(rounds: int) -> None:
    peer, program, rows = servers.build_client("mode_change"), servers.build_client("v4l2d_client", "libsystemd"), []
    for start_delay in _START_DELAYS:
        alone, changes = [], []
        with servers.usb_webcam(start_delay):
            for _ in range(rounds):
                alone += [float(run_command(*peer, "/dev/video0").stdout) for _ in range(_CHANGES)]
                with servers.v4l2d_service():
                    _change(program)  # The first change loads PyAV, before the gap begins.
                    changes += [_change(program) for _ in range(_CHANGES)]
        gaps, conversions = zip(*changes, strict=True)
        figures = (spread(times, 0) for times in (alone, gaps, conversions))
        rows.append((f"{start_delay * 1000:.0f}", *figures, f"{median(gaps) / median(alone):.2f}"))
    header = ("The sensor's start, ms", "The camera alone, ms", "Through v4l2d, ms", "One conversion, ms", "Ratio")
    table("Mode change", header, rows)
