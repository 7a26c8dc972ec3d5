"""An unchanged program: it knows only open, ioctl, mmap and poll."""

import fcntl
import mmap
import os
import select
from ctypes import c_int

from v4l2d.kernel import formats, ioctls, structs
from v4l2d.kernel.constants import BufferType
from v4l2d.kernel.handle import Handle, KernelFile

CAPTURE = BufferType.VIDEO_CAPTURE


def buffer(index=0, **changes):
    return structs.v4l2_buffer(**{"index": index, "type": 1, "memory": 1, **changes})


def request(count, **changes):
    return structs.v4l2_requestbuffers(**{"count": count, "type": 1, "memory": 1, **changes})


def errno_of(descriptor, command, argument):
    try:
        fcntl.ioctl(descriptor, command, argument)
    except OSError as error:
        return error.errno
    return 0


def readiness(descriptor, timeout=0):
    waiter = select.poll()
    waiter.register(descriptor, select.POLLIN)
    return dict(waiter.poll(timeout * 1000)).get(descriptor, 0)


class Program:
    def __init__(self, path, fourcc="YUYV", width=320, height=240, fps=30):
        self.handle = Handle(KernelFile(str(path)), "the camera file")
        self.descriptor = self.handle.file.fileno()
        self.image = formats.set_format(self.handle, CAPTURE, fourcc, width, height)
        self.fps = formats.set_rate(self.handle, CAPTURE, fps)
        self.maps = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def call(self, command, argument):
        fcntl.ioctl(self.descriptor, command, argument)
        return argument

    def start(self, count=4):
        self.maps = []
        for index in range(self.call(ioctls.VIDIOC_REQBUFS, request(count)).count):
            place = self.call(ioctls.VIDIOC_QUERYBUF, buffer(index))
            self.maps.append(mmap.mmap(self.descriptor, place.length, offset=place.m.offset))
            self.call(ioctls.VIDIOC_QBUF, place)
        self.call(ioctls.VIDIOC_STREAMON, c_int(1))
        return self

    def dequeue(self, timeout=30):
        assert readiness(self.descriptor, timeout), "no frame came"
        return self.call(ioctls.VIDIOC_DQBUF, buffer())

    def frame(self):
        filled = self.dequeue()
        data = self.maps[filled.index][: filled.bytesused]
        self.call(ioctls.VIDIOC_QBUF, filled)
        return data

    def drain(self):
        while readiness(self.descriptor) == select.POLLIN:
            self.frame()

    def close(self):
        for memory in self.maps:
            memory.close()
        if self.descriptor >= 0:
            os.close(self.descriptor)
        self.descriptor = -1
