"""Naming and creating the next file of a series, beside 100,000 of its files and beside none."""

import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.report import spread, table
from v4l2d.cli.recording.names import FileNames

from .bench import Bench, ratio

_MANY, _NAMED = 100_000, 200
_PATTERNS = ("%06d.jpg", "%F.jpg")


def _name(pattern: str, count: int, is_new_run: bool) -> float:
    """Microseconds for each file."""
    names = FileNames(pattern, is_series=True)
    names.resume()
    began = time.perf_counter()
    for _ in range(count):
        if is_new_run:
            names = FileNames(pattern, is_series=True)
            names.resume()
        names.claim(lambda path: path.touch(exist_ok=False))
    return (time.perf_counter() - began) / count * 1e6


def _name_in_new_directory(parent: str, pattern: str, is_new_run: bool) -> float:
    return _name(str(Path(tempfile.mkdtemp(dir=parent), pattern)), _NAMED, is_new_run)


def run(bench: Bench) -> None:
    rows = []
    for pattern in _PATTERNS:
        with tempfile.TemporaryDirectory() as directory:
            _name(full := f"{directory}/full/{pattern}", _MANY, is_new_run=False)
            for label, is_new_run in (("in one run", False), ("each in a new run", True)):
                times = bench.take_turns(
                    {
                        "none": partial(_name_in_new_directory, directory, pattern, is_new_run),
                        "many": partial(_name, full, _NAMED, is_new_run),
                    }
                )
                figures = spread(times["none"], 0), spread(times["many"], 0), ratio(times["many"], times["none"])
                rows.append((f"`{pattern}`, {label}", *figures))
    table("Naming the next file", ("Pattern", "New directory, µs", f"{_MANY:,} files, µs", "Ratio"), rows)
