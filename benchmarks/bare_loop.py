"""The least that any Python server can do with a frame: dequeue it, queue it, and write to each client.

It checks nothing and tells the clients nothing. It prints its CPU time for each frame, in ms.
"""

import ctypes
import fcntl
import mmap
import os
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
    began, message = time.process_time(), bytes(48)
    for _ in range(frames):
        fcntl.ioctl(camera, VIDIOC_DQBUF, answer)
        fcntl.ioctl(camera, VIDIOC_QBUF, answer)
        for client in clients:
            os.write(client, message)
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
    pairs = [socket.socketpair(type=socket.SOCK_SEQPACKET) for _ in range(int(sys.argv[1]))]
    readers = [subprocess.Popen(["wc", "--bytes"], stdin=theirs, stdout=subprocess.DEVNULL) for _, theirs in pairs]
    queue.start()
    os.set_blocking(handle.file.fileno(), True)
    arguments = (handle.file.fileno(), bytearray(queue.slot(0).buffer), [ours.fileno() for ours, _ in pairs])
    cost(*arguments, frames=90)
    print(cost(*arguments, frames=300))
    queue.stop()
