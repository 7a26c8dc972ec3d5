"""How long a running client waits while the camera changes its mode for a newcomer."""

import itertools
import random
import time
from collections.abc import Sequence
from statistics import median

from tests.support.commands import run as run_command

from . import servers
from .clients import client, frame_times
from .report import spread, table

_START_DELAYS = (0.0, 0.3)
_CHANGES = 3
_FPS = 15


def _pause_ms(program: Sequence[object]) -> float:
    """The running client and the newcomer are two programs, and in C like the peer."""
    with client((*program, "YUYV", 320, 240, _FPS)) as first:
        time.sleep(1 + random.random() / _FPS)  # A newcomer comes at any moment of a frame period.
        asked = time.monotonic_ns()
        with client((*program, "YUYV", 640, 480, _FPS)):
            joined = time.monotonic_ns()
            time.sleep(1)
            arrivals = [arrived for arrived, _ in frame_times(first)[0]]
    assert arrivals[-1] > joined, "the running client got no frame after the change"
    return max(later - earlier for earlier, later in itertools.pairwise(arrivals) if later > asked) / 1e6


def run(rounds: int) -> None:
    peer, program, rows = servers.build_client("mode_change"), servers.build_client("v4l2d_client", "libsystemd"), []
    for start_delay in _START_DELAYS:
        own, ours = [], []
        with servers.usb_webcam(start_delay):
            for _ in range(rounds):
                own += [float(run_command(*peer, "/dev/video0").stdout) for _ in range(_CHANGES)]
                with servers.v4l2d_service():
                    _pause_ms(program)  # The first change loads PyAV, before the pause begins.
                    ours += [_pause_ms(program) for _ in range(_CHANGES)]
        rows.append((f"{start_delay * 1000:.0f}", spread(own, 0), spread(ours, 0), f"{median(ours) / median(own):.2f}"))
    table("Mode change", ("The sensor's start, ms", "Alone, ms", "Through v4l2d, ms", "Ratio"), rows)
