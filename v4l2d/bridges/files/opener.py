"""One open() of a camera file, with its own format, buffers and stream, and which of them answers each ioctl."""

import ctypes
import errno
from collections import deque
from typing import Any

from v4l2d.kernel import ioctls, structs

from . import compat, fuse
from .callers import CallerQueues, SlowIoctl
from .controls import ControlIoctls
from .formats import FormatIoctls, check_type
from .fuse import FuseRequest, refusal
from .memory import BufferMemory, Mounter
from .streaming import OpenerQueue

_MOST_SLOW_CALLS = 16


def _spellings(name: str, kind: type) -> list[int]:
    return compat.spellings(getattr(ioctls, f"VIDIOC_{name.upper()}"), kind)


# By ioctl number: the class with the `on_` method of that name, the method, and the ctypes type of its argument.
_HANDLERS: dict[int, tuple[type, Any, Any]] = {
    command: (part, method, kind)
    for part in (FormatIoctls, ControlIoctls, OpenerQueue)
    for name, method in vars(part).items()
    if name.startswith("on_")
    for kind in list(method.__annotations__.values())[:1]
    for command in _spellings(name.removeprefix("on_"), kind)
}
# These come with every frame, and ctypes would cost more than all else that they do.
_BUFFER_HANDLERS = {
    command: getattr(OpenerQueue, name)
    for name in ("querybuf", "qbuf", "dqbuf")
    for command in _spellings(name, structs.v4l2_buffer)
}
_unpack_ioctl = fuse.IOCTL_IN.unpack_from


class Opener:
    def __init__(
        self, opening: FuseRequest, formats: FormatIoctls, memory: BufferMemory, callers: CallerQueues, mounter: Mounter
    ) -> None:
        self.uid, self.camera, self.memory = opening.uid, formats.camera, memory
        self.streaming = OpenerQueue(opening, formats, memory, callers, mounter)
        self.broken_polls = 0
        self._formats, self._controls, self._callers = formats, ControlIoctls(self.camera), callers
        self._slow_calls: deque[SlowIoctl] = deque(maxlen=_MOST_SLOW_CALLS)

    def ioctl(self, request: FuseRequest) -> None:
        """Answers the request, at once or later, or raises `OSError` to refuse it."""
        _, _, command, _, size_in, size_out = _unpack_ioctl(request.body)
        queue = self.streaming
        with queue.lock:
            if self.camera.is_withdrawn:
                raise refusal(errno.ENODEV)
            if method := _BUFFER_HANDLERS.get(command):
                if queue.is_reading:
                    raise refusal(errno.EBUSY)
                method(queue, request)
            elif command not in _HANDLERS:
                raise refusal(errno.ENOTTY)
            elif not any(call.resume(request) for call in self._slow_calls):
                self._dispatch(request, command, size_in, size_out)

    def _dispatch(self, request: FuseRequest, command: int, size_in: int, size_out: int) -> None:
        queue, (part, method, kind) = self.streaming, _HANDLERS[command]
        given = request.body[fuse.IOCTL_IN.size :]
        argument = kind.from_buffer_copy(compat.resized(kind, given, ctypes.sizeof(kind))) if size_in else kind()
        if part is ControlIoctls or command == ioctls.VIDIOC_STREAMON:
            request = SlowIoctl(request)
            self._slow_calls.append(request)
        if part is OpenerQueue:
            if queue.is_reading:
                raise refusal(errno.EBUSY)
            method(queue, argument, request)
            return

        def answer(owner: object) -> None:
            method(owner, argument)
            request.reply(fuse.IOCTL_DONE + (compat.resized(kind, bytes(argument), size_out) if size_out else b""))

        if part is ControlIoctls:
            self._callers.submit(request, self.camera.file_name, lambda: answer(self._controls), request.fail)
            return
        if method is FormatIoctls.on_s_fmt:
            check_type(argument.type)
            if queue.buffers.all or queue.is_reading:
                raise refusal(errno.EBUSY)
        if method is FormatIoctls.on_s_parm and queue.capture:
            raise refusal(errno.EBUSY)
        answer(self._formats)
