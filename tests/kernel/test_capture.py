import os
import signal
import zlib
from pathlib import Path

import numpy
import pytest

import v4l2d
from tests.support.commands import read_with_glib
from tests.support.frames import assert_bars, decode, is_rising, number_of, take
from tests.support.process import holdings, open_files
from tests.support.waiting import until
from v4l2d.video import convertible, pixels

from .machine import HDMI, SMALL, TV, daemon_pid, v4l2_ctl

NO_TEXT = {"osd_text_mode": "None"}


@pytest.mark.core
def test_another_dbus_library_reads_100_frames_from_each(hardware, vivid):
    frames = read_with_glib(hardware.plug(0, "--serial", "G1").id, 100)["frames"]
    assert [(frame["size"], frame["even"]) for frame in frames] == [(320 * 240 * 2, True)] * 100
    assert is_rising([frame["number"] for frame in frames])
    read = read_with_glib(vivid.id, 100)
    assert [frame["size"] for frame in read["frames"]] == [read["format"]["frame-size"]] * 100
    assert len({frame["foot"] for frame in read["frames"]} - {zlib.crc32(bytes(640))}) == 1


@pytest.mark.parametrize("planar", [1, 2], ids=["single-planar", "multi-planar"])
def test_frames_come_by_each_method_and_in_every_format(hardware, planar):
    [device] = hardware.load_vivid(f"multiplanar={planar}")
    device.set_controls(NO_TEXT)
    for io in ("mmap", "userptr", "read"):
        with device.capture(io=io, format="rgb24", **SMALL) as stream:
            assert_bars(take(stream, 3, numpy.array)[-1])
            assert v4l2d.active_streams()[0].io == io
    listed = [entry["format"] for entry in device.formats()]
    assert len(listed) > 60 and set(listed) <= pixels.SHAPES.keys()
    for fourcc in listed:
        pipe, described = device.open_pipe(format=fourcc, frames=2, **SMALL)
        with pipe:
            data = pipe.read()
        assert (described.format, described.converted, len(data)) == (fourcc, False, 2 * described.frame_size)
        assert data[: described.frame_size] == data[described.frame_size :] and any(data), fourcc


def test_conversion_gives_the_right_colours_from_every_input_format(hardware):
    [device] = hardware.load_vivid("multiplanar=2")
    device.set_controls(NO_TEXT)
    listed = {entry["format"] for entry in device.formats()}
    for fourcc in sorted(listed.intersection(convertible.INPUTS) - pixels.COLOURLESS):
        print(fourcc)
        with device.capture(format=fourcc, native=True, **SMALL), device.capture(format="rgb24") as stream:
            assert_bars(numpy.asarray(stream.read(60)))


@pytest.mark.parametrize("colour", [{"quantization": "Full Range"}, {"y_cbcr_encoding": "Rec. 709"}], ids=str)
def test_conversion_follows_the_range_and_the_matrix(vivid, colour):
    vivid.set_controls(NO_TEXT | colour)
    with vivid.capture(format="YUYV", **SMALL):
        for kind in ("png", "jpeg"):
            assert_bars(decode(vivid.snapshot(kind)))


@pytest.mark.core
def test_a_driver_that_refuses_user_pointers_gets_mmap(hardware):
    with hardware.load_vivid("allocators=1")[0].capture(**SMALL) as stream:
        assert take(stream, 3) and v4l2d.active_streams()[0].io == "mmap"


@pytest.mark.core
def test_short_frames_are_dropped_and_a_pipe_stays_aligned(hardware):
    pipe, described = hardware.plug(0, "--short-every", 3).open_pipe(format="YUYV", **SMALL)
    with pipe:
        assert all(number_of(pipe.read(described.frame_size)) % 3 for _ in range(20))
        assert v4l2d.active_streams()[0].dropped >= 9


def test_a_snapshot_of_mjpeg_without_huffman_tables_has_them(hardware):
    picture = hardware.plug().snapshot(format="mjpeg", width=320)
    assert b"\xff\xc4" in picture and numpy.abs(decode(picture).astype(int) - 128).max() < 4


@pytest.mark.core
def test_the_confined_service_converts_mjpeg_with_the_systems_libraries(hardware):
    device = hardware.plug()
    with device.capture(format="mjpeg", native=True, width=320) as native:
        width, height = native.format.width, native.format.height
        with device.capture(format="nv12", width=width // 2, height=height // 2, exact=True) as stream:
            luma = numpy.frombuffer(bytes(stream.read(120).data), "u1")[: width * height // 4]
    assert stream.format.converted and numpy.abs(luma.astype(int) - 126).max() < 4  # Mid-grey, in limited range.
    maps = Path(f"/proc/{daemon_pid()}/maps").read_text()
    assert "libturbojpeg" in maps and "libyuv" in maps


def test_a_spoiled_buffer_costs_one_frame(vivid):
    with vivid.capture(**SMALL) as stream:
        take(stream, 2)
        v4l2_ctl(vivid, "--set-ctrl", "inject_v4l2_buf_flag_error=1")
        until(lambda: stream.read(30) and stream.statistics()[1])
        assert take(stream, 3) and stream.state == "running"


def test_tv_and_hdmi_inputs_capture_at_their_own_size_and_rate(vivid):
    for index, mode in ((TV, (720, 576, 25, "interlaced")), (HDMI, (1280, 720, 60, "none"))):
        vivid.set_input(index)
        with vivid.capture() as stream:
            frame = stream.read(30)
            assert (frame.format.width, frame.format.height, frame.format.fps, frame.format.field) == mode


@pytest.mark.timeout(1200)
def test_20_replugs_and_200_killed_clients_leave_nothing_behind(hardware):
    pid = daemon_pid()
    until(lambda: holdings(pid)[1] == 1)
    before = holdings(pid)
    for plug in range(20):
        device = hardware.plug(plug % 2, "--serial", "L1")
        for number in range(10):
            if not (child := os.fork()):
                try:
                    transport = ("pipe", "shared", "dmabuf")[number % 3]
                    stream = (
                        device.open_pipe(**SMALL)[0]
                        if transport == "pipe"
                        else device.capture(transport=transport, **SMALL)
                    )
                    stream.read(30)
                    os.kill(os.getpid(), signal.SIGKILL)
                finally:
                    os._exit(1)
            assert os.waitpid(child, 0)[1] == signal.SIGKILL
        with device.capture(**SMALL) as stream, pytest.raises(v4l2d.Disconnected):
            hardware.unplug(plug % 2)
            list(stream)
    until(lambda: holdings(pid) == before)
    assert not [path for path in open_files(pid) if path.startswith(("/dev/video", "/dev/media"))]
