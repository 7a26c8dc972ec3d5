"""Writing files so that a crash, a full disk or a second recorder loses as little as possible."""

import errno
import fcntl
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from v4l2d import errors

STANDARD_OUTPUT = "-"
_DESCRIPTOR_DIRECTORIES = ("/dev/std", "/dev/fd/", "/proc/")
_NO_HARD_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS)


class OutputFile:
    """Unbuffered. After an error it writes nothing more, so that a muxer cannot spoil what is written.

    `check` raises that error, since FFmpeg would swallow an exception from `write`.
    """

    def __init__(self, path: Path | None, is_new: bool = False) -> None:
        """None is standard output. With `is_new`, a name that is taken raises `FileExistsError`."""
        self._name = str(path or "the output")
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL * is_new
        descriptor = os.open(path, flags, 0o666) if path else sys.stdout.fileno()
        self._file = open(descriptor, "wb", 0, closefd=bool(path))  # noqa: SIM115
        self._error: OSError | None = None
        self.seek, self.tell, self.seekable = self._file.seek, self._file.tell, self._file.seekable
        if self._file.isatty():
            raise errors.InvalidArgument(f"{path} is a terminal, and pictures are not written to one. Name a file.")
        if path and stat.S_ISREG(os.fstat(descriptor).st_mode):
            if not try_lock(descriptor) and not is_new:
                raise errors.Failed(f"Another program is writing {path}. Give another name, or one with %04d in it.")
            self._file.truncate(0)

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


def try_lock(descriptor: int) -> bool:
    """False if the file is being recorded. A recorder holds its lock until it closes the file."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # Some network file systems have no locks.
        return not isinstance(error, BlockingIOError)
    return True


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
    with _draft(path, target.parent, data, old) as draft:
        draft.replace(target)


def create_file(path: Path, data: bytes | memoryview) -> None:
    """The file appears whole. A name that is taken raises `FileExistsError`."""
    with _draft(path, path.parent, data) as draft:
        try:
            os.link(draft, path)
        except OSError as error:
            if error.errno not in _NO_HARD_LINKS:
                raise
            path.touch(exist_ok=False)  # On FAT, claim the name with O_EXCL first.
            draft.replace(path)


@contextmanager
def _draft(path: Path, directory: Path, data: bytes | memoryview, like: os.stat_result | None = None) -> Iterator[Path]:
    """A hidden file with the data on disk, which is to become `path`."""
    draft = directory / f".v4l2d-{os.urandom(6).hex()}"
    try:
        with draft.open("xb") as new:
            if like:
                with suppress(PermissionError):
                    os.fchown(new.fileno(), like.st_uid, like.st_gid)
                with suppress(PermissionError):
                    os.fchmod(new.fileno(), stat.S_IMODE(like.st_mode))
            new.write(data)
            new.flush()
            os.fsync(new.fileno())
        yield draft
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        with suppress(OSError):
            draft.unlink()
