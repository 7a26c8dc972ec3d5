"""Cameras whose sizes are not what they seem: a huge still, oversized JPEGs, and rows of data below the picture."""

import numpy
import pytest

import v4l2d
from tests.rig import hardware
from tests.support.commands import ctl
from tests.support.footage import jpeg_of
from tests.support.frames import BARS, assert_bars, decode
from tests.support.waiting import until
from v4l2d.kernel.formats import FormatInfo, FrameSize, Span
from v4l2d.video.layout import data_rows

RAMP = numpy.dstack([numpy.linspace(16, 235, 256), [128] * 256]).astype("u1").tobytes()


def webcam(fourcc, sizes, **keys):
    return hardware.profile({"functions": [{"formats": [{"fourcc": fourcc, "sizes": sizes, **keys}]}]})


def test_a_huge_still_has_its_size_alone_and_beside_a_stream(rig):
    device = rig.plug(webcam("MJPG", {"3840x2160": [30], "4000x3000": [15], "8000x6000": [5]}))
    assert decode(device.snapshot(width=8000, height=6000)).shape == (6000, 8000, 3)
    with device.capture() as stream:
        assert decode(device.snapshot(width=8000, height=6000)).shape == (6000, 8000, 3)
        until(lambda: v4l2d.device().mode.get("fps") == 30)
        assert decode(bytes(stream.read(30, latest=True).data)).shape == (2160, 3840, 3)


def test_a_request_that_is_too_large_alone_is_not_blamed_on_other_streams(rig):
    with pytest.raises(v4l2d.LimitExceeded, match=r"alone needs.*smaller size"):
        rig.plug(hardware.webcam()).capture(format="rgba", width=8192, height=8192, exact=True, queue=8)


def test_jpegs_larger_than_their_mode_are_scaled_and_named(rig):
    bars = (numpy.array(BARS, "u1") * 191).repeat(240, 0)[None].repeat(1080, 0)
    device = rig.plug(webcam("MJPG", {"1280x720": [30]}, frames=[jpeg_of(bars)]))
    with device.capture(format="mjpeg") as stream, v4l2d.VideoCapture(device.id) as capture:
        pictures = decode(bytes(stream.read(30).data)), decode(device.snapshot()), capture.read()[1][..., ::-1]
    with device.capture(native=True) as stream:
        assert decode(bytes(stream.read(30).data)).shape == (1080, 1920, 3)
    for picture in pictures:
        assert picture.shape == (720, 1280, 3)
        assert_bars(picture)
    assert "JPEGs of 1920x1080 in its 1280x720 mode. v4l2d scales" in ctl("doctor", check=False).stdout


def test_a_stale_frame_of_the_last_mode_is_dropped_and_no_quirk(rig):
    stale = jpeg_of(numpy.zeros((480, 640, 3), "u1"))
    with rig.plug(webcam("MJPG", {"320x240": [30]}, first_frames=[stale])).capture() as stream:
        assert decode(bytes(stream.read(30).data)).shape == (240, 320, 3)
    assert v4l2d.device().capture_node.quirks == []


def test_jpegs_too_large_to_decode_are_given_as_the_cause(rig):
    device = rig.plug(webcam("MJPG", {"640x480": [120]}, frames=[jpeg_of(numpy.zeros((1440, 2560, 3), "u1"))]))
    with pytest.raises(v4l2d.Timeout, match="could be decoded"):
        device.snapshot()
    assert "2560x1440 in its 640x480 mode. They are too large" in v4l2d.device().capture_node.quirks[0]


@pytest.mark.parametrize("height", [194, 384])
@pytest.mark.parametrize("is_tall_first", [True, False])
def test_rows_of_data_reach_only_the_client_that_asks_for_them(rig, tmp_path, height, is_tall_first):
    whole = RAMP * 192 + b"\x4b\x00" * 256 * (height - 192)
    (tmp_path / "256x192").write_bytes(RAMP)
    (tmp_path / f"256x{height}").write_bytes(whole)
    device = rig.plug(webcam("YUYV", {f"256x{height}": [25], "256x192": [25]}, frames=[tmp_path / "{size}"]))
    assert decode(device.snapshot()).shape == (192, 256, 3)
    heights = (height, 192) if is_tall_first else (192, height)
    with device.capture(width=256, height=heights[0]) as first, device.capture(width=256, height=heights[1]) as second:
        tall, short = (first, second) if is_tall_first else (second, first)
        frame = tall.read(30)
        assert bytes(frame.data) == whole
        while (seen := short.read(30)).timestamp_ns < frame.timestamp_ns:
            pass
        assert bytes(seen.data) == RAMP * 192
        still = decode(device.snapshot("png")).astype(int)
        assert still.shape == (192, 256, 3) and numpy.ptp(still, axis=2).max() <= 3
        with device.capture() as plain:
            assert bytes(plain.read(30).data) == RAMP * 192


@pytest.mark.parametrize(
    ("width", "heights"), [(640, (360, 480)), (720, (288, 576)), (480, (270, 640)), (1280, (720, 960, 1024))]
)
def test_a_taller_view_is_not_taken_for_rows_of_data(width, heights):
    sizes = tuple(FrameSize(Span(width, width), Span(height, height)) for height in heights)
    assert data_rows(FormatInfo("YUYV", "", False, sizes), width, heights[-1]) == 0


def test_a_jpeg_snapshot_of_ten_bits_has_the_levels_of_a_stream(rig):
    device = rig.plug(webcam("Y10", {"8x8": [30]}, frames=[numpy.arange(88, 120, dtype="<u2").repeat(2).tobytes()]))
    with device.capture(format="gray") as stream:
        streamed = numpy.frombuffer(bytes(stream.read(30).data), "u1").reshape(8, 8)
    assert streamed.min() >= 21 and streamed.max() <= 31
    assert numpy.abs(decode(device.snapshot())[..., 1].astype(int) - streamed).max() <= 3
