"""Every client gets what it would get alone."""

import errno
import itertools
from contextlib import ExitStack

import numpy
import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import plain, webcam
from tests.support import orders
from tests.support.frames import BARS, assert_bars, decode, take, take_numbers
from tests.support.waiting import until
from v4l2d.common import names
from v4l2d.kernel.constants import Colorspace
from v4l2d.simulator.spec import NodeSpec

PREVIEW, HD = {"width": 320, "height": 240, "fps": 5}, {"width": 1280, "height": 720, "fps": 30}


@pytest.fixture
def camera(rig):
    return rig.plug(webcam(nodes=(NodeSpec(),)), (actions.number_frames,), (actions.log_starts,))


def mode():
    return tuple(v4l2d.device().interfaces[names.VIDEO_CAPTURE]["Mode"].values())


def shape(stream):
    return {"width": stream.format.width, "height": stream.format.height, "fps": stream.format.fps}


def mode_becomes(stream, *expected):
    until(lambda: stream.read(30, latest=True) and mode() == expected)


@pytest.mark.parametrize("order", orders.ORDERS[::5], ids="-".join)
def test_each_client_gets_its_own_size_and_rate(camera, order):
    orders.play(camera, order)


def test_the_camera_goes_up_at_once_and_comes_down_later(rig, camera, recorder):
    with camera.capture(**PREVIEW, queue=8) as preview:
        first, sequences = preview.read().sequence, []
        with camera.capture(**HD) as recording:
            assert (shape(preview), shape(recording), mode()) == (PREVIEW, HD, ("YUYV", 1280, 720, 30))
            assert not recording.format.converted
            for _ in range(4):  # The preview is read too, or its queue would fill on a slow machine.
                take_numbers(recording, 5)
                sequences += [frame.sequence for frame in iter(preview.poll, None)]
        assert mode() == ("YUYV", 1280, 720, 30)
        until(lambda: sequences.append(preview.read(30).sequence) or mode() == ("YUYV", 320, 240, 5))
        assert take_numbers(preview, 12)[-1] and shape(preview) == PREVIEW
        assert sequences[-1] - first - len(sequences) <= 1  # A restart can cost the frame that was being converted.
    until(lambda: mode() == ())
    assert rig.apply(actions.starts) == [(320, 5), (1280, 30), (320, 5)]
    assert [each.get("width") for each in recorder.changes(camera.object_path, "Mode")] == [320, 1280, 320, None]


def test_a_newcomer_keeps_its_mode_after_the_first_client_has_left(camera):
    with camera.capture(**PREVIEW):
        recording = camera.capture(**HD)
    with recording:
        assert shape(recording) == HD and take_numbers(recording, 10) and mode() == ("YUYV", 1280, 720, 30)


@pytest.mark.parametrize("company", [None, {"width": 320, "fps": 30}], ids=["alone", "beside another"])
def test_a_rate_below_the_cameras_slowest_is_made_by_skipping(camera, company):
    with ExitStack() as stack:
        if company:
            stack.enter_context(camera.capture(**company))
        stream = stack.enter_context(camera.capture(width=320, fps=2))
        frames = take(stream, 5, lambda frame: (frame.sequence, frame.timestamp_ns))
        assert stream.format.fps == 2 and stream.statistics()[1] == 0
        assert v4l2d.active_streams()[-1].interfaces[names.STREAM]["MeasuredFps"] == pytest.approx(2, abs=0.15)
    assert frames[-1][0] - frames[0][0] == 4 and (frames[-1][1] - frames[0][1]) / 1e9 == pytest.approx(2, abs=0.11)


def test_exact_gives_a_rate_between_the_cameras_own(camera):
    assert camera.try_format(width=320, fps=10).fps == 15
    with camera.capture(width=320, fps=10, exact=True) as stream:
        numbers = take_numbers(stream, 11)
        assert (stream.format.fps, mode()[3]) == (10, 15) and numbers[-1] - numbers[0] == pytest.approx(15, abs=1)


def test_a_client_that_names_nothing_takes_the_running_mode(rig, camera):
    with camera.capture(**PREVIEW, format="mjpeg"), camera.capture() as stream:
        assert (stream.format.format, shape(stream), stream.format.converted) == ("MJPG", PREVIEW, False)
        assert decode(camera.snapshot(fps=30, format="yuyv")).shape == (240, 320, 3)
    assert rig.apply(actions.starts) == [(320, 5)]


def test_snapshots_on_a_timer_restart_the_camera_once(rig):
    rig.tell("set_constants", _SHORTEST_LINGER=60.0)  # On a slow machine the snapshots are more than 5 s apart.
    camera = rig.plug(webcam(nodes=(NodeSpec(),)), (actions.log_starts,))
    with camera.capture(width=320, fps=15) as preview:
        for _ in range(4):
            assert decode(camera.snapshot(width=1280)).shape == (720, 1280, 3)
            take(preview, 8)
        assert rig.apply(actions.starts) == [(320, 15), (1280, 15)]


def test_another_aspect_ratio_is_cropped_at_the_centre(demo):
    with demo.capture(**HD), demo.capture(format="rgb24", width=640, height=480) as stream:
        row = numpy.asarray(stream.read())[240].astype(int)
    # 4:3 takes the middle six of the eight bars of 16:9.
    seen = [row[(2 * bar + 1) * 640 // 12] for bar in range(6)]
    assert numpy.abs(numpy.array(seen) - numpy.array(BARS[1:7]) * 191).max() <= 8


@pytest.mark.parametrize("pin", [{"native": True}, {"transport": "dmabuf"}], ids=str)
def test_a_pinned_mode_stays_and_a_newcomer_gets_what_it_covers(rig, camera, pin):
    with camera.capture(width=640, fps=15, **pin) as pinned:
        with camera.capture(**HD) as larger, camera.capture(**PREVIEW) as smaller:
            assert (shape(larger), shape(smaller)) == (shape(pinned), PREVIEW) and larger.read() and smaller.read()
        with pytest.raises(v4l2d.Busy, match=r"YUYV at 640x480 and 15 fps.*native"):
            camera.capture(native=True, **HD)
        assert set(rig.apply(actions.starts)) == {(640, 15)}


def test_native_gets_a_mode_that_covers_the_others_and_is_busy_otherwise(camera):
    with camera.capture(width=640, fps=15) as other:
        with pytest.raises(v4l2d.Busy):
            camera.capture(native=True, **PREVIEW)
        with camera.capture(native=True, format="mjpeg", **HD) as native:
            assert not native.format.converted and mode() == ("MJPG", 1280, 720, 30) and native.read()
            assert take(other, 3, lambda frame: frame.size) == [640 * 480 * 2] * 3


def test_native_refuses_what_would_need_a_conversion(camera):
    for options, error in (
        ({"format": "rgb24"}, v4l2d.NotSupported),
        ({"width": 100, "height": 100, "exact": True}, v4l2d.NotSupported),
        ({"flip": "both"}, v4l2d.InvalidArgument),
    ):
        with pytest.raises(error, match="native"):
            camera.capture(native=True, **options)


@pytest.mark.parametrize(
    ("call", "code"), [("streamon", errno.ENOSPC), ("streamon", errno.EBUSY), ("s_fmt", errno.EBUSY)], ids=str
)
def test_a_mode_that_the_camera_refuses_harms_no_running_stream(rig, camera, call, code):
    rig.apply(actions.refuse_wide_modes, call, code, 640)
    with camera.capture(width=640, fps=15) as running:
        with camera.capture(**HD) as newcomer:
            assert shape(newcomer) == shape(running) and take_numbers(newcomer, 3)
        with pytest.raises(v4l2d.NoBandwidth if code == errno.ENOSPC else v4l2d.Busy):
            camera.capture(native=True, **HD)
        assert take_numbers(running, 10) and mode() == ("YUYV", 640, 480, 15)
    assert "is waiting" not in rig.log


def test_a_user_at_the_limit_of_conversions_gets_the_running_mode(system_rig, polkit):
    polkit("AllowUnknown", "b", True)
    camera = system_rig.plug(webcam())
    system_rig.tell("act_as", 4242)
    with ExitStack() as stack:
        stack.enter_context(camera.capture(width=640))
        for width in range(100, 116, 2):
            stack.enter_context(camera.capture(width=width, exact=True, queue=1))
        assert stack.enter_context(camera.capture(width=320)).format.width == 640


def test_padded_rows_stay_padded_when_the_camera_goes_up(rig):
    camera = rig.plug(plain(formats=("NV12",), row_padding=32))
    camera.set_controls(box_speed=0)
    with camera.capture(width=320) as small:
        before = numpy.array(small.read()).astype(int)
        with camera.capture(width=640):
            take(small, 6)
            frame = small.read()
            assert [plane.stride for plane in frame.layout] == small.format.bytes_per_line == [352, 352]
            assert numpy.abs(numpy.asarray(frame) - before).mean() < 2


@pytest.mark.parametrize("change", ["a larger client", "a replug in another size"])
def test_a_bt709_stream_keeps_its_colours_when_it_becomes_a_conversion(rig, change):
    def hardware(*sizes):
        return webcam(nodes=(NodeSpec(formats=("YUYV",), sizes=sizes, colorspace=Colorspace.REC709),))

    def bars(frame):
        return numpy.asarray(frame)[100].reshape(8, -1, 4)[:, 10].astype(int)

    camera = rig.plug(hardware((320, 240), (640, 480)))
    with camera.capture(width=320, reconnect=True) as stream, ExitStack() as stack:
        before = bars(stream.read())
        if change == "a larger client":
            stack.enter_context(camera.capture(width=640))
        else:
            rig.unplug()
            rig.plug(hardware((640, 480)))
        mode_becomes(stream, "YUYV", 640, 480, 30)
        take(stream, 5)
        assert stream.format.encoding == "bt709" and numpy.abs(bars(stream.read()) - before).max() <= 2


def test_a_converted_stream_with_no_size_stays_within_1080p(rig):
    camera = rig.plug(plain(formats=("NV12",), sizes=((1280, 720), (1920, 1080), (3840, 2160))))
    only_4k = rig.plug(webcam(nodes=(NodeSpec(formats=("NV12",), sizes=((3840, 2160),)),)), place="b")
    for device in (camera, only_4k):
        widths = [device.try_format(**each).width for each in ({}, {"format": "rgb"}, {"format": "rgb", "width": 3840})]
        assert widths == [3840, 1920, 3840]


@pytest.mark.parametrize(("name", "order"), [("rgba", [0, 1, 2]), ("bgra", [2, 1, 0])])
def test_formats_with_alpha_are_opaque(demo, name, order):
    with demo.capture(format=name, width=320) as stream:
        image = numpy.array(stream.read())
    assert_bars(image[..., order])
    assert image[..., 3].min() == 255 and demo.try_format(format="jpeg").format == "MJPG"


def test_try_format_foretells_each_capture_beside_others(camera):
    with camera.capture(width=640, fps=15):
        for width, fps, name in itertools.product((320, 1280), (None, 5), (None, "mjpeg")):
            foretold = camera.try_format(width=width, fps=fps, format=name)
            with camera.capture(width=width, fps=fps, format=name) as stream:
                assert (stream.format.format, stream.format.frame_size) == (foretold.format, foretold.frame_size)
                assert shape(stream) == {"width": width, "height": foretold.height, "fps": fps or 30}
