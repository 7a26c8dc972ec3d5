"""Where captured frames go: as they are, or into a container that the file's name chooses."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Protocol

from v4l2d import client, errors

from .picture_options import STANDARD_OUTPUT

CONTAINERS = (".mkv", ".mp4", ".y4m")
_OTHER_MEDIA = (".avi", ".mov", ".webm", ".ts", ".gif", ".png")


class Writer(Protocol):
    def write(self, frame: client.Frame) -> None: ...

    def close(self) -> None: ...


class RawWriter:
    def __init__(self, name: str) -> None:
        self._file = sys.stdout.buffer if name == STANDARD_OUTPUT else Path(name).open("wb")  # noqa: SIM115
        if self._file.isatty():
            raise errors.InvalidArgument(f"{name} is a terminal, and pictures are not written to one. Name a file.")

    def write(self, frame: client.Frame) -> None:
        self.write_bytes(frame.data)

    def write_bytes(self, data: bytes | bytearray | memoryview) -> None:
        self._file.write(data)
        self._file.flush()

    def close(self) -> None:
        if self._file is not sys.stdout.buffer:
            self._file.close()


def writer_for(name: str) -> Callable[[client.Format, int | None], Writer]:
    """Returns what opens the file, given the stream's format and the most frames to write."""
    suffix = Path(name).suffix.lower()
    if suffix in _OTHER_MEDIA:
        raise errors.InvalidArgument(f"A {suffix} file cannot be recorded. Name it .mkv, .mp4 or .y4m, or .raw.")
    if suffix not in CONTAINERS:
        return lambda *_: RawWriter(name)
    from . import containers

    return partial(containers.Y4mWriter if suffix == ".y4m" else containers.MovieWriter, Path(name))
