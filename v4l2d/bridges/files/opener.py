"""One open() of a camera file, with its own format, buffers and stream, and which of them answers each ioctl."""

import errno
from typing import Any

from v4l2d.kernel import ioctls

from . import fuse
from .callers import CallerQueues
from .controls import ControlIoctls
from .formats import FormatIoctls, check_type
from .fuse import FuseRequest, refusal
from .streaming import OpenerQueue


def _argument_type(method: Any) -> Any:
    return next(iter(method.__annotations__.values()))


# By ioctl number: the class with the `on_` method of that name, the method, and the ctypes type of its argument.
_HANDLERS: dict[int, tuple[type, Any, Any]] = {
    getattr(ioctls, f"VIDIOC_{name.removeprefix('on_').upper()}"): (part, method, _argument_type(method))
    for part in (FormatIoctls, ControlIoctls, OpenerQueue)
    for name, method in vars(part).items()
    if name.startswith("on_")
}


class Opener:
    def __init__(self, opening: FuseRequest, formats: FormatIoctls, callers: CallerQueues) -> None:
        self.uid, self.camera = opening.uid, formats.camera
        self.streaming = OpenerQueue(opening, formats, callers)
        self._formats, self._controls, self._callers = formats, ControlIoctls(self.camera), callers

    def ioctl(self, request: FuseRequest) -> None:
        """Answers the request, at once or later, or raises `OSError` to refuse it."""
        _, _, command, _, size_in, size_out = fuse.IOCTL_IN.unpack_from(request.body)
        queue = self.streaming
        with queue.lock:
            if self.camera.is_withdrawn or command not in _HANDLERS:
                raise refusal(errno.ENODEV if self.camera.is_withdrawn else errno.ENOTTY)
            part, method, kind = _HANDLERS[command]
            argument = kind.from_buffer_copy(request.body, fuse.IOCTL_IN.size) if size_in else kind()
            if part is OpenerQueue:
                if queue.is_reading:
                    raise refusal(errno.EBUSY)
                method(queue, argument, request)
                return

            def answer(owner: object) -> None:
                method(owner, argument)
                request.reply(fuse.IOCTL_DONE + bytes(argument)[:size_out])

            if part is ControlIoctls:
                self._callers.submit(request, self.camera.file_name, lambda: answer(self._controls), request.fail)
                return
            if command == ioctls.VIDIOC_S_FMT:
                check_type(argument.type)
                if queue.buffers.all or queue.is_reading:
                    raise refusal(errno.EBUSY)
            if command == ioctls.VIDIOC_S_PARM and queue.capture:
                raise refusal(errno.EBUSY)
            answer(self._formats)
