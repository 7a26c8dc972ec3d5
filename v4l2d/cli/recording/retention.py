"""Keeping a series within `--max-age` and `--max-size`, by removing its oldest files."""

import math
import os
import time
from argparse import Namespace
from collections import OrderedDict
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from v4l2d import errors
from v4l2d.cli.files import try_lock
from v4l2d.cli.output import warn

from .names import FileNames

_SCAN_SHARE = 0.01  # The most of the time that goes to listing the series again, to see what other programs did to it.


class _File(NamedTuple):
    modified: float
    path: Path
    size: int


class Retention:
    def __init__(self, names: FileNames, options: Namespace) -> None:
        self.is_on = bool(options.max_age or options.max_size)
        if self.is_on and not names.is_made_up:
            raise errors.InvalidArgument(
                "--max-age and --max-size need a series of files. Give --segment or --interval, or a name with %04d."
            )
        self._names = names
        self._max_age, self._max_size = options.max_age or math.inf, options.max_size or math.inf
        self._spared = Path(os.path.realpath(options.latest)) if options.latest else None
        self._files: OrderedDict[Path, _File] = OrderedDict()  # The oldest first.
        self._size = 0
        self._next_scan = 0.0
        self._last_problem = ""

    def prune(self, newest: Path | None = None) -> None:
        """`newest` has just been finished. It stays, and so do later files and those that are being recorded."""
        if not self.is_on:
            return
        if time.monotonic() >= self._next_scan:
            self._scan()
        if newest:
            self._note(newest)
        cutoff, in_use = time.time() - self._max_age, []
        while len(self._files) > 1 and (oldest := next(iter(self._files.values()))).path != newest:
            if self._size <= self._max_size and oldest.modified >= cutoff:
                break
            if _describe(oldest.path) != oldest:  # It has grown or gone since it was listed.
                self._note(oldest.path)
                continue
            self._size -= self._files.pop(oldest.path).size
            if not self._remove(oldest):
                in_use.append(oldest.path)
        for path in in_use:
            self._note(path)

    def _scan(self) -> None:
        began = time.monotonic()
        found = sorted(filter(None, map(_describe, map(Path, self._names.existing()))))
        self._files, self._size = OrderedDict((file.path, file) for file in found), sum(file.size for file in found)
        self._next_scan = began + (time.monotonic() - began) / _SCAN_SHARE

    def _note(self, path: Path) -> None:
        """Look at a file afresh. Unless it is unchanged, it becomes the newest."""
        if (file := _describe(path)) != self._files.get(path):
            if old := self._files.pop(path, None):
                self._size -= old.size
            if file:
                self._files[path] = file
                self._size += file.size

    def _remove(self, file: _File) -> bool:
        """False if it is being recorded."""
        if file.path.resolve() == self._spared:
            return True
        try:
            with file.path.open("rb") as opened:
                is_just_claimed = not file.size and time.time() - file.modified < 60  # It may not be locked yet.
                if is_just_claimed or not try_lock(opened.fileno()):
                    return False
                file.path.unlink()
        except FileNotFoundError:
            pass
        except OSError as error:
            if error.strerror != self._last_problem:
                self._last_problem = error.strerror or ""
                warn(f"Cannot remove {file.path}: {error.strerror}. The series may outgrow its limit.")
        with suppress(OSError):  # The directories that the pattern made, as far as they are empty.
            for directory in file.path.relative_to(self._names.root).parents[:-1]:
                (self._names.root / directory).rmdir()
        return True


def _describe(path: Path) -> _File | None:
    with suppress(OSError):
        status = path.lstat()
        return _File(status.st_mtime, path, status.st_size)
    return None
