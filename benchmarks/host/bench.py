"""What the parts share: a daemon, turns for the contenders, and counting CPU time."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import NamedTuple, TypeVar

import v4l2d
from benchmarks.report import spread
from tests.rig import footage
from tests.rig.control import Rig
from tests.support.bus import private_bus
from tests.support.process import cpu_seconds
from tests.support.waiting import until
from v4l2d.testing.bus import variables_for

_T = TypeVar("_T")
_Name = TypeVar("_Name")
_WARM_UP = 0.5
FPS = 30


class Cost(NamedTuple):
    """Milliseconds of CPU for each frame, and the slowest client's rate."""

    daemon: float
    clients: float
    fps: float

    @property
    def total(self) -> float:
        return self.daemon + self.clients


@dataclass
class Bench:
    rig: Rig
    rounds: int
    seconds: float
    _camera: tuple[str, tuple[int, int], int] | None = None

    def use_camera(self, fourcc: str, size: tuple[int, int], frames: Sequence[bytes], fps: int = FPS) -> None:
        if self._camera != (fourcc, size, fps):
            if self._camera:
                self.rig.unplug()
            self._camera = fourcc, size, fps
            v4l2d.set_default(footage.camera_playing(self.rig, fourcc, size, frames, (fps,)).id)

    def take_turns(self, contenders: Mapping[_Name, Callable[[], _T]]) -> dict[_Name, list[_T]]:
        """One after another in each round, so that a busy moment of the machine hits all alike."""
        rounds = [{name: measure() for name, measure in contenders.items()} for _ in range(self.rounds)]
        return {name: [each[name] for each in rounds] for name in contenders}

    def serve(self, *commands: Sequence[object]) -> Cost:
        """Run clients that each hold one stream, and print a line at their first frame."""
        with ExitStack() as stack:
            clients = [stack.enter_context(_started(command)) for command in commands]
            for client in clients:
                assert client.stdout.readline(), f"{client.args} got no frame"
            time.sleep(_WARM_UP)
            # The simulated sensor does the work of the camera and its DMA.
            sensor = Path(f"/proc/{self.rig.process.pid}/task/{self.rig.apply(footage.sensor_thread)}/schedstat")

            def clocks() -> list[float]:
                daemon = cpu_seconds(self.rig.process.pid) - int(sensor.read_text().split()[0]) / 1e9
                return [time.monotonic(), daemon, *(cpu_seconds(client.pid) for client in clients)]

            counted, counted_at = _frame_counts(), time.monotonic()
            before = clocks()
            time.sleep(self.seconds)
            elapsed, daemon, *own = (late - early for early, late in zip(before, clocks(), strict=True))
            counts, counting_time = _frame_counts(), time.monotonic() - counted_at
        until(lambda: not v4l2d.active_streams())
        rates = [(counts[client.pid] - counted[client.pid]) / counting_time for client in clients]
        each = [seconds / fps for seconds, fps in zip(own, rates, strict=True)]
        return Cost(daemon / max(rates) / elapsed * 1000, sum(each) / elapsed * 1000, min(rates))

    def call(self, function: Callable[[bytearray], object], frames: Sequence[bytes]) -> float:
        """A library's milliseconds of CPU for a frame, when frames come as a camera's do."""
        total, count, start = 0.0, round(self.seconds * FPS), time.monotonic()
        for number in range(-3, count):
            frame = bytearray(frames[number % len(frames)])
            began = time.process_time()
            function(frame)
            total += (time.process_time() - began) * (number >= 0)
            time.sleep(max(start + (number + 4) / FPS - time.monotonic(), 0))
        return total / count * 1000


@contextmanager
def open_bench(rounds: int, seconds: float) -> Iterator[Bench]:
    with private_bus() as (_, address), tempfile.TemporaryDirectory() as directory:
        os.environ.update(variables_for(address))
        rig = Rig(Path(directory), "session")
        rig.start()
        try:
            yield Bench(rig, rounds, seconds)
        finally:
            rig.kill()


def reader(use: str = "nothing", **options: object) -> list[object]:
    """The command for a Python client. `use` is one of `reader.USES`."""
    return [sys.executable, "-m", "benchmarks.host.reader", use, json.dumps(options)]


def ratio(values: Sequence[float], others: Sequence[float]) -> str:
    """The median of the rounds' own ratios."""
    return f"{median(value / other for value, other in zip(values, others, strict=True)):.2f}"


def totals(costs: Sequence[Cost]) -> list[float]:
    return [cost.total for cost in costs]


def rate(costs: Sequence[Cost]) -> str:
    return spread([cost.fps for cost in costs], 1)


def _frame_counts() -> dict[int, int]:
    return {stream.client_pid: stream.frames for stream in v4l2d.active_streams()}


@contextmanager
def _started(command: Sequence[object]) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.kill()
