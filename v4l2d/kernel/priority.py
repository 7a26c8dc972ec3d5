"""Finding out, without privileges, whether anyone else has a device open."""

import errno
from ctypes import c_uint32

from . import ioctls
from .constants import Priority
from .handle import Handle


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
