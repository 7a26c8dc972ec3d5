"""What programs rely on in any capture device. The kernel tier holds vivid to it, and both tiers the camera file."""

import errno
import mmap
import os
import select
import time
from ctypes import c_int

import pytest

from tests.support.v4l2_program import buffer, errno_of, readiness, request
from v4l2d.kernel import ioctls as io
from v4l2d.kernel import structs
from v4l2d.kernel.constants import BufferFlag, ControlFlag, ControlType
from v4l2d.kernel.formats import fourcc_code

from .driver import DriverContract, small_format

BRIGHTNESS, YUYV = 0x980900, fourcc_code("YUYV")
STATE = BufferFlag.QUEUED | BufferFlag.DONE


def call(node, command, argument):
    assert errno_of(node, command, argument) == 0
    return argument


def start(node, count=4):
    for index in range(call(node, io.VIDIOC_REQBUFS, request(count)).count):
        call(node, io.VIDIOC_QBUF, buffer(index))
    call(node, io.VIDIOC_STREAMON, c_int(1))


def dequeue(node):
    assert readiness(node, 30) == select.POLLIN
    return call(node, io.VIDIOC_DQBUF, buffer())


class CaptureContract:
    @pytest.fixture
    def node(self, open_node):
        handle = open_node()
        small_format(handle)
        return handle.file.fileno()

    def test_a_wrong_type_index_or_format_gives_einval(self, node):
        wrong = [
            (io.VIDIOC_G_FMT, structs.v4l2_format(type=2)),
            (io.VIDIOC_S_FMT, structs.v4l2_format(type=0)),
            (io.VIDIOC_TRY_FMT, structs.v4l2_format(type=99)),
            (io.VIDIOC_G_PARM, structs.v4l2_streamparm(type=2)),
            (io.VIDIOC_ENUM_FMT, structs.v4l2_fmtdesc(type=1, index=2**32 - 1)),
            (io.VIDIOC_ENUM_FRAMESIZES, structs.v4l2_frmsizeenum(pixel_format=1)),
            (io.VIDIOC_ENUM_FRAMESIZES, structs.v4l2_frmsizeenum(pixel_format=YUYV, index=999)),
            (io.VIDIOC_ENUM_FRAMEINTERVALS, structs.v4l2_frmivalenum(pixel_format=YUYV, width=7, height=7)),
            (io.VIDIOC_ENUMINPUT, structs.v4l2_input(index=99)),
            (io.VIDIOC_S_INPUT, c_int(-1)),
            (io.VIDIOC_S_PRIORITY, c_int(9)),
            (io.VIDIOC_REQBUFS, request(4, type=2)),
            (io.VIDIOC_REQBUFS, request(4, memory=3)),
            (io.VIDIOC_QUERYCTRL, structs.v4l2_queryctrl(id=1)),
            (io.VIDIOC_G_CTRL, structs.v4l2_control(id=1)),
            (io.VIDIOC_S_CTRL, structs.v4l2_control(id=1)),
            (io.VIDIOC_QUERYMENU, structs.v4l2_querymenu(id=BRIGHTNESS)),
        ]
        assert [
            io.NAMES[command] for command, argument in wrong if errno_of(node, command, argument) != errno.EINVAL
        ] == []

    def test_calls_out_of_order_are_refused(self, node):
        def outcomes():
            calls = [(io.VIDIOC_QUERYBUF, buffer()), (io.VIDIOC_QBUF, buffer()), (io.VIDIOC_DQBUF, buffer())]
            return [errno_of(node, *each) for each in calls]

        assert outcomes() == [errno.EINVAL] * 3 and errno_of(node, io.VIDIOC_STREAMON, c_int(1)) == errno.EINVAL
        call(node, io.VIDIOC_STREAMOFF, c_int(1))
        count = call(node, io.VIDIOC_REQBUFS, request(2**32 - 1)).count
        assert 4 <= count <= 64 and outcomes() == [0, 0, errno.EINVAL] and outcomes()[1] == errno.EINVAL
        for wrong in (buffer(count), buffer(1, type=2), buffer(1, memory=2)):
            assert errno_of(node, io.VIDIOC_QBUF, wrong) == errno.EINVAL
        assert errno_of(node, io.VIDIOC_S_FMT, call(node, io.VIDIOC_G_FMT, structs.v4l2_format(type=1))) == errno.EBUSY
        assert errno_of(node, io.VIDIOC_STREAMON, c_int(2)) == errno.EINVAL

    def test_streaming_pins_the_buffers_and_shuts_read_out(self, node):
        start(node)
        call(node, io.VIDIOC_STREAMON, c_int(1))
        assert errno_of(node, io.VIDIOC_REQBUFS, request(0)) == errno.EBUSY
        with pytest.raises(OSError, match="busy"):
            os.read(node, 16)
        with pytest.raises(OSError, match="Invalid argument"):
            os.write(node, b"x")

    def test_buffers_come_back_in_order_stamped_and_flagged(self, node):
        began = time.monotonic()
        start(node)
        filled = [dequeue(node) for _ in range(4)]
        stamps = [each.timestamp.tv_sec + each.timestamp.tv_usec / 1e6 for each in filled]
        assert [(each.index, each.bytesused, each.flags & STATE) for each in filled] == [
            (n, 614400, 0) for n in range(4)
        ]
        assert began < stamps[0] < stamps[3] and filled[0].sequence < filled[3].sequence
        assert filled[0].flags & BufferFlag.TIMESTAMP_MONOTONIC
        assert errno_of(node, io.VIDIOC_DQBUF, buffer()) == errno.EAGAIN and readiness(node, 0.2) == 0
        with mmap.mmap(node, filled[1].length, offset=filled[1].m.offset) as memory:
            assert any(memory[:64]) and any(memory[-64:])
        call(node, io.VIDIOC_QBUF, filled[2])
        assert readiness(node, 30) and call(node, io.VIDIOC_QUERYBUF, buffer(2)).flags & STATE == BufferFlag.DONE

    def test_streamoff_gives_every_buffer_back_and_a_new_start_works(self, node):
        start(node)
        dequeue(node)
        call(node, io.VIDIOC_STREAMOFF, c_int(1))
        assert not any(call(node, io.VIDIOC_QUERYBUF, buffer(index)).flags & STATE for index in range(4))
        assert errno_of(node, io.VIDIOC_DQBUF, buffer()) == errno.EINVAL and readiness(node) == select.POLLERR
        start(node)
        assert dequeue(node).index == 0

    def test_poll_starts_read_which_then_owns_the_queue(self, node):
        assert readiness(node, 30) == select.POLLIN
        assert [len(os.read(node, size)) for size in (400, 1 << 20)] == [400, 614000]
        assert (
            errno_of(node, io.VIDIOC_REQBUFS, request(4))
            == errno_of(node, io.VIDIOC_STREAMOFF, c_int(1))
            == errno.EBUSY
        )

    def test_controls_are_walked_clamped_and_read_back(self, node, open_node):
        listed, entry = {}, structs.v4l2_queryctrl(id=ControlFlag.NEXT_CTRL)
        while not errno_of(node, io.VIDIOC_QUERYCTRL, entry):
            listed[entry.id], entry = entry, structs.v4l2_queryctrl(id=entry.id | ControlFlag.NEXT_CTRL)
        brightness = listed[BRIGHTNESS]
        assert (brightness.name, brightness.type) == (b"Brightness", ControlType.INTEGER) and len(listed) >= 5
        assert call(node, io.VIDIOC_S_CTRL, structs.v4l2_control(BRIGHTNESS, 9999)).value == brightness.maximum
        other = open_node().file.fileno()
        assert call(other, io.VIDIOC_G_CTRL, structs.v4l2_control(BRIGHTNESS)).value == brightness.maximum
        menu = next(each for each in listed.values() if each.type == ControlType.MENU)
        assert call(node, io.VIDIOC_QUERYMENU, structs.v4l2_querymenu(id=menu.id, index=menu.default_value)).name
        assert errno_of(node, io.VIDIOC_S_CTRL, structs.v4l2_control(menu.id, menu.maximum + 1)) == errno.ERANGE


class CameraFileContract(CaptureContract):
    """With the part of the driver contract that needs no input, tuner, pointer or sole owner."""

    test_a_call_of_another_interface_gives_enotty = DriverContract.test_a_call_of_another_interface_gives_enotty
    test_read_gives_a_whole_frame = DriverContract.test_read_gives_a_whole_frame
    test_a_format_is_adjusted_and_trying_one_changes_nothing = (
        DriverContract.test_a_format_is_adjusted_and_trying_one_changes_nothing
    )
