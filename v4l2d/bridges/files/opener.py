"""One open() of a camera file. It has its own format, its own buffers and its own stream."""

import ctypes
import errno
import os
import select
from typing import Any

from v4l2d.kernel import ioctls, structs

from . import fuse
from .callers import CallerQueues
from .controls import ControlIoctls
from .formats import FileCamera, FormatIoctls, check_type
from .fuse import FuseRequest, refusal
from .streaming import OpenerQueue

_FORMAT_CALLS: dict[int, Any] = {
    ioctls.VIDIOC_QUERYCAP: structs.v4l2_capability,
    ioctls.VIDIOC_ENUMINPUT: structs.v4l2_input,
    ioctls.VIDIOC_G_INPUT: ctypes.c_int,
    ioctls.VIDIOC_S_INPUT: ctypes.c_int,
    ioctls.VIDIOC_G_PRIORITY: ctypes.c_int,
    ioctls.VIDIOC_S_PRIORITY: ctypes.c_int,
    ioctls.VIDIOC_ENUM_FMT: structs.v4l2_fmtdesc,
    ioctls.VIDIOC_ENUM_FRAMESIZES: structs.v4l2_frmsizeenum,
    ioctls.VIDIOC_ENUM_FRAMEINTERVALS: structs.v4l2_frmivalenum,
    ioctls.VIDIOC_G_FMT: structs.v4l2_format,
    ioctls.VIDIOC_TRY_FMT: structs.v4l2_format,
    ioctls.VIDIOC_S_FMT: structs.v4l2_format,
    ioctls.VIDIOC_G_PARM: structs.v4l2_streamparm,
    ioctls.VIDIOC_S_PARM: structs.v4l2_streamparm,
}
_CONTROL_CALLS: dict[int, Any] = {
    ioctls.VIDIOC_QUERYCTRL: structs.v4l2_queryctrl,
    ioctls.VIDIOC_QUERYMENU: structs.v4l2_querymenu,
    ioctls.VIDIOC_G_CTRL: structs.v4l2_control,
    ioctls.VIDIOC_S_CTRL: structs.v4l2_control,
}
_BUFFER_CALLS: dict[int, Any] = {
    ioctls.VIDIOC_REQBUFS: structs.v4l2_requestbuffers,
    ioctls.VIDIOC_QUERYBUF: structs.v4l2_buffer,
    ioctls.VIDIOC_QBUF: structs.v4l2_buffer,
    ioctls.VIDIOC_DQBUF: structs.v4l2_buffer,
    ioctls.VIDIOC_STREAMON: ctypes.c_int,
    ioctls.VIDIOC_STREAMOFF: ctypes.c_int,
}
_ARGUMENTS = _FORMAT_CALLS | _CONTROL_CALLS | _BUFFER_CALLS


class Opener:
    """Each method answers its request, at once or later, or raises `OSError` to refuse it."""

    def __init__(
        self,
        device: int,
        opening: FuseRequest,
        camera: FileCamera,
        callers: CallerQueues,
        can_read: bool,
        lists_jpeg: bool,
    ) -> None:
        self.uid = opening.uid
        self.camera = camera
        self._callers = callers
        self._can_read = can_read
        # An ioctl does not carry the file's flags, so it never learns of a later fcntl().
        self._may_wait = not fuse.U32.unpack_from(opening.body)[0] & os.O_NONBLOCK
        self._formats = FormatIoctls(camera, can_read, lists_jpeg)
        self._controls = ControlIoctls(camera)
        self.streaming = OpenerQueue(device, opening.node, camera, self._formats, callers)

    def ioctl(self, request: FuseRequest) -> None:
        _, _, command, _, size_in, size_out = fuse.IOCTL_IN.unpack_from(request.body)
        kind = _ARGUMENTS.get(command)
        with self.streaming.lock:
            if self.camera.is_withdrawn or kind is None:
                raise refusal(errno.ENODEV if self.camera.is_withdrawn else errno.ENOTTY)
            argument = kind.from_buffer_copy(request.body, fuse.IOCTL_IN.size) if size_in else kind()
            if command in _BUFFER_CALLS:
                self._buffer_call(request, command, argument)
                return

            def answer(part: object) -> None:
                getattr(part, "on" + ioctls.NAMES[command].removeprefix("VIDIOC").lower())(argument)
                request.reply(fuse.IOCTL_DONE + bytes(argument)[:size_out])

            if command in _CONTROL_CALLS:
                self._callers.submit(request, self.camera.file_name, lambda: answer(self._controls), request.fail)
                return
            if command == ioctls.VIDIOC_S_FMT:
                check_type(argument.type)
                self.streaming.check_idle()
            if command == ioctls.VIDIOC_S_PARM and self.streaming.capture:
                raise refusal(errno.EBUSY)
            answer(self._formats)

    def read(self, request: FuseRequest) -> None:
        _, offset, size, flags, _, file_flags = fuse.READ_IN.unpack_from(request.body)
        with self.streaming.lock:
            if not flags & fuse.READ_LOCKOWNER:  # It comes from a page fault, not from read().
                request.reply(self.streaming.buffers.pages(offset, size))
            elif self.camera.is_withdrawn:
                raise refusal(errno.ENODEV)
            else:
                self.streaming.read(request, is_continued=offset > 0, may_wait=not file_flags & os.O_NONBLOCK)

    def poll(self, request: FuseRequest) -> None:
        _, kernel_handle, flags, events = fuse.POLL_IN.unpack_from(request.body)
        with self.streaming.lock:
            if self.camera.is_withdrawn:
                request.reply(fuse.TWO_U32.pack(select.POLLERR | select.POLLHUP, 0))
            else:
                waits = flags & fuse.POLL_SCHEDULE_NOTIFY
                self.streaming.poll(request, kernel_handle if waits else None, events, self._can_read)

    def close(self) -> None:
        with self.streaming.lock:
            self.streaming.close()

    def _buffer_call(self, request: FuseRequest, command: int, argument: Any) -> None:
        streaming = self.streaming
        if streaming.is_reading:
            raise refusal(errno.EBUSY)
        if command == ioctls.VIDIOC_QBUF:
            request.reply(fuse.IOCTL_DONE + streaming.buffers.enqueue(argument))
        elif command == ioctls.VIDIOC_DQBUF:
            check_type(argument.type)
            streaming.dequeue(request, self._may_wait)
        elif command == ioctls.VIDIOC_QUERYBUF:
            request.reply(fuse.IOCTL_DONE + streaming.buffers.query(argument))
        elif command == ioctls.VIDIOC_REQBUFS:
            streaming.request_buffers(argument)
            request.reply(fuse.IOCTL_DONE + bytes(argument))
        elif command == ioctls.VIDIOC_STREAMON:
            check_type(argument.value)
            streaming.stream_on(request)
        else:
            check_type(argument.value)
            streaming.stream_off()
            request.reply(fuse.IOCTL_DONE)
