"""How quickly `v4l2dctl` starts."""

import sys
import time
from collections import defaultdict
from statistics import median

from tests.support.commands import BIN
from tests.support.commands import run as run_command

from .report import spread, table
from .servers import v4l2d_service, vivid

_COMMANDS = {
    '`python -c "import asyncio"`': (sys.executable, "-c", "import asyncio"),
    "`v4l2dctl list`": (BIN / "v4l2dctl", "list"),
}


def run(rounds: int) -> None:
    times = defaultdict(list)
    with vivid(), v4l2d_service():
        for _ in range(rounds * 3):
            for name, command in _COMMANDS.items():
                began = time.monotonic()
                run_command(*command)
                times[name].append((time.monotonic() - began) * 1000)
    bare = median(next(iter(times.values())))
    table(
        "Command",
        ("", "ms", "Ratio"),
        ((name, spread(own, 0), f"{median(own) / bare:.2f}") for name, own in times.items()),
    )
