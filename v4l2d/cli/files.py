"""Naming files, and writing them so that a crash or a full disk loses as little as possible."""

import itertools
import os
import re
import stat
import sys
import time
from contextlib import suppress
from pathlib import Path

from v4l2d import errors

STANDARD_OUTPUT = "-"
_DESCRIPTOR_DIRECTORIES = ("/dev/std", "/dev/fd/", "/proc/")
_TIME = re.compile(r"%[-_]?[aAbBCdeFGHIjklmMpRsSTuUVwWyYzZ%]")
_COUNTER = re.compile(r"%0([1-9])d")  # As FFmpeg writes it.
_FIELD = re.compile(f"{_COUNTER.pattern}|{_TIME.pattern}")


class OutputFile:
    """Unbuffered. After an error it writes nothing more, so that a muxer cannot spoil what is written.

    `check` raises that error, since FFmpeg would swallow an exception from `write`.
    """

    def __init__(self, path: Path | None) -> None:
        """None is standard output."""
        self._name = str(path or "the output")
        self._file = path.open("wb", 0) if path else open(sys.stdout.fileno(), "wb", 0, closefd=False)  # noqa: SIM115
        self._error: OSError | None = None
        self.seek, self.tell, self.seekable = self._file.seek, self._file.tell, self._file.seekable
        if self._file.isatty():
            raise errors.InvalidArgument(f"{path} is a terminal, and pictures are not written to one. Name a file.")

    def write(self, data: bytes | bytearray | memoryview) -> int:
        rest = memoryview(data).cast("B")
        try:
            while rest and not self._error:
                rest = rest[os.write(self._file.fileno(), rest) :]
        except OSError as error:
            error.filename, self._error = self._name, error
        return len(data)

    def check(self) -> None:
        if self._error:
            raise self._error

    def close(self) -> None:
        self._file.close()
        self.check()


def replace_file(path: Path, data: bytes | memoryview) -> None:
    """A reader sees the old file or the new one, each whole. A device, a pipe or /dev/stdout is only written to."""
    target = Path(os.path.realpath(path))
    old = target.stat() if target.exists() else None
    is_special = str(path.absolute()).startswith(_DESCRIPTOR_DIRECTORIES) or (old and not stat.S_ISREG(old.st_mode))
    if is_special or (old and not (os.access(target, os.W_OK) and os.access(target.parent, os.W_OK))):
        file = OutputFile(path)
        file.write(data)
        file.close()
        return
    draft = target.with_name(f".v4l2d-{os.urandom(6).hex()}")
    try:
        with draft.open("xb") as new:
            if old:
                with suppress(PermissionError):
                    os.fchown(new.fileno(), old.st_uid, old.st_gid)
                with suppress(PermissionError):
                    os.fchmod(new.fileno(), stat.S_IMODE(old.st_mode))
            new.write(data)
            new.flush()
            os.fsync(new.fileno())
        draft.replace(target)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        with suppress(OSError):
            draft.unlink()


class FileNames:
    """In a series, no name is that of an existing file. Any other percent sign stays as it is."""

    def __init__(self, pattern: str, is_series: bool) -> None:
        self.given: list[str] = []
        self._pattern = pattern
        self._is_series = is_series
        self._numbers = itertools.count(1)

    def next(self) -> Path:
        """For a series or a pattern, it creates the directory."""
        path = self._free() if self._is_series else self._expanded(1)
        if is_made_up := self._is_series or _FIELD.search(self._pattern):
            path.parent.mkdir(parents=True, exist_ok=True)
        self.given.append(str(path) if is_made_up else self._pattern)
        return path

    def _free(self) -> Path:
        fields = [field for field in _FIELD.finditer(self._pattern) if field[0] != "%%"]
        first = self._expanded(0)
        if any(field[1] for field in fields):
            paths = (self._expanded(number) for number in self._numbers)
        elif fields:
            paths = (first.with_stem(f"{first.stem}-{count}") if count else first for count in itertools.count())
        else:
            paths = (first.with_stem(f"{first.stem}-{number:04}") for number in self._numbers)
        return next(path for path in paths if not path.exists())

    def _expanded(self, number: int) -> Path:
        now = time.localtime()
        return Path(_FIELD.sub(lambda m: f"{number:0{m[1]}}" if m[1] else time.strftime(m[0], now), self._pattern))
