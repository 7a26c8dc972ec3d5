"""One open() of a camera file, with its own format, buffers and stream, and which of them answers each ioctl."""

import errno

from v4l2d.kernel import ioctls, structs

from . import fuse
from .arguments import argument_of, handlers_of, reply_with, spellings
from .callers import CallerQueues, SlowIoctls
from .controls import ControlIoctls
from .formats import FormatIoctls, check_type
from .fuse import FuseRequest, refusal
from .memory import BufferMemory, Mounter
from .streaming import OpenerQueue

_HANDLERS = handlers_of(FormatIoctls, ControlIoctls, OpenerQueue)
# These come with every frame, and ctypes would cost more than all else that they do.
_BUFFER_HANDLERS = {
    command: getattr(OpenerQueue, name)
    for name in ("querybuf", "qbuf", "dqbuf")
    for command in spellings(name, structs.v4l2_buffer)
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
        self._slow_calls = SlowIoctls()

    def ioctl(self, request: FuseRequest) -> None:
        """Answers the request, at once or later, or raises `OSError` to refuse it."""
        command = _unpack_ioctl(request.body)[2]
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
            elif not self._slow_calls.resume(request):
                self._dispatch(request, command)

    def _dispatch(self, request: FuseRequest, command: int) -> None:
        queue, (part, method, kind) = self.streaming, _HANDLERS[command]
        argument = argument_of(request, kind)
        if part is ControlIoctls or command == ioctls.VIDIOC_STREAMON:
            request = self._slow_calls.add(request)
        if part is OpenerQueue:
            if queue.is_reading:
                raise refusal(errno.EBUSY)
            method(queue, argument, request)
            return

        def answer(owner: object) -> None:
            method(owner, argument)
            reply_with(request, argument)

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
