"""How start-up and GetManagedObjects grow with the number of nodes, on simulated webcams."""

import os
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median
from unittest import mock

from benchmarks.report import spread, table
from tests.rig.control import Rig
from tests.rig.hardware import COLOUR, METADATA, webcam
from tests.support.bus import private_bus
from tests.support.commands import run as run_command
from v4l2d.testing.bus import variables_for

from .bench import Bench

_NODE_COUNTS = (0, 50, 100, 200)
_LIST = ("busctl", "--user", "--quiet", "call", "org.v4l2d", "/org/v4l2d", "org.freedesktop.DBus.ObjectManager")


def _measure(nodes: int) -> tuple[float, float]:
    hardware = {str(n): webcam(n, f"S{n}", nodes=(COLOUR, METADATA)) for n in range(nodes // 2)}
    with tempfile.TemporaryDirectory() as directory, private_bus() as (_, address):
        rig = Rig(Path(directory), "session")
        with mock.patch.dict(os.environ, variables_for(address)):
            began = time.monotonic()
            rig.start(**hardware)
            while rig.log.count("Added") < len(hardware):
                time.sleep(0.02)
            started = time.monotonic()
            run_command(*_LIST, "GetManagedObjects")  # Its announcements are out of the way after this.
            asked = time.monotonic()
            run_command(*_LIST, "GetManagedObjects")
            listed = time.monotonic()
        rig.kill()
    return (started - began) * 1000, (listed - asked) * 1000


def run(bench: Bench) -> None:
    times = bench.take_turns({nodes: partial(_measure, nodes) for nodes in _NODE_COUNTS})
    rows = []
    for nodes in _NODE_COUNTS:
        row: list[object] = [nodes]
        for own, empty in zip(zip(*times[nodes], strict=True), zip(*times[0], strict=True), strict=True):
            row += [spread(own, 0), f"{(median(own) - median(empty)) / nodes:.1f}" if nodes else ""]
        rows.append(row)
    table(
        "Many nodes",
        ("Nodes", "Start-up, ms", "Added by each node", "GetManagedObjects, ms", "Added by each node"),
        rows,
    )
