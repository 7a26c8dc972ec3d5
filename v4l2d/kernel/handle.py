"""An open device node, and the one place where errno values turn into results and errors."""

import errno
import fcntl
import mmap
import os
from collections.abc import Iterator
from ctypes import Structure, c_uint32
from types import MethodType
from typing import Any, Protocol, Self, TypeVar

from v4l2d import errors

from . import ioctls
from .constants import Priority
from .ioctls import NAMES, VIDIOC_STREAMON

_NOT_APPLICABLE = (errno.EINVAL, errno.ENOTTY, errno.ENODATA)
_LONGEST_ENUMERATION = 1024  # Some drivers ignore the index and would answer forever.
_Entry = TypeVar("_Entry", bound=Structure)


class DeviceFile(Protocol):
    """The seam between v4l2d and a driver. Failures are `OSError`, as from the kernel."""

    def ioctl(self, request: int, argument: Any, /) -> object: ...
    def fileno(self) -> int: ...
    def map(self, offset: int, length: int) -> mmap.mmap: ...
    def read_into(self, memory: mmap.mmap) -> int: ...
    def close(self) -> None: ...


class KernelFile:
    def __init__(self, path: str) -> None:
        # O_NOFOLLOW, since a symlink in a node's place may lead to one of our own camera files.
        self._fd = os.open(path, os.O_RDWR | os.O_NONBLOCK | os.O_NOCTTY | os.O_NOFOLLOW)
        self.ioctl = MethodType(fcntl.ioctl, self._fd)  # Quicker to call than a partial, at every frame.

    def fileno(self) -> int:
        return self._fd

    def map(self, offset: int, length: int) -> mmap.mmap:
        return mmap.mmap(self._fd, length, prot=mmap.PROT_READ, offset=offset)

    def read_into(self, memory: mmap.mmap) -> int:
        return os.readv(self._fd, [memory])

    def close(self) -> None:
        os.close(self._fd)


def explain(error: OSError, device: str, action: str) -> errors.Error:
    """Turn a failed call into an error that names the device, the cause and the way out."""
    match error.errno:
        case errno.ENODEV | errno.ENOENT | errno.ENXIO | errno.ESHUTDOWN:
            return errors.Disconnected(f"{device} was unplugged. Plug it in and try again.")
        case errno.EBUSY:
            return errors.Busy(f"{device} is in use by another program. `v4l2dctl who` shows which.")
        case errno.ENOSPC:
            return errors.NoBandwidth(
                f"The USB bus has no room for this mode of {device}. Ask for a compressed format "
                "such as MJPG or for a smaller size, or move the camera to another USB controller."
            )
        case errno.ENOLINK | errno.ENOLCK:
            return errors.NoSignal(f"{device} has no steady signal. Check the cable and the source.")
        case errno.ETIMEDOUT:
            return errors.Timeout(f"{device} did not answer. Unplug it and plug it in again.")
        case errno.EPIPE if action == NAMES[VIDIOC_STREAMON]:
            return needs_pipeline(device)
        case errno.EACCES | errno.EPERM if action == "open":
            return errors.NotAuthorized(
                f"{device} cannot be opened: permission denied. The daemon's user needs the `video` "
                "group, and the node needs that group and mode 0660."
            )
        case errno.ENOTTY:
            return errors.NotSupported(f"The driver of {device} does not offer {action}.")
    cause = os.strerror(error.errno) if error.errno else str(error)
    return errors.Failed(f"{device} failed at {action}: {cause}. `journalctl -k` may say why.")


def needs_pipeline(device: str) -> errors.NotSupported:
    return errors.NotSupported(
        f"{device} is part of a media pipeline that has to be set up first, and libcamera offers no camera on it. "
        "Look for the cause in `v4l2dctl list`, and for its sensor's driver in `journalctl -k`."
    )


class Handle:
    """A device file with the name under which its errors are reported."""

    def __init__(self, file: DeviceFile, name: str) -> None:
        self.file = file
        self.name = name

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.file.close()

    def attempt(self, request: int, argument: Any, *expected: int) -> int:
        """Make a call. Return 0, or the errno if it is an expected one; raise for any other."""
        try:
            self.file.ioctl(request, argument)
        except OSError as error:
            if error.errno and error.errno in expected:
                return error.errno
            raise explain(error, self.name, NAMES[request]) from None
        return 0

    def call(self, request: int, argument: Any) -> None:
        self.attempt(request, argument)

    def ask(self, request: int, argument: Any) -> bool:
        """Make a call that a driver, or its current input, is free not to offer."""
        return not self.attempt(request, argument, *_NOT_APPLICABLE)

    def each(self, request: int, kind: type[_Entry], **fields: int) -> Iterator[_Entry]:
        """Run an enumeration from index 0 to its end."""
        for index in range(_LONGEST_ENUMERATION):
            entry = kind(index=index, **fields)
            if not self.ask(request, entry):
                return
            yield entry

    def change(self, request: int, argument: Any, what: str) -> bool:
        """Change a setting. False means that the driver does not offer it, or rejects the value."""
        failure = self.attempt(request, argument, errno.EBUSY, errno.ERANGE, *_NOT_APPLICABLE)
        if failure == errno.EBUSY:
            raise errors.Busy(
                f"{self.name} cannot change its {what} while it is in use. "
                "Stop the capture first; `v4l2dctl who` shows who has it."
            )
        return not failure


def is_open_elsewhere(handle: Handle) -> bool | None:
    """None if the driver cannot tell. The handle is of no use for changing settings afterwards.

    Every handle starts at the interactive priority, and G_PRIORITY gives the highest of all. So if
    that is still above the background one after this handle has stepped down, there is another.
    """
    lowest = c_uint32(Priority.BACKGROUND)
    failure = handle.attempt(ioctls.VIDIOC_S_PRIORITY, lowest, errno.EBUSY, errno.ENOTTY, errno.EINVAL)
    if failure:
        return True if failure == errno.EBUSY else None
    highest = c_uint32()
    return highest.value > Priority.BACKGROUND if handle.ask(ioctls.VIDIOC_G_PRIORITY, highest) else None
