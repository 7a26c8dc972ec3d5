"""Adding and removing our v4l2loopback devices. Other people's are never touched."""

import errno
import fcntl
import os
import struct
import zlib
from contextlib import suppress
from pathlib import Path

from v4l2d import errors
from v4l2d.common.sharing import GET_LOOPBACK, LOOPBACK_RECORDS, LOOPBACK_SUFFIX
from v4l2d.common.text import from_device
from v4l2d.kernel import ioctls

BUFFERS = 8  # The module overwrites a buffer that its reader still holds, so a slow reader needs several.

_CONTROL = "/dev/v4l2loopback"
_SYSFS = Path("/sys/devices/virtual/video4linux")
_RECORDS = Path(LOOPBACK_RECORDS)
# Well above the kernel's numbers, so that no camera loses /dev/video0 at a replug, and below those of camera files.
_NUMBERS = range(32, 52)
# v4l2_loopback_config: the number, the name, max_buffers and announce_all_caps. The rest is left at the defaults.
_CONFIG = struct.Struct("=i4x32s16xi8xi")
_LONGEST_NAME = 31  # In bytes.


def device_path(number: int) -> str:
    return f"/dev/video{number}"


class LoopbackControl:
    def __init__(self) -> None:
        """Only root can open the module's control node."""
        self._descriptor: int | None = None
        self._problem = ""
        try:
            self._descriptor = os.open(_CONTROL, os.O_RDONLY)
        except OSError as error:
            self._problem = f"{_CONTROL} does not open: {error.strerror}"

    def ours(self) -> dict[int, str]:
        """The camera's id for each device that we have made, also before a crash."""
        found = {}
        for record in _RECORDS.glob("*"):
            if _name_of(int(record.name)).endswith(LOOPBACK_SUFFIX):
                found[int(record.name)] = record.read_text()
            else:  # It was removed by hand, and the number may be someone else's by now.
                record.unlink()
        return found

    def add(self, device_id: str, name: str) -> int:
        """Returns the number. It follows from the id, so that a camera gets the same path each time."""
        if self._descriptor is None:
            raise errors.NotSupported(f"There is no loopback device, since {self._problem}. {GET_LOOPBACK}.")
        first = zlib.crc32(device_id.encode()) % len(_NUMBERS)
        for number in (*_NUMBERS[first:], *_NUMBERS[:first]):
            if not os.path.lexists(device_path(number)):
                with suppress(FileExistsError):
                    return self._add(self._descriptor, number, device_id, name)
        raise errors.LimitExceeded(f"Every number from {device_path(_NUMBERS[0])} to {_NUMBERS[-1]} is taken.")

    def remove(self, number: int) -> bool:
        """False while a program has it open."""
        if self._descriptor is not None:
            try:
                fcntl.ioctl(self._descriptor, ioctls.V4L2LOOPBACK_CTL_REMOVE, number)
            except OSError as error:
                if error.errno != errno.ENODEV:
                    return False
        (_RECORDS / str(number)).unlink(missing_ok=True)
        return True

    def _add(self, control: int, number: int, device_id: str, name: str) -> int:
        label = _label(name, LOOPBACK_SUFFIX)
        if label in map(_name_of, self.ours()):
            label = _label(name, f" {number}{LOOPBACK_SUFFIX}")
        (_RECORDS / str(number)).write_text(device_id)  # First, so that a crash cannot leave a device with no record.
        # Browsers skip a device that announces output as well as capture.
        config = bytearray(_CONFIG.pack(number, label.encode(), BUFFERS, False))
        try:
            made: int = fcntl.ioctl(control, ioctls.V4L2LOOPBACK_CTL_ADD, config)
        except OSError as error:
            (_RECORDS / str(number)).unlink()
            if error.errno == errno.ENOSYS:
                raise errors.NotSupported(f"The loaded v4l2loopback is too old. {GET_LOOPBACK}, and reboot.") from None
            raise
        (_RECORDS / str(number)).rename(_RECORDS / str(made))  # The kernel takes another number if it has to.
        return made


def _label(name: str, suffix: str) -> str:
    return name.encode()[: _LONGEST_NAME - len(suffix)].decode(errors="ignore").rstrip() + suffix


def _name_of(number: int) -> str:
    try:
        return from_device((_SYSFS / f"video{number}/name").read_bytes())
    except OSError:
        return ""
