from pathlib import Path

import av
import numpy
import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import plain, webcam
from tests.support.frames import assert_bars, decode, take
from tests.support.waiting import until

FFMPEG_NAMES = {"rgb24": "rgb24", "bgr24": "bgr24", "nv12": "nv12", "i420": "yuv420p", "yuyv": "yuyv422"}


def as_rgb(frame, name):
    if name == "mjpeg":
        return decode(bytes(frame.data))
    return av.VideoFrame.from_ndarray(numpy.array(frame), FFMPEG_NAMES[name]).to_ndarray(format="rgb24")


@pytest.mark.parametrize("native", ["YUYV", "NV12", "RGB3", "MJPG"])
def test_every_output_has_the_right_colours(rig, native):
    device = rig.plug(plain(formats=(native,)))
    for name in (*FFMPEG_NAMES, "mjpeg"):
        with device.capture(format=name) as stream:
            assert_bars(as_rgb(stream.read(), name))
    with device.capture(format="grey") as stream:
        ramp = numpy.asarray(stream.read())[-4, 20::40].astype(int)
    assert numpy.abs(ramp - numpy.arange(0, 256, 17)).max() <= 2


@pytest.mark.parametrize("name", ["rgb24", "yuyv"])
@pytest.mark.parametrize(
    ("options", "undo"),
    [
        ({"flip": "horizontal"}, numpy.fliplr),
        ({"flip": "vertical"}, numpy.flipud),
        ({"rotate": 90}, numpy.rot90),
        ({"rotate": 180, "flip": "both"}, numpy.asarray),
        ({"rotate": 270}, lambda image: numpy.rot90(image, -1)),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_flip_and_rotate(demo, name, options, undo):
    with demo.capture(format=name, **options) as stream:
        image = undo(as_rgb(stream.read(), name))
    assert image.shape == (720, 1280, 3) and image[-1, -1].min() > 245
    assert_bars(image)


def test_exact_sizes_are_scaled_to_or_refused(demo):
    with demo.capture(format="rgb24", width=333, height=77, exact=True) as stream:
        image = numpy.asarray(stream.read())
        assert image.shape == (77, 333, 3) and stream.format.converted
        assert_bars(image)
    with pytest.raises(v4l2d.InvalidArgument, match="even"):
        demo.capture(format="nv12", width=333, height=77, exact=True)


@pytest.mark.unforked
def test_each_output_is_made_once_and_pyav_loads_on_first_use(rig):
    device = rig.plug(webcam())

    def has_pyav():
        return "libavcodec" in Path(f"/proc/{rig.process.pid}/maps").read_text()

    def memory_by_sequence(stream):
        return dict(
            take(stream, 8, lambda frame: (frame.sequence, Path(f"/proc/self/fd/{frame.descriptors[0]}").stat().st_ino))
        )

    with device.capture() as native:
        assert native.read() and not has_pyav()
        with device.capture(format="rgb24", queue=8) as one, device.capture(format="RGB3", queue=8) as two:
            until(has_pyav)
            first, second = memory_by_sequence(one), memory_by_sequence(two)
    common = first.keys() & second.keys()
    assert common and all(first[sequence] == second[sequence] for sequence in common)


@pytest.mark.parametrize(("kind", "magic"), [("jpeg", b"\xff\xd8"), ("png", b"\x89PNG")])
def test_a_snapshot_is_taken_beside_a_stream(demo, kind, magic):
    with demo.capture(width=640) as stream:
        picture = demo.snapshot(kind)
        assert stream.read() and picture.startswith(magic) and decode(picture).shape == (480, 640, 3)
    assert_bars(decode(picture))


def test_a_snapshot_of_mjpeg_has_the_huffman_tables_that_the_camera_leaves_out(rig):
    device = rig.plug(plain(formats=("MJPG",)))
    with device.capture() as stream:
        assert b"\xff\xc4" not in bytes(stream.read().data)
    assert b"\xff\xc4" in device.snapshot()


def test_a_snapshot_skips_the_dark_frames_of_a_cold_camera(rig):
    assert_bars(decode(rig.plug(webcam(), (actions.be_dark_for, 12)).snapshot("png")))
