"""What a frame costs, how late it is, and how soon the first one comes."""

import select
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from statistics import median

from tests.support.bus import running
from tests.support.process import cpu_seconds, status

from . import servers
from .report import spread, table

_WARM_UP, _WINDOW = 7, 10  # The daemon looks at its mode once more, 5 s after a client has come.
_COLD_STARTS = 3
_TIME_TO_GO_COLD = {"PipeWire": 7}  # WirePlumber keeps an unused camera set up for 5 s.
_DIGITS = {"client": 2, "rate": 1, "delay": 1, "memory": 0}
Figures = dict[str, list[float]]
Results = dict[tuple[str, int], Figures]  # By contender and number of clients.


def _cpu_ns(pids: Sequence[int]) -> int:
    return round(sum(map(cpu_seconds, pids)) * 1e9)


@contextmanager
def _client(command: Sequence[object]) -> Iterator[subprocess.Popen[bytes]]:
    """Yields once it has its first frame."""
    with running(*command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, bufsize=0) as client:
        said = b""
        while b"<" not in said:
            more = select.select([client.stdout], [], [], 60)[0] and client.stdout.read(4096)
            assert more, f"{command} gave no frame: {said!r}"
            said += more
        yield client


def _first_frame_ms(command: Sequence[object], pause: float) -> float:
    time.sleep(pause)
    began = time.monotonic()
    with _client(command):
        return (time.monotonic() - began) * 1000


def _measure(server: list[int], command: Sequence[object], count: int, figures: Figures) -> None:
    with ExitStack() as stack:
        clients = [stack.enter_context(_client(command)) for _ in range(count)]
        groups = (server or [clients[0].pid], [client.pid for client in clients])
        time.sleep(_WARM_UP)
        if not server:
            clients[0].stdout.read(1 << 16)
        began, cpu_before = time.monotonic_ns(), [_cpu_ns(group) for group in groups]
        time.sleep(_WINDOW)
        cpu = [_cpu_ns(group) - before for group, before in zip(groups, cpu_before, strict=True)]
        ended = time.monotonic_ns()
        figures["memory"].append(sum(status(pid, "VmRSS") for pid in groups[0]) / 1024)
        for client in clients:
            client.terminate()
        outputs = [client.stdout.read() for client in clients]
    if server:
        notes = [[tuple(map(int, line.split())) for line in output.splitlines() if line] for output in outputs]
        delays = [[(arrived - taken) / 1e6 for arrived, taken in own if began <= arrived < ended] for own in notes]
        counts = [len(own) for own in delays]
        figures["delay"].append(median(delay for own in delays for delay in own))
        figures["client"].append(cpu[1] / sum(counts) / 1e6)
    else:
        counts = [outputs[0].count(b"<")]
    figures["server"].append(cpu[0] / max(counts) / 1e6)
    figures["rate"].append(min(counts) / (ended - began) * 1e9)


def _contenders(fourcc: str) -> dict[str, tuple[Callable[[], AbstractContextManager[list[int]]], Sequence[object]]]:
    return {
        "v4l2-ctl": (servers.no_server, servers.v4l2_ctl(fourcc)),
        "PipeWire": (servers.pipewire, (*servers.build_client("pipewire_client", "libpipewire-0.3"), fourcc)),
        "v4l2d": (servers.v4l2d_service, (*servers.build_client("v4l2d_client", "libsystemd"), fourcc)),
    }


def run_raw(rounds: int) -> None:
    python_client = (sys.executable, "-m", "benchmarks.python_client")
    contenders = _contenders("YUYV")
    results: Results = defaultdict(lambda: defaultdict(list))
    with servers.vivid():
        for _ in range(rounds):
            for name, (serving, command) in contenders.items():
                with serving() as server:
                    for count in (1, 4, 16) if server else (1,):
                        _measure(server, command, count, results[name, count])
                    if name == "v4l2d":
                        _measure(server, python_client, 1, results["v4l2d, Python client", 1])
            for count in (1, 4):
                results["A bare Python loop", count]["server"].append(servers.bare_loop_cost(count))
    _report("Raw frames", results)


def run_cold_start(rounds: int) -> None:
    contenders = _contenders("YUYV")
    starts: Figures = defaultdict(list)
    idle: Figures = defaultdict(list)
    with servers.vivid():
        for _ in range(rounds):
            for name, (serving, command) in contenders.items():
                with serving() as server:
                    idle[name] += [sum(status(pid, "VmRSS") for pid in server) / 1024] if server else []
                    pause = _TIME_TO_GO_COLD.get(name, 2)
                    starts[name] += [_first_frame_ms(command, pause) for _ in range(_COLD_STARTS)]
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
                    for count in (1, 4):
                        _measure(server, command, count, results[name, count])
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
