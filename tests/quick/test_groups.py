"""Matching frames from several cameras."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pytest
from hypothesis import given
from hypothesis import strategies as st

import v4l2d
from tests.rig import actions
from tests.rig.hardware import profile, webcam
from tests.support.frames import is_rising, number_of
from tests.support.waiting import until
from v4l2d.client.group import Matcher

SMALL = {"width": 320, "height": 240, "format": "yuyv"}


class Stamp(NamedTuple):
    sequence: int
    timestamp_ns: int


@pytest.fixture
def pair(rig):
    places = enumerate("ab", 1)
    return [rig.plug(webcam(port, place), (actions.number_frames,), place=place).id for port, place in places]


def spread(frames):
    return max(frame.timestamp_ns for frame in frames) - min(frame.timestamp_ns for frame in frames)


def test_sets_are_close_in_time_and_stay_whole_until_the_next_read(pair):
    with v4l2d.capture_together(*pair, tolerance=0.03, **SMALL) as group:
        sets = [[(frame.timestamp_ns, number_of(frame.data)) for frame in group.read(30)] for _ in range(12)]
        assert all(abs(left[0] - right[0]) <= 30e6 for left, right in sets)
        assert all(is_rising([number for _, number in column]) for column in zip(*sets, strict=True))
        frames = group.read(30)
        numbers = [number_of(frame.data) for frame in frames]
        dropped = [stream.statistics()[1] for stream in group.streams]
        until(lambda: all(s.statistics()[1] > count + 2 for s, count in zip(group.streams, dropped, strict=True)))
        assert [number_of(frame.data) for frame in frames] == numbers
        assert group.read(30, latest=True)[0].sequence > frames[0].sequence + 8
    assert group.read() is None
    until(lambda: not v4l2d.active_streams())


def test_a_fast_camera_keeps_up_with_a_slow_one(pair):
    streams = [v4l2d.capture(camera, fps=fps, queue=3, **SMALL) for camera, fps in zip(pair, (30, 5), strict=True)]
    with v4l2d.StreamGroup(streams) as group:
        assert group.tolerance == pytest.approx(0.55 / 30)
        assert all(spread(group.read(30)) <= group.tolerance * 1e9 + 1 for _ in range(4))


def test_a_timeout_says_how_close_the_frames_were(pair):
    with v4l2d.capture_together(*pair, tolerance=0, **SMALL) as group:
        until(lambda: all(stream.statistics()[0] for stream in group.streams))
        with pytest.raises(v4l2d.Timeout, match=r"closest were [\d.e+-]+ ms apart.*Raise it"):
            group.read(1)


def test_an_unplug_raises_and_a_close_wakes_the_reader(rig, pair):
    with ThreadPoolExecutor() as pool:
        with v4l2d.capture_together(*pair, tolerance=0, **SMALL) as group:
            reader = pool.submit(group.read)
            until(lambda: group.streams[1].statistics()[0] > 8)
        assert reader.result(30) is None
    with v4l2d.capture_together(*pair, **SMALL) as group, pytest.raises(v4l2d.Disconnected):
        rig.unplug("b")
        list(group)


def test_it_goes_on_after_a_restart_of_the_daemon(rig, pair):
    with v4l2d.capture_together(*pair, reconnect=True, **SMALL) as group:
        assert group.read(30)
        rig.restart(a=webcam(1, "a"), b=webcam(2, "b"))
        assert is_rising([group.read(30)[0].sequence for _ in range(12)])


def test_bad_input_leaves_no_camera_running(rig, pair):
    compressed = rig.plug(profile("h264-only", 3), place="c").id
    for selectors, options, cause in (
        ((pair[0], "absent"), {}, "No device"),
        ((), {}, "different streams"),
        (pair, {"tolerance": -1}, "seconds"),
        (pair, {"tolerance": float("nan")}, "seconds"),
        (pair, {"queue": 1}, "2 or more"),
        (pair, {"frames": 5}, "islice"),
        ((compressed,), {"format": "h264"}, "bgr24"),
    ):
        with pytest.raises(v4l2d.Error, match=cause):
            v4l2d.capture_together(*selectors, **options)
    until(lambda: not v4l2d.active_streams())


def match(matcher, cameras, random):
    """Each camera's frames arrive in order, at any pace."""
    waiting = [[Stamp(*each) for each in enumerate(times)][::-1] for times in cameras]
    while any(waiting):
        camera = random.choice([index for index, frames in enumerate(waiting) if frames])
        matcher.add(camera, waiting[camera].pop())
        yield from iter(matcher.take, None)


@given(st.lists(st.sets(st.integers(0, 60)).map(sorted), min_size=1, max_size=3), st.integers(0, 9), st.randoms())
def test_a_set_is_within_the_tolerance_and_one_is_found_if_there_is_one(cameras, tolerance, random):
    sets = list(match(Matcher([1] * len(cameras), tolerance), cameras, random))
    assert all(spread(frames) <= tolerance for frames in sets)
    assert all(is_rising(column) for column in zip(*sets, strict=True))
    exists = any(all(any(0 <= time - start <= tolerance for time in times) for times in cameras) for start in range(61))
    assert bool(sets) == exists


@given(st.lists(st.integers(0, 999), min_size=2, max_size=5), st.sampled_from([1000, 500, 250]), st.randoms())
def test_free_running_cameras_match_at_any_phase_even_if_slower_than_they_say(phases, claimed, random):
    matcher = Matcher([claimed] * len(phases))
    cameras = [range(phase, 30_000, 1000) for phase in phases]
    late = [frames for frames in match(matcher, cameras, random) if frames[0].sequence in range(8, 28)]
    assert len(late) == 20 and all(spread(frames) < 1000 for frames in late)
