"""The names that a pattern gives: claiming the next one, and recognising those of earlier runs."""

import errno
import os
import re
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from v4l2d import errors
from v4l2d.cli.files import create_file, replace_file
from v4l2d.cli.output import warn

_T = TypeVar("_T")
_MONTH, _DAY, _HOUR, _MINUTE = "0[1-9]|1[0-2]", "0[1-9]|[12][0-9]|3[01]", "[01][0-9]|2[0-3]", "[0-5][0-9]"
_YEAR = "(?:19|2[0-9])[0-9]{2}"
# What strftime writes for each letter. Python leaves LC_TIME as "C", so the words are English.
_TIME_PATTERNS = {
    letter: pattern
    for letters, pattern in {
        "a": "Mon|Tue|Wed|Thu|Fri|Sat|Sun",
        "A": "(?:Mon|Tues|Wednes|Thurs|Fri|Satur|Sun)day",
        "b": "Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec",
        "B": "January|February|March|April|May|June|July|August|September|October|November|December",
        "CUVWy": "[0-9]{2}",
        "d": _DAY,
        "ekl": "[ 1-3][0-9]",
        "F": f"{_YEAR}-(?:{_MONTH})-(?:{_DAY})",
        "GY": _YEAR,
        "H": _HOUR,
        "Im": _MONTH,
        "j": "[0-3][0-9]{2}",
        "MS": _MINUTE,
        "p": "AM|PM",
        "R": f"(?:{_HOUR}):{_MINUTE}",
        "s": "[0-9]{10}",
        "T": f"(?:{_HOUR}):{_MINUTE}:{_MINUTE}",
        "uw": "[0-7]",
        "z": " *[+-] *[0-9]{1,4}",
        "Z": "[A-Z]{3,5}|[+-][0-9]{2,4}",
        "%": "%",
    }.items()
    for letter in letters
}
_PADDED = "CdeHIjklmMSUVWy"  # `%-d` and `%_d` change their padding.
_FIELD = re.compile(rf"%0([1-9])d|%([-_]?)([{''.join(_TIME_PATTERNS)}])")  # A counter as FFmpeg writes it, or a time.
_COUNTER = re.compile(r"%%|%0([1-9])d")
_REPEAT = "(?:_[a-z]?(?P<number>(?<=_)[0-9]{4}|(?<!_)[0-9]{5,}))?"  # As `_name` writes it, so not _120000.
_LONGEST_COUNTER = 7  # So that clip-20260131.mkv does not pass for one of clip-0001.mkv and its successors.
_SERIES_ATTRIBUTE = "user.v4l2d.series"


class FileNames:
    """A name made from a pattern is never that of an existing file, and sorts after those that it gave before.

    The directory keeps the last number in an extended attribute, so that no run has to list it. That is only a hint:
    each name is claimed by an exclusive create.
    """

    def __init__(self, pattern: str, is_series: bool) -> None:
        """A series with no field in its pattern gets a counter. A percent sign that begins no field stays."""
        has_field = any(field[3] != "%" for field in _FIELD.finditer(pattern))
        self.is_made_up = is_series or has_field
        self.last = pattern if self.is_made_up else _expanded(pattern, 0, time.localtime())  # The latest name.
        if not (path := Path(pattern)).name:
            raise errors.InvalidArgument(f"{path} is a directory. Give the name of a file.")
        self._pattern = str(path.with_stem(f"{path.stem}-%04d") if is_series and not has_field else path)
        self._width = next((int(field[1]) for field in _COUNTER.finditer(self._pattern) if field[1]), 0)
        parts = Path(self._pattern).parts
        fixed = next((index for index, part in enumerate(parts) if _FIELD.search(part)), len(parts))
        self.root = Path(*parts[:fixed])  # The deepest directory that all the files share.
        self._parts = parts[fixed:]
        self._mark = os.fsencode("/".join(self._parts))
        self._hint_attribute = f"user.v4l2d.last.{zlib.crc32(self._mark):08x}"
        # The first part that the number changes. The hint is kept in the directory above it.
        counted = (i for i, part in enumerate(self._parts) if any(field[1] for field in _COUNTER.finditer(part)))
        self._numbered_part = next(counted, len(self._parts) - 1)
        self._number, self._first_name = 0, Path()  # Without a counter, the number counts repeats of that name.

    def resume(self, is_pruned: bool = False) -> None:
        """Find where earlier runs stopped. It may list a directory, so call it before frames come.

        Only a counter needs that, or a series whose first files may have been removed.
        """
        if not (self._width or is_pruned):
            return
        now = time.localtime()
        directory, self._first_name = self._directory(now), self._name(0, now)
        self._number, name = self._hint(directory)
        if name and os.path.lexists(directory / name) and not os.path.lexists(self._name(self._number + 1, now)):
            self._number *= bool(self._width) or directory / name == self._name(self._number, now)
            return
        found = self._walk(directory, self._numbered_part)
        own = (number for path, number in found if self._width or Path(path) == self._name(number, now))
        self._number = max(own, default=0)
        with suppress(OSError):
            os.removexattr(directory, self._hint_attribute)

    def claim(self, create: Callable[[Path], _T], when: float | None = None) -> _T:
        """Call `create` with one name after another, until it does not raise `FileExistsError`."""
        now = time.localtime(when)
        if not self.is_made_up:
            created = create(path := self._name(0, now))
            with suppress(OSError):  # So that the limit of clip-0001.mkv and its successors spares clip-2026.mkv.
                os.setxattr(path, _SERIES_ATTRIBUTE, b"")
            return created
        directory = self._directory(now)
        number = self._next_number(directory, now)
        while True:
            if not os.path.lexists(path := self._name(number, now)):
                path.parent.mkdir(parents=True, exist_ok=True)
                try:
                    created = create(path)
                    break
                except FileExistsError:
                    pass
                except FileNotFoundError:  # Another recorder's limit may have just removed the empty directory.
                    if path.parent.exists():
                        raise
                    continue
            number = self._after_taken(number, now)
        if self._width and self._number < 10**self._width <= number:
            warn(f"From {path} on, the numbers are longer and sort out of order. Use a wider counter, such as %08d.")
        self._number, self.last = number, str(path)
        with suppress(OSError):
            os.setxattr(path, _SERIES_ATTRIBUTE, self._mark)
            if number:
                os.setxattr(directory, self._hint_attribute, os.fsencode(f"{number} {path.relative_to(directory)}"))
        return created

    def save(self, data: bytes, when: float | None = None) -> None:
        """Write a whole file. Only a plain name is replaced."""
        self.claim(lambda path: (create_file if self.is_made_up else replace_file)(path, data), when)

    def existing(self) -> Iterator[str]:
        """The regular files that the pattern could have made, but for those that are marked as another pattern's."""
        for path, number in self._walk(self.root, 0):
            try:
                is_own = os.getxattr(path, _SERIES_ATTRIBUTE) == self._mark
            except OSError as error:  # What looks like a repeat and lacks the mark may be a time, as in _1200.
                is_own = bool(self._width or not number or error.errno == errno.EOPNOTSUPP)
            if is_own:
                yield path

    def _next_number(self, directory: Path, now: time.struct_time) -> int:
        """Another recorder may have gone further, and then the hint has its number."""
        hinted, name = self._hint(directory)
        if self._width:
            return max(self._number, hinted) + 1
        earlier, self._first_name = self._first_name, self._name(0, now)
        is_repeat = earlier == self._first_name and (self._number or self.last == str(earlier))
        is_hinted = name and directory / name == self._name(hinted, now) and os.path.lexists(directory / name)
        return max(self._number + 1 if is_repeat else 0, hinted + 1 if is_hinted else 0)

    def _after_taken(self, taken: int, now: time.struct_time) -> int:
        """The end of a run of taken numbers, found by doubling the step and then bisecting."""
        step = 1
        while os.path.lexists(self._name(taken + step, now)):
            taken, step = taken + step, step * 2
        while step := step // 2:
            taken += step * os.path.lexists(self._name(taken + step, now))
        return taken + 1

    def _hint(self, directory: Path) -> tuple[int, str]:
        with suppress(OSError, ValueError):
            number, name = os.fsdecode(os.getxattr(directory, self._hint_attribute)).split(" ", 1)
            return int(number), name
        return 0, ""

    def _directory(self, now: time.struct_time) -> Path:
        return self.root.joinpath(*(_expanded(part, 0, now) for part in self._parts[: self._numbered_part]))

    def _name(self, number: int, now: time.struct_time) -> Path:
        path = Path(_expanded(self._pattern, number, now))
        if self._width or not number:
            return path
        # "_" sorts after the "." of the first name. From 10000 on, a letter for the length keeps the order.
        length = chr(ord("a") + len(str(number)) - 5) if number > 9999 else ""
        suffix = _suffix(self._parts[-1])
        return path.with_name(f"{path.name.removesuffix(suffix)}_{length}{number:04}{suffix}")

    def _walk(self, directory: Path | str, depth: int, number: int = 0) -> Iterator[tuple[str, int]]:
        """The files whose names fit, with their numbers. It follows no symbolic link."""
        is_last = depth == len(self._parts) - 1
        matches = self._matcher(self._parts[depth], is_last and not self._width)
        with suppress(FileNotFoundError, NotADirectoryError, PermissionError), os.scandir(directory) as entries:
            for entry in entries:
                if match := matches(entry.name):
                    own = int(match.groupdict().get("number") or number)
                    if is_last and entry.is_file(follow_symlinks=False):
                        yield entry.path, own
                    elif not is_last and entry.is_dir(follow_symlinks=False):
                        yield from self._walk(entry.path, depth + 1, own)

    def _matcher(self, part: str, may_repeat: bool) -> Callable[[str], re.Match[str] | None]:
        suffix = _suffix(part)
        stem, pattern, at = part.removesuffix(suffix), "", 0
        for field in _FIELD.finditer(stem):
            if field[1]:
                width, longest = int(field[1]), max(_LONGEST_COUNTER, len(str(self._number)), int(field[1]))
                group = "?:" if "?P<number>" in pattern else "?P<number>"
                piece = f"({group}[0-9]{{{width}}}|[1-9][0-9]{{{width - 1},{longest - 1}}})"
            else:
                piece = " *[0-9]{1,3}" if field[2] and field[3] in _PADDED else f"(?:{_TIME_PATTERNS[field[3]]})"
            pattern, at = pattern + re.escape(stem[at : field.start()]) + piece, field.end()
        return re.compile(pattern + re.escape(stem[at:]) + _REPEAT * may_repeat + re.escape(suffix)).fullmatch


def _suffix(part: str) -> str:
    return "" if "%" in (suffix := Path(part).suffix) else suffix


def _expanded(pattern: str, number: int, now: time.struct_time) -> str:
    return _FIELD.sub(lambda field: f"{number:0{field[1]}}" if field[1] else time.strftime(field[0], now), pattern)
