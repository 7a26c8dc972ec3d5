"""`v4l2d.VideoCapture`, driven with OpenCV's own constants."""

import sys
from concurrent.futures import ThreadPoolExecutor

import cv2
import numpy
import pytest
from hypothesis import given
from hypothesis import strategies as st

import v4l2d
from tests.rig import actions
from tests.rig.hardware import profile, webcam
from tests.support.commands import run
from tests.support.frames import assert_bars
from tests.support.waiting import until
from v4l2d.client.opencv.properties import Prop, fourcc_code, fourcc_name

WIDTH, HEIGHT, FPS = cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_HEIGHT, cv2.CAP_PROP_FPS
MJPG = cv2.VideoWriter_fourcc(*"MJPG")


def index_of(node):
    return int(node.path.rpartition("video")[2])


def test_the_usual_loop_gives_bgr_arrays_that_are_the_programs_own(demo):
    with v4l2d.VideoCapture(index_of(demo.capture_node), cv2.CAP_V4L2) as camera:
        assert camera.isOpened() and camera.error is None
        ok, first = camera.read()
        assert ok is True and first.shape == (480, 640, 3) and first.flags.c_contiguous
        assert_bars(first[..., ::-1])
        cv2.rectangle(first, (0, 0), (9, 9), (1, 2, 3), -1)
        kept, stamp = first.copy(), camera.get(cv2.CAP_PROP_POS_MSEC)
        assert all(camera.grab() for _ in range(10))
        reused = numpy.zeros_like(first)
        assert camera.retrieve(reused)[1] is reused and (camera.retrieve()[1] == reused).all()
        assert camera.read(numpy.zeros(3))[1].shape == first.shape
        assert camera.get(cv2.CAP_PROP_POS_MSEC) > stamp > 0 and camera.get(cv2.CAP_PROP_POS_FRAMES) == 12
    assert (first == kept).all() and not camera.isOpened() and camera.read() == (False, None)
    until(lambda: not v4l2d.active_streams())


def test_a_camera_goes_by_any_name_but_a_metadata_node_has_no_index(rig):
    device = rig.plug(webcam())
    device.set_alias("desk")
    index = index_of(device.capture_node)
    camera = v4l2d.VideoCapture()
    for name in (-1, numpy.int64(index), device.capture_node.path, "desk", device.id):
        assert camera.open(name) and camera.read()[0]
    assert not camera.open(index + 1) and not camera.isOpened()
    assert isinstance(camera.error, v4l2d.NotFound) and f"{index} (HD Webcam)" in str(camera.error)


def test_size_and_rate_go_to_the_nearest_mode_with_one_restart(rig, demo):
    with v4l2d.VideoCapture(-1) as camera:
        rig.apply(actions.log_starts)
        assert camera.set(cv2.CAP_PROP_FOURCC, MJPG) and camera.get(cv2.CAP_PROP_FOURCC) == MJPG
        assert camera.set(WIDTH, 10000) and camera.set(HEIGHT, 10000.0) and camera.set(FPS, 15)
        assert [camera.get(prop) for prop in (WIDTH, HEIGHT, FPS)] == [1280, 720, 15]
        assert camera.read()[1].shape == (720, 1280, 3) and rig.apply(actions.starts) == [(1280, 15)]


def test_params_and_keywords_apply_at_the_start(demo):
    params = [WIDTH, 320, HEIGHT, 240, cv2.CAP_PROP_CONTRAST, 7, cv2.CAP_PROP_OPEN_TIMEOUT_MSEC, 1000]
    with v4l2d.VideoCapture(-1, cv2.CAP_ANY, params) as camera:
        assert camera.read()[1].shape == (240, 320, 3) and demo.get_controls("contrast") == {"contrast": 7}
        assert camera.open(-1, width=200, height=100, exact=True) and camera.read()[1].shape == (100, 200, 3)
        assert not camera.open(-1, widht=1) and 'Did you mean "width"' in str(camera.error)
        assert not camera.open(-1, 0, [WIDTH]) and "in turn" in str(camera.error)
        assert not camera.open(-1, 0, [cv2.CAP_PROP_ZOOM, 1])
        until(lambda: not v4l2d.active_streams())


def test_unconverted_frames_and_other_inputs(demo):
    with v4l2d.VideoCapture(-1) as camera:
        assert camera.get(cv2.CAP_PROP_FOURCC) == cv2.VideoWriter_fourcc(*v4l2d.device().mode["format"])
        assert camera.set(cv2.CAP_PROP_CONVERT_RGB, 0) and camera.set(cv2.CAP_PROP_FOURCC, MJPG)
        row = camera.read()[1]
        assert len(row) == 1
        assert_bars(cv2.imdecode(row, cv2.IMREAD_COLOR)[..., ::-1])
        assert camera.set(cv2.CAP_PROP_FOURCC, cv2.VideoWriter_fourcc(*"YUYV"))
        assert camera.read()[1].shape == (480, 640, 2)
        assert camera.set(cv2.CAP_PROP_CHANNEL, 1) and camera.get(cv2.CAP_PROP_CHANNEL) == 1
        assert camera.read()[1].shape[:2] == (camera.get(HEIGHT), camera.get(WIDTH))
        assert camera.get(cv2.CAP_PROP_SAR_NUM) != camera.get(cv2.CAP_PROP_SAR_DEN)


def test_controls(rig):
    device = rig.plug(profile("manual-focus"))
    with v4l2d.VideoCapture(-1) as camera:
        assert not camera.set(cv2.CAP_PROP_ZOOM, 1) and camera.get(cv2.CAP_PROP_ZOOM) == -1
        assert camera.set(cv2.CAP_PROP_AUTOFOCUS, False) and camera.set(cv2.CAP_PROP_FOCUS, 30.0)
        assert camera.set(cv2.CAP_PROP_AUTO_EXPOSURE, 0.25) and camera.set(cv2.CAP_PROP_EXPOSURE, 100)
        assert camera.get(cv2.CAP_PROP_FOCUS) == 30 and camera.get(cv2.CAP_PROP_AUTO_EXPOSURE) == 1
    assert list(device.get_controls("focus_absolute", "exposure_time_absolute").values()) == [30, 100]


def test_a_bad_value_is_refused_with_its_cause_and_changes_nothing(demo):
    with v4l2d.VideoCapture(-1) as camera:
        for prop, value, cause in (
            (cv2.CAP_PROP_BRIGHTNESS, 999, "from -64 to 64"),
            (WIDTH, -1, "width"),
            (WIDTH, "wide", "Give a number"),
            (FPS, float("nan"), "Give a number"),
            (FPS, 10**400, "Give a number"),
            (cv2.CAP_PROP_FOURCC, 3, "no FourCC"),
            (cv2.CAP_PROP_FOURCC, cv2.VideoWriter_fourcc(*"XVID"), "XVID"),
            (cv2.CAP_PROP_BUFFERSIZE, 0, "1 or more"),
            (cv2.CAP_PROP_POS_FRAMES, 0, "cannot be set"),
            (cv2.CAP_PROP_BITRATE, 1, "FRAME_WIDTH"),
        ):
            assert camera.set(prop, value) is False and cause in str(camera.error)
        assert camera.read()[1].shape == (480, 640, 3) and camera.error is None


@pytest.mark.parametrize(("buffers", "has_read"), [(4, True), (4, False), (1, True)])
def test_an_unplug_closes_it_and_is_logged_once(rig, demo, caplog, buffers, has_read):
    camera = v4l2d.VideoCapture(-1, params=[cv2.CAP_PROP_BUFFERSIZE, buffers])
    if has_read:
        assert camera.read()[0]
    until(lambda: v4l2d.active_streams()[0].dropped)  # So its queue is full.
    rig.unplug()
    until(lambda: not v4l2d.active_streams())
    assert camera.read()[0], "the frame that was queued"
    until(lambda: not camera.read()[0])
    assert not camera.isOpened() and camera.read() == camera.retrieve() == (False, None)
    assert isinstance(camera.error, v4l2d.Disconnected) and caplog.text.count("unplugged") == 1
    camera.setExceptionMode(True)
    with pytest.raises(v4l2d.Disconnected):
        camera.read()


def test_an_unplug_after_a_change_of_size_closes_it_too(rig, demo):
    camera = v4l2d.VideoCapture(-1)
    assert camera.set(WIDTH, 320) and camera.set(HEIGHT, 240)
    rig.unplug()
    until(lambda: not v4l2d.devices())
    assert camera.read() == camera.read() == (False, None)
    assert isinstance(camera.error, v4l2d.Disconnected) and not camera.isOpened()


def test_it_outlasts_the_kill_switch(demo):
    with v4l2d.VideoCapture(-1) as camera:
        v4l2d.set_blocked(True)
        assert isinstance(v4l2d.VideoCapture(-1).error, v4l2d.Blocked)
        camera.set(cv2.CAP_PROP_READ_TIMEOUT_MSEC, 50)
        until(lambda: not camera.grab() and "blocked" in str(camera.error))
        v4l2d.set_blocked(False)
        assert camera.isOpened() and until(camera.grab)


def test_one_buffer_gives_the_newest_frame(demo):
    with v4l2d.VideoCapture(-1) as camera, demo.capture() as clock:
        assert camera.set(cv2.CAP_PROP_BUFFERSIZE, 1) and camera.grab()
        until(lambda: any(each.dropped for each in v4l2d.active_streams() if each.format.format == "BGR3"))
        now = clock.read(30, latest=True).timestamp_ns
        assert camera.grab() and camera.get(cv2.CAP_PROP_POS_MSEC) >= now / 1e6 - 34


def test_another_thread_may_set_and_release(demo):
    camera, widths = v4l2d.VideoCapture(-1), set()

    def loop():
        while (result := camera.read())[0]:
            widths.add(result[1].shape[1])

    with ThreadPoolExecutor() as pool, camera:
        reader = pool.submit(loop)
        until(lambda: widths)
        assert camera.set(WIDTH, 320)
        until(lambda: 320 in widths)
    assert reader.result() is None and widths == {640, 320}
    until(lambda: not v4l2d.active_streams())


def test_it_loads_only_on_use_and_says_why_it_cannot_open(bus):
    program = """import sys, v4l2d
v4l2d.devices
print([name for name in sys.modules if "opencv" in name or name.endswith(".group")])
print(v4l2d.VideoCapture(0).isOpened(), {"cv2", "numpy"} & {*sys.modules})"""
    result = run(sys.executable, "-c", program)
    assert result.stdout == "[]\nFalse set()\n" and "not running" in result.stderr


def test_the_numbers_are_opencvs():
    assert {prop.label: prop.value for prop in Prop} == {prop.label: getattr(cv2, prop.label) for prop in Prop}


@given(st.integers(-(1 << 33), 1 << 33) | st.text("AYZ16 ", min_size=4, max_size=4).map(fourcc_code))
def test_a_fourcc_is_refused_or_comes_back_the_same(code):
    try:
        assert fourcc_code(fourcc_name(code)) == code
    except v4l2d.InvalidArgument as error:
        assert str(code) in str(error)
