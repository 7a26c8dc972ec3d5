"""Events that a driver sends to an open handle."""

import errno
from collections.abc import Iterator

from . import ioctls, structs
from .constants import EventType
from .handle import Handle

_MOST_EVENTS_AT_ONCE = 1024


def subscribe(handle: Handle, kind: EventType, source: int) -> bool:
    """`source` is a control's id or an input's index. False if the driver sends no such events."""
    subscription = structs.v4l2_event_subscription(type=kind, id=source)
    refusals = (errno.EINVAL, errno.ENOTTY, errno.EIO)
    return not handle.attempt(ioctls.VIDIOC_SUBSCRIBE_EVENT, subscription, *refusals)


def pending(handle: Handle) -> Iterator[tuple[int, int]]:
    """Take the type and the source of each waiting event."""
    for _ in range(_MOST_EVENTS_AT_ONCE):
        event = structs.v4l2_event()
        if handle.attempt(ioctls.VIDIOC_DQEVENT, event, errno.ENOENT, errno.ENOTTY, errno.EINVAL):
            return
        yield event.type, event.id
