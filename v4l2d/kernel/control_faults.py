"""How a control can fail, and a record of the failures that were slow, so that they are not waited for again."""

import errno
import math
import time
from collections.abc import Callable
from enum import Enum

from .control_ids import group_of

_FIRST_PAUSE = 60.0
_UNPLUGGED = (errno.ENODEV, errno.ENOENT, errno.ENXIO, errno.ESHUTDOWN)
# uvcvideo passes on whatever the USB stack or the camera's firmware says. All but an unplug concern one control.
ERRNOS = tuple(code for code in errno.errorcode if code not in _UNPLUGGED)


class Operation(Enum):
    QUERY = "describe"
    READ = "read"
    WRITE = "set"


class Failure(Enum):
    REFUSED = "the camera refuses the request"
    WRONG_STATE = "the camera does not allow it in its present mode"
    BUSY = "the camera is busy or not ready"
    TIMEOUT = "the camera does not answer"
    TRANSFER = "the request fails on its way to the camera"
    DISABLED = "the driver has disabled it"

    @classmethod
    def of(cls, code: int) -> "Failure":
        if code in (errno.EINVAL, errno.ERANGE, errno.EIO, errno.EPIPE, errno.ENOTTY, errno.EREMOTE):
            return cls.REFUSED
        # Older kernels give EILSEQ for UVC's "wrong state".
        states = dict.fromkeys((errno.EACCES, errno.EILSEQ), cls.WRONG_STATE)
        return {**states, errno.EBUSY: cls.BUSY, errno.ETIMEDOUT: cls.TIMEOUT}.get(code, cls.TRANSFER)


class Rejected(Exception):
    """The driver did not take a write."""

    def __init__(self, failure: Failure) -> None:
        self.failure = failure


Report = Callable[[Operation, int, str, Failure], object]  # With the control's id and name.


class Faults:
    """The failures of one node's controls. One that comes at once costs nothing, so that call is always tried again.

    A timeout costs 5 s. A control that has never answered is then avoided until `forget`. One that has is
    avoided for a minute, and for twice as long each time, since the whole camera may have hung for a while.
    """

    def __init__(self, report: Report = lambda *_: None) -> None:
        self.next_ids: dict[int, int] = {}  # Where the enumeration failed after an id: at which one, or 0 at its end.
        self._report = report
        self._failures: dict[tuple[Operation, tuple[int, ...]], tuple[Failure, float]] = {}  # With the retry time.
        self._pauses: dict[tuple[Operation, tuple[int, ...]], float] = {}

    def last_failure(self, operation: Operation, control_id: int) -> Failure | None:
        return self._failures.get((operation, group_of(control_id)), (None, 0))[0]

    def avoids(self, operation: Operation, control_id: int) -> bool:
        return time.monotonic() < self._failures.get((operation, group_of(control_id)), (None, 0))[1]

    def note_success(self, operation: Operation, control_id: int) -> None:
        self._pauses[operation, group_of(control_id)] = _FIRST_PAUSE
        self.forget(operation, control_id)

    def note(self, operation: Operation, control_id: int, name: str, failure: Failure, was_slow: bool = False) -> None:
        key, next_try = (operation, group_of(control_id)), 0.0
        if was_slow or failure == Failure.TIMEOUT:
            pause = self._pauses.get(key, math.inf)
            self._pauses[key], next_try = 2 * pause, time.monotonic() + pause
        self._failures[key] = failure, next_try
        self._report(operation, control_id, name, failure)

    def forget(self, operation: Operation, control_id: int) -> None:
        self._failures.pop((operation, group_of(control_id)), None)

    def forget_all(self) -> None:
        self._failures.clear()
