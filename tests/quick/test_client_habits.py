"""What programs expect of the client because OpenCV, asyncio and Python work that way."""

import asyncio
import copy
import gc
import itertools
import json
import math
import os
import pickle

import cv2
import pytest
from hypothesis import given
from hypothesis import strategies as st

import v4l2d
from tests.rig.hardware import profile, webcam
from v4l2d.daemon.negotiation.pacing import AlignedPacer

HEAT_FORMATS = [
    {"fourcc": "UYVY", "sizes": {"160x120": [9]}, "frames": [{"luma": 90}]},
    {"fourcc": "Y16", "sizes": {"160x120": [9]}, "frames": [{"fill": ["3075"]}]},
]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("reads_between", [False, True])
def test_fourcc_and_convert_rgb_work_in_any_order(rig, order, reads_between):
    rig.plug(profile({"name": "Heat Board", "functions": [{"formats": HEAT_FORMATS}]}))
    changes = [(cv2.CAP_PROP_FOURCC, cv2.VideoWriter_fourcc(*"Y16 ")), (cv2.CAP_PROP_CONVERT_RGB, 0)]
    with v4l2d.VideoCapture(-1) as camera:
        camera.setExceptionMode(True)
        for change in changes[::order]:
            assert camera.set(*change) and (not reads_between or camera.grab())
        image = camera.read()[1]
        assert image.shape == (120, 160) and image.dtype == "uint16" and (image == 30000).all()
        assert camera.set(cv2.CAP_PROP_CONVERT_RGB, 1) and camera.read()[1].shape == (120, 160, 3)


def test_a_camera_is_named_as_in_opencv_and_its_controls_are_not_stored(demo):
    path = demo.capture_node.path
    with v4l2d.VideoCapture(int(path.rpartition("video")[2]) + cv2.CAP_V4L2) as camera:
        assert camera.isOpened() and camera.open(filename=path, apiPreference=cv2.CAP_V4L2)
        assert not camera.open(0, filename=path) and not camera.open()
    with v4l2d.VideoCapture(filename=path) as camera:
        assert camera.set(cv2.CAP_PROP_BRIGHTNESS, 11) and demo.get_controls("brightness") == {"brightness": 11}
    assert json.loads(v4l2d.export_settings())["devices"] == {}


@pytest.mark.parametrize("duplicate", [pickle.dumps, copy.deepcopy])
def test_a_frame_refuses_to_be_pickled_and_keeps_its_descriptor(demo, duplicate):
    with demo.capture() as stream:
        frame = stream.read(30)
        with pytest.raises(TypeError, match=r"bytes\(frame.data\)"):
            duplicate(frame)
        gc.collect()
        assert os.fstat(frame.descriptors[0]).st_size >= len(frame.data) > 0


def test_async_for_opens_and_closes_a_monitor_or_a_stream(demo):
    async def main():
        async for event in v4l2d.aio.monitor(present=True):
            return event.device, [frame.size async for frame in v4l2d.aio.capture(frames=2, width=320, format="yuyv")]
        return None

    assert asyncio.run(main()) == (demo.id, [320 * 240 * 2] * 2)


@pytest.mark.parametrize("timeout", [math.inf, 1e300])
def test_a_monitor_takes_an_endless_timeout(rig, timeout):
    with v4l2d.monitor() as monitor:
        rig.tell("plug", "a", webcam())
        assert monitor.read(timeout).kind


def test_slow_sets_are_as_close_as_the_cameras_own_frames(rig):
    cameras = [rig.plug(webcam(port, place), place=place).id for port, place in enumerate("ab", 1)]
    with (
        v4l2d.capture_together(*cameras, fps=30),
        v4l2d.capture_together(*cameras, fps=2) as group,
    ):
        sets = [[frame.timestamp_ns for frame in group.read(30)] for _ in range(3)]
    # Each stream picks just after the same tick. The best set is judged, since a busy machine delays the simulator.
    assert min(max(stamp % 500_000_000 for stamp in stamps) for stamps in sets) < 1e9 / 30
    assert [stream.format.fps for stream in group.streams] == [2, 2]


@given(st.integers(0, 10**12), st.sampled_from([5, 15, 30]), st.sampled_from([0.5, 1, 3]))
def test_an_aligned_stream_gets_the_first_frame_of_each_period(start, camera_fps, fps):
    pacer, period, own = AlignedPacer(camera_fps, fps), round(1e9 / fps), round(1e9 / camera_fps)
    picked = [stamp for stamp in range(start, start + 7 * 10**9, own) if pacer.periods_served(stamp)]
    assert len(picked) >= 3 and all(stamp % period < own for stamp in picked)
    assert all(later // period - earlier // period == 1 for earlier, later in itertools.pairwise(picked))
