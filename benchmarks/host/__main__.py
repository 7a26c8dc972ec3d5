"""`make bench-host`. To add a part, write a module with `run(bench)` and name it in `PARTS`."""

import argparse
import importlib
import platform
from importlib.metadata import version
from pathlib import Path

from .bench import open_bench

PARTS = (
    "conversions",
    "picture",
    "sharing",
    "clients",
    "uhd",
    "bridges",
    "virtual",
    "libcamera",
    "flood",
    "scale",
    "naming",
)


def describe_machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine())
    packages = ", ".join(f"{name} {version(name)}" for name in ("av", "opencv-python-headless"))
    return f"{model}, Python {platform.python_version()}, {packages}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.host")
    parser.add_argument("--only", choices=PARTS, action="append", help="run this part; may be repeated")
    parser.add_argument("--rounds", type=int, default=5, help="how often each contender takes its turn")
    parser.add_argument("--seconds", type=float, default=2, help="the length of a turn")
    options = parser.parse_args()
    print(describe_machine())
    for name in options.only or PARTS:
        with open_bench(options.rounds, options.seconds) as bench:
            importlib.import_module(f"{__package__}.{name}").run(bench)


main()
