"""What v4l2d relies on in a driver. The quick tier holds the simulated driver to it, and the kernel tier vivid.

Each tier gives the fixture `open_node`, which opens a capture node whose inputs are a webcam, TV, S-Video and HDMI.
"""

import ctypes
import errno
import mmap
import os
import select
import time

import pytest

from v4l2d import errors
from v4l2d.kernel import buffers, controls, crop, events, formats, inputs, ioctls, structs
from v4l2d.kernel.capabilities import query_capabilities
from v4l2d.kernel.constants import BufferType, Capability, ControlType, EventType, Memory
from v4l2d.kernel.handle import is_open_elsewhere

CAPTURE = BufferType.VIDEO_CAPTURE
WEBCAM, TV, HDMI = 0, 1, 3


def on_input(handle, index):
    assert inputs.set_input(handle, index)
    return handle


def standard(handle, name):
    return next(entry for entry in inputs.list_standards(handle) if entry.name == name)


def wait_for(handle, take):
    deadline = time.monotonic() + 20
    while (result := take()) is None:
        assert time.monotonic() < deadline
        select.select([handle.file.fileno()], [], [], 1)
    return result


def small_format(handle):
    image = formats.set_format(handle, CAPTURE, "YUYV", 640, 480)
    formats.set_rate(handle, CAPTURE, 30)
    return image


class DriverContract:
    def test_a_node_has_a_part_of_its_devices_capabilities(self, open_node):
        found = query_capabilities(open_node())
        assert found.node_flags == 0x05230001
        assert found.device_flags & (found.node_flags | Capability.DEVICE_CAPS | Capability.RADIO) > found.node_flags
        assert found.bus_info.startswith("platform:")

    def test_a_call_of_another_interface_gives_enotty(self, open_node):
        assert open_node().attempt(ioctls.MEDIA_IOC_DEVICE_INFO, structs.media_device_info(), errno.ENOTTY)

    def test_crop_limits_follow_the_input_and_the_standard(self, open_node):
        handle = open_node()

        def limits():
            found = crop.query_limits(handle, query_capabilities(handle))["capture"]
            return found.bounds[2:], found.pixel_aspect

        assert handle.attempt(ioctls.VIDIOC_CROPCAP, structs.v4l2_cropcap(type=CAPTURE), errno.ENODATA)
        assert on_input(handle, TV) and limits() == ((720, 576), (54, 59))
        assert inputs.set_standard(handle, standard(handle, "NTSC")) and limits() == ((720, 480), (11, 10))
        assert on_input(handle, HDMI) and limits() == ((1280, 720), (1, 1))

    def test_a_crop_is_moved_into_the_bounds_and_outlasts_its_handle(self, open_node):
        handle = on_input(open_node(), TV)
        assert crop.offers_cropping(handle)
        assert crop.set_crop(handle, crop.Rect(600, 0, 360, 288)) == (360, 0, 360, 288)
        assert crop.get_crop(open_node()) == (360, 0, 360, 288)

    def test_standards_and_timings_exist_only_on_their_inputs(self, open_node):
        handle = open_node()
        assert (inputs.list_standards(handle), inputs.get_timings(handle)) == ((), None)
        assert inputs.get_standard(on_input(handle, TV), inputs.list_standards(handle)).name == "PAL"
        assert inputs.get_timings(on_input(handle, HDMI)).name == "1280x720p60"
        assert not inputs.set_input(handle, 99)

    def test_a_webcam_lists_sizes_and_a_tv_input_a_range(self, open_node):
        handle = open_node()
        assert all(size.is_discrete and size.rates for size in formats.list_formats(handle, CAPTURE)[0].sizes)
        [size] = formats.list_formats(on_input(handle, TV), CAPTURE)[0].sizes
        assert not size.is_discrete and size.rates == (25,)

    def test_a_format_is_adjusted_and_trying_one_changes_nothing(self, open_node):
        handle = open_node()
        taken = formats.set_format(handle, CAPTURE, "????", 640, 480)
        assert (taken.fourcc, taken.planes) == ("YUYV", ((1280, 614400),))
        assert formats.try_format(handle, CAPTURE, "NV12", 1280, 720).planes == ((1280, 1382400),)
        assert formats.get_format(handle, CAPTURE) == taken

    def test_buffers_pin_the_format_and_shut_others_out(self, open_node):
        handle, other = open_node(), open_node()
        assert buffers.DriverQueue(handle, CAPTURE, Memory.MMAP).allocate(4) == 4
        for refused in (
            lambda: buffers.claim(other, CAPTURE),
            lambda: formats.set_format(handle, CAPTURE, "NV12", 1280, 720),
            lambda: inputs.set_input(other, TV),
        ):
            with pytest.raises(errors.Busy):
                refused()
        buffers.claim(handle, CAPTURE)
        assert inputs.set_input(other, TV)

    def test_mapped_buffers_come_back_in_order_stamped_and_exportable(self, open_node):
        handle = open_node()
        size, queue = small_format(handle).planes[0].size, buffers.DriverQueue(handle, CAPTURE, Memory.MMAP)
        slots = [queue.slot(index) for index in range(queue.allocate(4))]
        maps = [queue.map(slot)[0] for slot in slots]
        for slot in slots:
            queue.enqueue(slot)
        began = time.monotonic_ns()
        queue.start()
        filled = [wait_for(handle, queue.dequeue) for _ in slots]
        assert [(index, extents) for index, _, _, extents in filled] == [(n, ((0, size),)) for n in range(4)]
        assert began < filled[0][2] < filled[3][2] and filled[0][1] < filled[3][1]
        assert queue.dequeue() is None and any(maps[0][:64])
        assert queue.allocate_another() == 4
        exported = queue.export(slots[0], 0)
        with pytest.raises(PermissionError):
            mmap.mmap(exported, size)
        os.close(exported)
        queue.stop()
        for memory in maps:
            memory.close()

    def test_user_pointers_are_filled(self, open_node):
        handle = open_node()
        size, queue = small_format(handle).planes[0].size, buffers.DriverQueue(handle, CAPTURE, Memory.USERPTR)
        memories = [mmap.mmap(-1, size) for _ in range(queue.allocate(4))]
        for index, memory in enumerate(memories):
            slot = queue.slot(index)
            slot.point_at([(ctypes.addressof(ctypes.c_char.from_buffer(memory)), size)])
            queue.enqueue(slot)
        queue.start()
        index = wait_for(handle, queue.dequeue)[0]
        queue.stop()
        assert any(memories[index][:64])

    def test_read_gives_a_whole_frame(self, open_node):
        handle = open_node()
        memory = mmap.mmap(-1, small_format(handle).planes[0].size)
        assert wait_for(handle, lambda: buffers.read_frame(handle, memory)) == len(memory)

    @pytest.mark.parametrize("kind", ["INTEGER", "INTEGER64", "BOOLEAN", "MENU", "INTEGER_MENU", "BITMASK", "STRING"])
    def test_each_type_of_control_keeps_its_value(self, open_node, kind):
        handle = open_node()
        listed = controls.list_controls(handle).values()
        control = next(each for each in listed if each.type == ControlType[kind] and each.is_setting)
        value = {"STRING": "abcd", "BITMASK": control.maximum & 0xFFFFFFFF}.get(kind, control.maximum)
        value = control.menu[-1][0] if control.menu else value
        assert controls.write_values(handle, {control: value})
        assert controls.read_values(open_node(), [control]) == {control.name: value}

    def test_buttons_and_arrays_are_listed(self, open_node):
        listed = controls.list_controls(open_node()).values()
        assert any(each.type == ControlType.BUTTON for each in listed) and any(each.dimensions for each in listed)

    def test_a_control_event_goes_to_the_other_handles(self, open_node):
        writer, listener = open_node(), open_node()
        brightness = controls.list_controls(writer)["brightness"]
        assert all(events.subscribe(handle, EventType.CTRL, brightness.id) for handle in (writer, listener))
        controls.write_values(writer, {brightness: 7})
        assert (list(events.pending(listener)), list(events.pending(writer))) == ([(3, brightness.id)], [])

    def test_the_tuner_counts_in_steps(self, open_node):
        handle = on_input(open_node(), TV)
        found = inputs.get_tuner(handle, 0)
        assert (found.lowest, found.highest) == (44_000_000, 958_000_000)
        assert inputs.set_frequency(handle, found, 200_010_000)
        assert inputs.get_tuner(handle, 0).frequency == 200_000_000

    def test_priority_shows_another_handle(self, open_node):
        assert is_open_elsewhere(open_node()) is False
        open_node()
        assert is_open_elsewhere(open_node()) is True
