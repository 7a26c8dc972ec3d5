"""Cameras with unusual formats, fields, clocks and files give the right picture through the daemon."""

import errno
import re
import time

import av
import numpy
import pytest

import v4l2d
from tests.rig import actions, clocks, hardware
from tests.support.footage import number_in, numbered, pack, to_ycbcr, unpack, video_of
from tests.support.frames import BARS, assert_bars, decode, take
from v4l2d.simulator.uvc import images

WIDTH, HEIGHT = 128, 48
COLOUR_BARS = numpy.array(BARS).repeat(WIDTH // 8, 0)[None].repeat(HEIGHT, 0) * 191


def webcam(fourcc, *frames, size=(WIDTH, HEIGHT), **keys):
    listed = {"fourcc": fourcc, "sizes": {"{}x{}".format(*size): [30]}, "frames": list(frames), **keys}
    return hardware.profile({"functions": [{"formats": [listed]}]})


def first_frame(device, **options):
    with device.capture(**options) as stream:
        return stream.format, bytes(stream.read(30).data)


@pytest.mark.parametrize(
    ("fourcc", "matrix", "colour_range"),
    [("NV21", "bt601", "limited"), ("YVYU", "bt709", "limited"), ("YUYV", "bt601", "full"), ("NV21", "bt709", "full")],
)
def test_colours_are_right_in_each_byte_order_and_range(rig, fourcc, matrix, colour_range):
    frame = pack(fourcc, to_ycbcr(COLOUR_BARS, matrix, colour_range))
    device = rig.plug(webcam(fourcc, frame, matrix=matrix, range=colour_range))
    own, data = first_frame(device, native=True)
    assert (own.format, own.encoding, own.range, data) == (fourcc, matrix, colour_range, frame)
    assert_bars(unpack("RGB3", first_frame(device, format="rgb24")[1], WIDTH, HEIGHT), tolerance=4)
    assert_bars(decode(first_frame(device, format="mjpeg")[1]))
    assert_bars(decode(device.snapshot()))


def test_twelve_bits_keep_their_values_and_fill_eight(rig):
    device = rig.plug(webcam("Y12", {"luma": 100}))
    assert (unpack("Y16", first_frame(device, format="gray16")[1], WIDTH, HEIGHT) == 1600).all()
    assert (unpack("PNG", device.snapshot("png"), 0, 0) == 1600).all()
    assert set(first_frame(device, format="gray")[1]) <= {99, 100}


@pytest.mark.parametrize(
    ("fourcc", "field", "order", "io"),
    [
        ("YUYV", "interlaced", "top-first", "auto"),
        ("YUYV", "interlaced-bt", "bottom-first", "auto"),
        ("YUYV", "seq-tb", "top-first", "auto"),
        ("NV12", "seq-bt", "bottom-first", "mmap"),
    ],
)
def test_two_fields_make_one_picture(rig, fourcc, field, order, io):
    picture = numpy.indices((HEIGHT, WIDTH))[0][..., None] * [4, 1, -1] + [20, 100, 150]
    woven = stored = pack(fourcc, picture)
    if field.startswith("seq"):
        rows, first = (
            numpy.frombuffer(woven, "u1").reshape(-1, WIDTH * (1 + (fourcc == "YUYV"))),
            int(field == "seq-bt"),
        )
        planes = rows[:HEIGHT], rows[HEIGHT:]
        stored = b"".join(plane[parity::2].tobytes() for plane in planes for parity in (first, 1 - first))
    device = rig.plug(webcam(fourcc, stored, field=field))
    own, data = first_frame(device, io=io)
    assert (own.field_order, data) == (order, woven) and own.field.startswith("interlaced")
    assert (numpy.diff(decode(device.snapshot("png"))[:, 0, 1].astype(int)) > 0).all()


def test_a_single_field_has_pixels_of_twice_the_height(rig):
    own, _ = first_frame(rig.plug(webcam("YUYV", {"luma": 90}, field="alternate")))
    assert (own.field, own.field_order, tuple(own.sample_aspect)) == ("alternate", "progressive", (1, 2))


@pytest.mark.parametrize("clock", [clocks.stamp_with_wall_clock, clocks.stamp_with_zero])
def test_timestamps_are_monotonic_whatever_the_drivers_clock(rig, clock):
    device, began = rig.plug(hardware.webcam(), (clock,)), time.monotonic_ns()
    with device.capture() as stream:
        stamps = take(stream, 5, lambda frame: frame.timestamp_ns)
    assert began < stamps[0] < stamps[-1] < time.monotonic_ns()


def test_a_media_link_that_is_down_is_not_blamed_on_a_cable(rig):
    severed = (actions.fail, "streamon", errno.ENOLINK)
    with pytest.raises(v4l2d.NotSupported, match=r"media pipeline.*libcamera"):
        rig.plug(hardware.plain(), severed).capture()
    rig.unplug()
    with pytest.raises(v4l2d.NoSignal, match="cable"):
        rig.plug(hardware.GRABBER, severed).capture()


@pytest.mark.parametrize("fourcc", ["H264", "HEVC"])
def test_a_profile_plays_a_stream_with_no_delimiters(rig, tmp_path, fourcc):
    units = video_of([numbered(number) for number in range(12)], fourcc, keyframe_interval=6)
    (tmp_path / "clip").write_bytes(b"".join(units))
    assert images.frames_of(tmp_path / "clip", fourcc, 320, 240) == units
    with rig.plug(webcam(fourcc, tmp_path / "clip", size=(320, 240))).capture(format="gray") as stream:
        seen = take(stream, 3, lambda frame: number_in(unpack("GREY", bytes(frame.data), 320, 240)[..., 0]))
    assert len(set(seen)) == 3


@pytest.mark.parametrize(
    ("name", "fourcc", "kind"),
    [("a.mp4", "H264", "MP4"), ("a.mp4", "YUYV", "MP4"), ("a.mkv", "MJPG", "Matroska"), ("a.ts", "H264", "transport")],
)
def test_a_profile_whose_frames_are_in_a_container_is_refused_with_the_way_out(tmp_path, name, fourcc, kind):
    with av.open(tmp_path / name, "w") as container:
        stream = container.add_stream("libx264", 30, width=64, height=48)
        container.mux(stream.encode(av.VideoFrame(64, 48, "yuv420p")) + stream.encode())
    with pytest.raises(v4l2d.InvalidArgument, match=rf"{re.escape(name)}.*{kind}.*not bare {fourcc}.*ffmpeg -i"):
        webcam(fourcc, tmp_path / name)
