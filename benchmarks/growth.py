"""Whether the daemon grows over 5,000 frames."""

import v4l2d
from tests.support.frames import take
from tests.support.process import holdings, status

from .report import table
from .servers import v4l2d_service, vivid


def run(_: int) -> None:
    rows = []
    with vivid(), v4l2d_service() as [pid], v4l2d.capture(width=320, height=180, fps=60) as stream:
        for seen, more in ((0, 500), (500, 2500), (3000, 2500)):
            take(stream, more)
            rows.append((seen + more, status(pid, "VmRSS"), holdings(pid)[0]))
    table("Growth", ("Frames", "Resident, KiB", "Descriptors"), rows)
