"""From an ioctl's number to the `on_` method of its name, and between its request and its ctypes argument."""

import ctypes
from typing import Any

from v4l2d.kernel import ioctls

from . import compat, fuse
from .fuse import FuseRequest


def spellings(name: str, kind: type) -> list[int]:
    return compat.spellings(getattr(ioctls, f"VIDIOC_{name.upper()}"), kind)


def handlers_of(*parts: type) -> dict[int, tuple[type, Any, Any]]:
    """By ioctl number: the class with the `on_` method of that name, the method, and the type of its argument."""
    return {
        command: (part, method, kind)
        for part in parts
        for name, method in vars(part).items()
        if name.startswith("on_")
        for kind in list(method.__annotations__.values())[:1]
        for command in spellings(name.removeprefix("on_"), kind)
    }


def argument_of(request: FuseRequest, kind: Any) -> Any:
    given = request.body[fuse.IOCTL_IN.size :]
    return kind.from_buffer_copy(compat.resized(kind, given, ctypes.sizeof(kind))) if given else kind()


def reply_with(request: FuseRequest, argument: Any) -> None:
    size = fuse.IOCTL_IN.unpack_from(request.body)[-1]
    request.reply(fuse.IOCTL_DONE + (compat.resized(type(argument), bytes(argument), size) if size else b""))
