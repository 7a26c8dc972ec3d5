import errno
import os
import subprocess
from dataclasses import replace

import numpy
import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import MULTI_PLANAR, TV_CARD, plain, webcam
from tests.support.bus import running
from tests.support.commands import BIN, read_with_glib
from tests.support.frames import assert_bars, decode, is_rising, number_of, take
from tests.support.process import holdings
from tests.support.waiting import until
from v4l2d.common import names
from v4l2d.kernel.constants import Capability
from v4l2d.simulator.spec import CAMERA


def test_another_dbus_library_reads_whole_frames_in_order(rig):
    rig.plug(webcam(), (actions.number_frames,))
    frames = read_with_glib("default", 30)["frames"]
    assert [(frame["size"], frame["even"]) for frame in frames] == [(320 * 240 * 2, True)] * 30
    assert is_rising([frame["number"] for frame in frames])


def test_with_no_wish_the_best_fluent_mode_is_taken(demo):
    with demo.capture() as stream:
        assert (stream.format.format, stream.format.width, stream.format.fps) == ("YUYV", 1280, 30)


@pytest.mark.parametrize("faults", [[], [(actions.fail, "try_fmt", errno.ENOTTY)]], ids=["TRY_FMT", "no TRY_FMT"])
def test_try_format_foretells_the_capture(rig, faults):
    device = rig.plug(webcam(), *faults)
    requested = {"width": 600, "height": 500, "fps": 12, "format": "Mjpeg"}
    predicted = device.try_format(**requested)
    assert (predicted.format, predicted.width, predicted.height, predicted.fps) == ("MJPG", 640, 480, 15)
    with device.capture(**requested) as stream:
        assert replace(stream.format, colorspace=predicted.colorspace) == predicted


def test_ranges_stay_ranges(rig):
    [size] = rig.plug(TV_CARD, (actions.have_a_range_of_rates,)).formats()[0]["sizes"]
    assert (size["min-width"], size["max-height"], size["step-width"], size["min-fps"], size["max-fps"]) == (
        16,
        1080,
        2,
        5,
        30,
    )


def test_an_unknown_format_lists_the_known_ones(demo):
    with pytest.raises(v4l2d.NotSupported, match=r"H264.*YUYV, NV12.*By conversion: RGB3"):
        demo.capture(format="H264")


@pytest.mark.parametrize(
    ("flags", "faults", "io"),
    [
        (CAMERA, [], "userptr"),
        (CAMERA, [(actions.refuse_user_pointers,)], "mmap"),
        (CAMERA & ~Capability.STREAMING, [], "read"),
    ],
)
def test_the_way_to_capture_is_chosen_by_itself(rig, flags, faults, io):
    with rig.plug(plain(flags=flags), *faults).capture(format="rgb24") as stream:
        assert_bars(numpy.asarray(stream.read()))
        assert [each.io for each in v4l2d.active_streams()] == [io]


@pytest.mark.parametrize("io", ["userptr", "mmap"])
@pytest.mark.parametrize(
    "odd",
    [
        {"formats": ("YUYV",), "row_padding": 64},
        {"formats": ("NV12",), "row_padding": 32},
        {"formats": ("NM12",), "row_padding": 16, "data_offset": 128, "flags": MULTI_PLANAR},
    ],
    ids=lambda odd: odd["formats"][0],
)
def test_padding_and_offsets_slant_no_picture(rig, odd, io):
    tight = rig.plug(webcam(nodes=plain(formats=(odd["formats"][0].replace("NM", "NV"),)).nodes), place="b")
    padded = rig.plug(plain(**odd))
    for device in (tight, padded):
        device.set_controls(box_speed=0)
    with tight.capture() as stream:
        expected = bytes(stream.read().data)
    pipe, described = padded.open_pipe(io=io, frames=2)
    with pipe:
        assert pipe.read() == expected * 2 and described.frame_size == len(expected)
    for transport in ("shared", "dmabuf") if io == "mmap" else ("shared",):
        with padded.capture(io=io, transport=transport) as stream:
            frame = stream.read()
            assert frame.data == expected == numpy.asarray(frame).tobytes()
            assert frame.layout[0].stride == stream.format.bytes_per_line[0] > described.bytes_per_line[0]
    with padded.capture(io=io, format="rgb24") as stream:
        assert_bars(numpy.asarray(stream.read()))


def test_empty_and_short_frames_are_dropped_and_a_pipe_stays_aligned(rig):
    device = rig.plug(webcam(), (actions.number_frames, (1, 0, 1, 656448 / 721920)))
    pipe, described = device.open_pipe(width=320)
    with pipe:
        numbers = [number_of(pipe.read(described.frame_size)) for _ in range(8)]
        assert all(number % 2 for number in numbers) and v4l2d.active_streams()[0].dropped >= 7


def test_cut_jpegs_are_dropped(rig):
    with rig.plug(webcam(), (actions.number_frames, (1, 0.6))).capture(format="mjpeg") as stream:
        for picture in take(stream, 4, lambda frame: bytes(frame.data)):
            assert_bars(decode(picture))
        assert stream.statistics()[1] >= 3


@pytest.mark.parametrize("call", ["s_fmt", "reqbufs", "streamon"])
def test_a_camera_that_another_program_has_is_busy(rig, call):
    device = rig.plug(webcam(), (actions.fail, call, errno.EBUSY))
    with pytest.raises(v4l2d.Busy, match="HD Webcam is in use by another program"):
        device.capture()
    until(lambda: rig.apply(actions.count_handles) == 0)


def test_without_bandwidth_a_compressed_mode_is_tried_or_advised(rig):
    device = rig.plug(webcam(), (actions.lack_bandwidth_for_raw,))
    with pytest.raises(v4l2d.NoBandwidth, match="MJPG"):
        device.capture(format="YUYV", native=True)
    with device.capture() as stream:
        assert stream.format.format == "MJPG" and stream.read()
    with device.capture(format="YUYV") as stream:
        assert stream.format.converted and stream.read().size == 640 * 480 * 2


def test_the_owner_alone_hears_why_a_stream_ended(rig, recorder):
    device = rig.plug(webcam())
    with device.capture():
        descriptor, path, _ = recorder.connection.call(device.object_path, names.VIDEO_CAPTURE, "Capture", "a{sv}", {})
        own = next(stream for stream in v4l2d.active_streams() if stream.object_path == path)
        assert (own.client_pid, own.client_uid, own.device_id) == (os.getpid(), os.geteuid(), device.id)
        rig.unplug()
        with os.fdopen(descriptor, "rb") as pipe:
            assert len(pipe.read()) % own.format.frame_size == 0
        until(lambda: not v4l2d.active_streams())
    assert recorder.heard("Ended") == [["disconnected"]]


def test_killed_clients_and_replugs_leave_nothing_behind(rig):
    until(lambda: holdings(rig.process.pid)[1] == 1)
    before = holdings(rig.process.pid)
    for transport in ("pipe", "shared", "dmabuf"):
        rig.plug(webcam())
        with running(BIN / "v4l2dctl", "capture", "--transport", transport, stdout=subprocess.PIPE) as client:
            assert client.stdout.read(1)
        until(lambda: rig.apply(actions.count_handles) == 0 and not v4l2d.active_streams())
        rig.unplug()
    until(lambda: holdings(rig.process.pid) == before)
