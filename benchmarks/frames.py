"""What a frame costs, how late it is, and how soon the first one comes."""

import sys
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from statistics import median
from typing import NamedTuple

from tests.support.process import cpu_seconds, status

from . import servers
from .clients import client, frame_times
from .report import spread, table

_WINDOW = 4
_WARM_UP = {"PipeWire": 2}
_USUAL_WARM_UP = 5.5  # The daemon looks at its mode once more, 5 s after a client has come.
_RAW_COUNTS = (1, 4, 16)
_COLD_STARTS = 4
_TIME_TO_GO_COLD = {"PipeWire": 7}  # WirePlumber keeps an unused camera set up for 5 s.
_DIGITS = {"client": 2, "rate": 1, "delay": 1, "memory": 0}
Figures = dict[str, list[float]]
Results = dict[tuple[str, int], Figures]  # By contender and number of clients.


def _cpu_ns(pids: Sequence[int]) -> int:
    return round(sum(map(cpu_seconds, pids)) * 1e9)


def _memory(pids: Sequence[int]) -> float:
    return sum(status(pid, "VmRSS") for pid in pids) / 1024


def _first_frame_ms(command: Sequence[object], pause: float) -> float:
    time.sleep(pause)
    began = time.monotonic()
    with client(command):
        return (time.monotonic() - began) * 1000


class _Window(NamedTuple):
    clients: int
    began: int
    ended: int
    server_cpu: int
    client_cpu: int
    memory: float


def _watch(server: Sequence[int], clients: Sequence[int]) -> _Window:
    began, server_before, clients_before = time.monotonic_ns(), _cpu_ns(server), _cpu_ns(clients)
    time.sleep(_WINDOW)
    ended, server_after, clients_after = time.monotonic_ns(), _cpu_ns(server), _cpu_ns(clients)
    return _Window(
        len(clients), began, ended, server_after - server_before, clients_after - clients_before, _memory(server)
    )


def _measure(name: str, server: list[int], command: Sequence[object], counts: Sequence[int], results: Results) -> None:
    """Clients join until there are as many as each of `counts` says."""
    clients, windows = [], []
    with ExitStack() as stack:
        for count in counts:
            clients += [stack.enter_context(client(command)) for _ in range(count - len(clients))]
            time.sleep(_WARM_UP.get(name, _USUAL_WARM_UP))
            windows.append(_watch(server, [each.pid for each in clients]))
        notes = frame_times(*clients)
    for count, began, ended, server_cpu, client_cpu, memory in windows:
        delays = [[arrived - taken for arrived, taken in own if began <= arrived < ended] for own in notes[:count]]
        frames, figures = [len(own) for own in delays], results[name, count]
        figures["server"].append(server_cpu / max(frames) / 1e6)
        figures["client"].append(client_cpu / sum(frames) / 1e6)
        figures["rate"].append(min(frames) / (ended - began) * 1e9)
        figures["delay"].append(median(delay for own in delays for delay in own) / 1e6)
        figures["memory"].append(memory)


def _measure_alone(command: Sequence[object], figures: Figures) -> None:
    """For v4l2-ctl, which needs no server, and prints a mark for each frame."""
    with client(command) as program:
        time.sleep(1)
        program.stdout.read(1 << 16)
        window = _watch([program.pid], [])
        frames = program.stdout.read(1 << 16).count(b"<")
    figures["server"].append(window.server_cpu / frames / 1e6)
    figures["rate"].append(frames / (window.ended - window.began) * 1e9)
    figures["memory"].append(window.memory)


def _contenders(fourcc: str) -> dict[str, tuple[Callable[[], AbstractContextManager[list[int]]], Sequence[object]]]:
    return {
        "v4l2-ctl": (lambda: nullcontext([]), servers.v4l2_ctl(fourcc)),
        "PipeWire": (servers.pipewire, (*servers.build_client("pipewire_client", "libpipewire-0.3"), fourcc)),
        "v4l2d": (servers.v4l2d_service, (*servers.build_client("v4l2d_client", "libsystemd"), fourcc, 1280, 720, 30)),
    }


def run_raw(rounds: int) -> None:
    python_client = (sys.executable, "-m", "benchmarks.python_client")
    contenders = _contenders("YUYV")
    _, alone = contenders.pop("v4l2-ctl")
    results: Results = defaultdict(lambda: defaultdict(list))
    with servers.vivid():
        for _ in range(rounds):
            _measure_alone(alone, results["v4l2-ctl", 1])
            for name, (serving, command) in contenders.items():
                with serving() as server:
                    _measure(name, server, command, _RAW_COUNTS, results)
                    if name == "v4l2d":
                        _measure("v4l2d, Python client", server, python_client, (1,), results)
            for count, cost in zip(_RAW_COUNTS, servers.bare_loop_costs(_RAW_COUNTS), strict=True):
                results["A bare Python loop", count]["server"].append(cost)
    _report("Raw frames", results)


def run_cold_start(rounds: int) -> None:
    contenders = _contenders("YUYV")
    _, ours = contenders["v4l2d"]
    further_clients = {
        "v4l2d": {
            "v4l2d, for a user whom polkit checks": (*servers.as_member_of_video(), *ours),
            "v4l2d's client, only finding the camera": ours[:1],
        }
    }
    starts: Figures = defaultdict(list)
    idle: Figures = defaultdict(list)
    with servers.vivid():
        for _ in range(rounds):
            for name, (serving, command) in contenders.items():
                with serving() as server:
                    idle[name] += [_memory(server)] if server else []
                    pause = 0  # The camera is closed at first.
                    for row, program in {name: command, **further_clients.get(name, {})}.items():
                        for _ in range(_COLD_STARTS):
                            starts[row].append(_first_frame_ms(program, pause))
                            pause = _TIME_TO_GO_COLD.get(name, 1.5)
    rows = (
        (name, spread(times, 0), f"{median(times) / median(starts['v4l2-ctl']):.2f}", spread(idle[name], 1))
        for name, times in starts.items()
    )
    table("Cold start", ("", "First frame, ms", "× v4l2-ctl", "Idle memory, MiB"), rows)


def run_mjpeg(rounds: int) -> None:
    contenders = _contenders("MJPG")
    results: Results = defaultdict(lambda: defaultdict(list))
    with servers.usb_webcam():
        for _ in range(rounds):
            for name in ("PipeWire", "v4l2d"):
                serving, command = contenders[name]
                with serving() as server:
                    _measure(name, server, command, (1, 4), results)
    _report("MJPEG frames", results)


def _report(title: str, results: Results) -> None:
    header = ("", "Clients", "Server CPU, ms a frame", "× PipeWire", "Each client's CPU, ms a frame")
    rows = (
        (
            *(name, count, spread(figures["server"])),
            f"{median(figures['server']) / median(results['PipeWire', count]['server']):.2f}",
            *(f"{median(figures[key]):.{digits}f}" if figures[key] else "" for key, digits in _DIGITS.items()),
        )
        for (name, count), figures in results.items()
    )
    table(title, (*header, "Slowest client, fps", "Delay, ms", "Server memory, MiB"), rows)
