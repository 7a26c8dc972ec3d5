"""File names with strftime patterns, and the numbering of a series."""

import itertools
import re
import time
from pathlib import Path

_TIME = re.compile(r"%[-_]?[aAbBCdeFGHIjklmMpRsSTuUVwWyYzZ%]")
_COUNTER = re.compile(r"%0([1-9])d")  # As FFmpeg writes it.
_FIELD = re.compile(f"{_COUNTER.pattern}|{_TIME.pattern}")


class FileNames:
    """In a series, no name is that of an existing file. Any other percent sign stays as it is."""

    def __init__(self, pattern: str, is_series: bool) -> None:
        self.given: list[str] = []
        self._pattern = pattern
        self._is_series = is_series
        self._numbers = itertools.count(1)

    def next(self) -> Path:
        """For a series or a pattern, it creates the directory."""
        path = self._free() if self._is_series else self._expanded(self._pattern, 1)
        if self._is_series or _FIELD.search(self._pattern):
            path.parent.mkdir(parents=True, exist_ok=True)
        self.given.append(str(path) if self._is_series or _FIELD.search(self._pattern) else self._pattern)
        return path

    def _free(self) -> Path:
        fields = [field for field in _FIELD.finditer(self._pattern) if field[0] != "%%"]
        first = self._expanded(self._pattern, 0)
        if any(field[1] for field in fields):
            paths = (self._expanded(self._pattern, number) for number in self._numbers)
        elif fields:
            paths = (first.with_stem(f"{first.stem}-{count}") if count else first for count in itertools.count())
        else:
            paths = (first.with_stem(f"{first.stem}-{number:04}") for number in self._numbers)
        return next(path for path in paths if not path.exists())

    @staticmethod
    def _expanded(pattern: str, number: int) -> Path:
        now = time.localtime()
        return Path(_FIELD.sub(lambda m: f"{number:0{m[1]}}" if m[1] else time.strftime(m[0], now), pattern))
