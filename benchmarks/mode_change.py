"""How long a running client waits while the camera changes its mode for a newcomer."""

import itertools
import threading
import time
from statistics import median

import v4l2d
from tests.support.commands import run as run_command
from tests.support.waiting import until

from . import servers
from .report import spread, table

_START_DELAYS = (0.0, 0.3)
_CHANGES = 3


def _pause_ms() -> float:
    arrivals: list[float] = []
    device = v4l2d.device()
    with device.capture(format="YUYV", width=320, fps=15) as stream:
        reader = threading.Thread(target=lambda: arrivals.extend(time.monotonic() for _ in stream))
        reader.start()
        until(lambda: len(arrivals) >= 15)
        first = len(arrivals) - 1
        with device.capture(format="YUYV", width=640, fps=15):
            joined = len(arrivals)
            until(lambda: len(arrivals) > joined + 2)
    reader.join()
    return max(later - earlier for earlier, later in itertools.pairwise(arrivals[first : joined + 2])) * 1000


def run(rounds: int) -> None:
    peer, rows = servers.build_client("mode_change"), []
    for start_delay in _START_DELAYS:
        own, ours = [], []
        with servers.usb_webcam(start_delay):
            for _ in range(rounds):
                own += [float(run_command(*peer, "/dev/video0").stdout) for _ in range(_CHANGES)]
                with servers.v4l2d_service():
                    _pause_ms()  # The first change loads PyAV, before the pause begins.
                    ours += [_pause_ms() for _ in range(_CHANGES)]
        rows.append((f"{start_delay * 1000:.0f}", spread(own, 0), spread(ours, 0), f"{median(ours) / median(own):.2f}"))
    table("Mode change", ("The sensor's start, ms", "Alone, ms", "Through v4l2d, ms", "Ratio"), rows)
