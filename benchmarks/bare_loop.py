"""The least that a Python server can do with a frame: wait for it, dequeue it, write to each client, and queue it.

It checks nothing and tells the clients nothing. For each number of clients in its arguments, it prints its CPU time for
a frame, in ms.
"""

import ctypes
import fcntl
import mmap
import os
import select
import socket
import subprocess
import sys
import time

from v4l2d.kernel import formats
from v4l2d.kernel.buffers import DriverQueue
from v4l2d.kernel.constants import BufferType, Memory
from v4l2d.kernel.handle import Handle, KernelFile
from v4l2d.kernel.ioctls import VIDIOC_DQBUF, VIDIOC_QBUF

CAPTURE = BufferType.VIDEO_CAPTURE


def cost(camera: int, answer: bytearray, clients: list[int], frames: int) -> float:
    poller = select.poll()  # A server that blocked in DQBUF could not be stopped, and would miss events.
    poller.register(camera, select.POLLIN | select.POLLPRI)
    began, message = time.process_time(), bytes(48)
    for _ in range(frames):
        poller.poll()
        fcntl.ioctl(camera, VIDIOC_DQBUF, answer)
        for client in clients:
            os.write(client, message)
        fcntl.ioctl(camera, VIDIOC_QBUF, answer)
    return (time.process_time() - began) / frames * 1000


with Handle(KernelFile("/dev/video0"), "vivid") as handle:
    size = formats.set_format(handle, CAPTURE, "YUYV", 1280, 720).planes[0].size
    formats.set_rate(handle, CAPTURE, 30)
    queue = DriverQueue(handle, CAPTURE, Memory.USERPTR)
    memories = [mmap.mmap(-1, size) for _ in range(queue.allocate(4))]
    for index, memory in enumerate(memories):
        slot = queue.slot(index)
        slot.point_at([(ctypes.addressof(ctypes.c_char.from_buffer(memory)), size)])
        queue.enqueue(slot)
    counts = list(map(int, sys.argv[1:]))
    pairs = [socket.socketpair(type=socket.SOCK_SEQPACKET) for _ in range(max(counts))]
    readers = [subprocess.Popen(["wc", "--bytes"], stdin=theirs, stdout=subprocess.DEVNULL) for _, theirs in pairs]
    queue.start()
    for count in counts:
        arguments = (
            handle.file.fileno(),
            bytearray(queue.slot(0).buffer),
            [ours.fileno() for ours, _ in pairs[:count]],
        )
        cost(*arguments, frames=30)
        print(cost(*arguments, frames=90))
    queue.stop()
