"""A program's calls on a camera file, as the kernel's FUSE requests, among frames and failures from the daemon."""

import ctypes
import errno
import math
import os
import struct
from collections import deque
from fractions import Fraction
from types import SimpleNamespace
from unittest import mock

from v4l2d.bridges.files import filesystem, fuse, opener, streaming
from v4l2d.bridges.files.fuse import Opcode
from v4l2d.bridges.files.offers import Colours, FileCamera, Offer
from v4l2d.kernel import ioctls, structs

from .choices import Choices

_COMMANDS = [*opener._HANDLERS, *opener._BUFFER_HANDLERS, ioctls.VIDIOC_EXPBUF]
_UNANSWERED = (Opcode.FORGET, Opcode.BATCH_FORGET, Opcode.INTERRUPT)
_CONTROL_ID = 0x980900
_WORDS = (0, 1, 1, 1, 2, 8, 0x56595559, 0x47504A4D, _CONTROL_ID, _CONTROL_ID + 1, 1 << 31, 0xFFFFFFFF)
SEEDS = [bytes(range(256)), bytes([0, 2, 0, 7, 0, 6, 0, 9, 0, 7, 0, 4, 0, 7, 0, 8, 0, 9, 0, 3, 1, 1] * 3)]


class _Device:
    """The daemon's side of the controls."""

    id, shared_path, shared_name, capture_node = "a", "/dev/video60", "Ä" * 20, None

    def controls(self):
        common = {"minimum": -3, "maximum": 10, "default": 0, "flags": [], "dimensions": (), "label": "É" * 20}
        return [
            SimpleNamespace(id=_CONTROL_ID, name="a", type="integer", step=4, menu={}, **common),
            SimpleNamespace(id=_CONTROL_ID + 1, name="b", type="menu", step=1, menu={1: "One"}, **common),
        ]

    def get_controls(self, name):
        return {name: 1}

    def set_controls(self, values):
        assert all(-3 <= value <= 10 for value in values.values())
        return values


class _Capture:
    """The daemon's side of a stream."""

    is_paused = is_running = is_stopped = False

    def __init__(self, receiver, wanted):
        self.receiver, self.wanted = receiver, wanted

    def start(self, device, on_started):
        self.is_running = not self.is_stopped
        on_started()

    def stop(self):
        self.is_running, self.is_stopped = False, True


class _Session:
    """Plays the kernel, `CallerQueues` and the daemon on one thread, so an input always takes the same course."""

    def __init__(self, device, choices):
        self.device, self.choices = device, choices
        self.jobs, self.captures, self.nodes, self.pending = deque(), [], [], {}
        self.unique = self.read_so_far = 0
        sizes = {(8, 4): (Fraction(30), Fraction(5)), (2, 2): (Fraction(15),)}
        offers = {"YUYV": Offer("É" * 20, False, sizes, Colours(), is_own=True), "MJPG": Offer("", True, sizes)}
        self.camera = FileCamera(_Device(), offers)
        self.system = filesystem.CameraFileSystem(device, mock.Mock(), lambda: None)
        self.system._callers = self
        self.system.cameras = {"video60": self.camera}

    def submit(self, request, camera, job, on_failure):
        self.jobs.append((request, job, on_failure))

    def interrupt(self, unique):
        for request, *_ in self.jobs:
            if request.unique == unique:
                request.interrupt()

    def capture(self, receiver, wanted):
        self.captures.append(_Capture(receiver, wanted))
        return self.captures[-1]

    def send(self, opcode, node, body, largest_reply=None):
        self.unique += 1
        if opcode not in _UNANSWERED:
            self.pending[self.unique] = opcode, node, largest_reply
        header = fuse.IN_HEADER.pack(fuse.IN_HEADER.size + len(body), opcode, self.unique, node, 1000, 1000, 0)
        self.system.answer(fuse.FuseRequest(self.device, header + body))
        self.system._tick(math.inf)
        return self.collect()

    def collect(self):
        """Returns the last answer."""
        written, data = os.pread(self.device, 1 << 24, self.read_so_far), None
        self.read_so_far += len(written)
        while written:
            length, error, unique = fuse.OUT_HEADER.unpack_from(written)
            assert fuse.OUT_HEADER.size <= length <= len(written)
            data, written = written[fuse.OUT_HEADER.size : length], written[length:]
            if unique:
                assert unique in self.pending, "a request was answered twice"
                opcode, node, largest = self.pending.pop(unique)
                assert error == 0 or (-error in errno.errorcode and not data)
                assert error or largest is None or len(data) <= largest, "the kernel would refuse this answer"
                if opcode == Opcode.OPEN and not error:
                    self.nodes.append(node)
        return data

    def open(self, _):
        [node] = fuse.U64.unpack_from(self.send(Opcode.LOOKUP, fuse.ROOT, b"video60\0"))
        self.send(Opcode.OPEN, node, fuse.TWO_U32.pack(self.choices.pick((2, 0, os.O_NONBLOCK, os.O_NONBLOCK | 2)), 0))
        self.finish_jobs()

    def ioctl(self, node, command=None, argument=None):
        """The kernel takes the sizes and the directions from the command's number."""
        command = command or self.choices.pick(_COMMANDS)
        size, words = command >> 16 & 0x3FFF, [self.choices.pick(_WORDS) for _ in range(0 if argument else 5)]
        size_in, size_out = size * (command >> 30 & 1), size * (command >> 31)
        argument = bytes(argument) if argument else struct.pack("=5I", *words) + self.choices.blob(63)
        body = fuse.IOCTL_IN.pack(node, 0, command, 0, size_in, size_out) + argument.ljust(size, b"\0")[:size_in]
        self.send(Opcode.IOCTL, node, body, len(fuse.IOCTL_DONE) + size_out)

    def request_buffers(self, node):
        self.ioctl(node, ioctls.VIDIOC_REQBUFS, structs.v4l2_requestbuffers(self.choices.pick((2, 0, 99)), 1, 1))

    def queue(self, node):
        buffer = structs.v4l2_buffer(self.choices.number() % 3, 1, memory=1)
        self.ioctl(node, self.choices.pick((ioctls.VIDIOC_QBUF, ioctls.VIDIOC_DQBUF)), buffer)

    def switch(self, node):
        command = self.choices.pick((ioctls.VIDIOC_STREAMON, ioctls.VIDIOC_STREAMON, ioctls.VIDIOC_STREAMOFF))
        self.ioctl(node, command, ctypes.c_int(1))

    def read(self, node):
        pick = self.choices.pick
        offset, size, flags = pick((0, 0, 4096, 1 << 40)), pick((4096, 1, 64)), pick((fuse.READ_LOCKOWNER, 0))
        self.send(Opcode.READ, node, fuse.READ_IN.pack(node, offset, size, flags, 0, pick((0, os.O_NONBLOCK))), size)

    def poll(self, node):
        self.send(Opcode.POLL, node, fuse.POLL_IN.pack(node, 7, self.choices.number() % 2, self.choices.number()), 8)

    def other(self, node):
        """Any request that names no open file, with any body, or a short one."""
        own = (Opcode.OPEN, Opcode.READ, Opcode.RELEASE, *_UNANSWERED)
        opcode = self.choices.pick([*(opcode for opcode in Opcode if opcode not in own), 99])
        self.send(opcode, fuse.ROOT, self.choices.blob(63))

    def signal(self, _):
        for unique in list(self.pending)[:1]:
            self.send(Opcode.INTERRUPT, 0, fuse.U64.pack(unique))
            assert unique not in self.pending, "this call could not be killed"

    def run_job(self, _, may_fail=True):
        if self.jobs:
            _, job, on_failure = self.jobs.popleft()
            try:
                on_failure(errno.EACCES) if may_fail and self.choices.number() % 8 == 7 else job()
            except OSError as error:
                on_failure(error.errno)

    def finish_jobs(self):
        while self.jobs:
            self.run_job(None, may_fail=False)
        self.collect()

    def frame(self, _):
        for capture in (capture for capture in self.captures if capture.is_running):
            size = self.choices.pick((capture.wanted.image.plane.size, 1, 9000))
            capture.receiver.take_frame(capture, memoryview(bytes(size)), self.unique, self.choices.number(7))

    def mishap(self, _):
        if self.choices.number() % 4 == 3:
            self.system.withdraw(self.camera)
        for capture in [capture for capture in self.captures if capture.is_running][:1]:
            capture.is_running = False
            capture.receiver.end(capture, errno.ENODEV)

    def release(self, node):
        """The kernel does so only when no call on the file is under way."""
        if node in self.nodes and node not in (waiting for _, waiting, _ in self.pending.values()):
            self.nodes.remove(node)
            self.send(Opcode.RELEASE, node, bytes(24))
            self.send(Opcode.FORGET, node, fuse.U64.pack(1))

    def play(self):
        steps = (self.ioctl, self.ioctl, self.request_buffers, self.read, self.poll, self.other, self.switch)
        steps += (self.queue, self.frame, self.run_job, self.signal, self.mishap, self.open, self.release)
        self.open(None)
        while self.choices:
            node = self.choices.pick([*self.nodes * 7, fuse.ROOT])
            self.choices.pick(steps)(node)
            self.collect()
        self.finish_jobs()
        self.system.withdraw(self.camera)
        self.collect()
        assert not self.pending, "a program would hang in this call"
        for node in list(self.nodes):
            self.release(node)
        assert not self.camera.openers and not any(capture.is_running for capture in self.captures)


def _reraise(*_):
    """In place of logging an exception that nothing expected."""
    raise


def check(data):
    device = os.memfd_create("fuse")
    session = _Session(device, Choices(data))
    try:
        with (
            mock.patch.multiple(filesystem, check_access=lambda _: None, log=SimpleNamespace(exception=_reraise)),
            mock.patch.object(streaming, "FileCapture", session.capture),
        ):
            session.play()
    finally:
        os.close(device)
