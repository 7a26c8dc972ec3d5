"""The errno that a driver would give."""

import errno
import os

from v4l2d import errors

_CODES: dict[type[errors.Error], int] = {
    errors.NotAuthorized: errno.EACCES,
    errors.Blocked: errno.EACCES,
    errors.Busy: errno.EBUSY,
    errors.NoBandwidth: errno.ENOSPC,
    errors.NoSignal: errno.ENOLINK,
    errors.NotFound: errno.ENODEV,
    errors.Disconnected: errno.ENODEV,
    errors.LimitExceeded: errno.ENOMEM,
    errors.InvalidArgument: errno.EINVAL,
    errors.NotSupported: errno.EINVAL,
    errors.Timeout: errno.ETIMEDOUT,
}


def refusal(code: int) -> OSError:
    return OSError(code, os.strerror(code))


def errno_of(error: Exception) -> int:
    if isinstance(error, errors.Error):
        return _CODES.get(type(error), errno.EIO)
    return (isinstance(error, OSError) and error.errno) or errno.EIO
