"""The daemon when threads or the disk fail it, and with drivers that number, queue or answer in unusual ways."""

import errno
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

import v4l2d
from tests.rig import actions, shortages
from tests.rig.footage import camera_playing
from tests.rig.hardware import plain, webcam
from tests.support.footage import numbered, video_of
from tests.support.frames import take
from tests.support.waiting import until
from v4l2d.daemon.sources.v4l2.timing import LossDetector
from v4l2d.simulator.spec import NodeSpec

PERIOD = 10**9 // 30


@pytest.mark.parametrize(
    "join",
    [
        lambda camera: camera.open_pipe(width=320),
        lambda camera: camera.capture(width=320, format="bgr24"),
        lambda camera: camera.capture(width=640),
        lambda camera: camera.snapshot(),
    ],
    ids=["pipe", "conversion", "other mode", "snapshot"],
)
def test_a_join_that_gets_no_thread_fails_alone_and_the_kill_switch_holds(rig, join):
    camera = rig.plug(plain())
    with camera.capture(width=320) as running:
        take(running, 1)
        rig.apply(shortages.start_no_threads)
        with pytest.raises(v4l2d.LimitExceeded, match="TasksMax"):
            join(camera)
        take(running, 10)
        v4l2d.set_blocked(True)
        blocked_at = time.monotonic_ns()
        assert not rig.apply(actions.is_streaming) and (rig.directory / "state/blocked").exists()
        while frame := running.poll():
            assert frame.timestamp_ns < blocked_at
        assert running.state == "blocked"


def test_a_camera_that_gets_no_thread_starts_when_there_is_one(rig):
    camera = rig.plug(plain())
    rig.apply(shortages.start_no_threads)
    with pytest.raises(v4l2d.LimitExceeded, match="TasksMax"):
        camera.capture()
    rig.apply(shortages.start_threads_again)
    with camera.capture() as stream:
        assert take(stream, 2) == [0, 1]


def test_a_start_does_not_wait_for_a_control_to_reach_the_disk(rig, demo):
    rig.apply(shortages.hold_the_disk)
    with ThreadPoolExecutor() as pool:
        written = pool.submit(v4l2d.device(demo.id).set_controls, brightness=7)
        try:
            until(lambda: rig.apply(shortages.is_disk_awaited))
            with demo.capture() as stream:
                take(stream, 2)
            assert not written.done()
        finally:
            rig.apply(shortages.release_the_disk)
        assert written.result() == {"brightness": 7}
    assert '"brightness": 7' in (rig.directory / "state/state.json").read_text()


@pytest.mark.parametrize(("first", "step"), [(0, 2), (5000, 1)], ids=["counted twice", "late join"])
def test_gaps_in_the_drivers_numbers_lose_no_frame(rig, first, step):
    camera = camera_playing(rig, "H264", (320, 240), video_of(map(numbered, range(30)), keyframe_interval=30))
    rig.apply(actions.renumber_frames, first, step)
    with camera.capture(format="H264", queue=8, frames=8) as stream:
        assert [frame.sequence for frame in stream] == list(range(8))
    assert "with 8 given and 0 dropped" in until(lambda: "stopped capturing" in rig.log and rig.log)


@given(st.integers(0, 2**31), st.sampled_from([1, 2]), st.lists(st.integers(0, 5), max_size=30))
def test_exactly_the_frames_that_were_lost_count_as_lost(sequence, step, losses):
    detector, now, found = LossDetector(30), 0, []
    for lost in (0, 0, *losses):
        sequence, now = sequence + step * (lost + 1), now + PERIOD * (lost + 1)
        found.append(detector.lost_before(sequence, now))
    assert found == [0, 0, *losses]


def test_a_frame_that_is_lost_in_a_burst_after_a_late_one_counts():
    detector = LossDetector(30)
    arrivals = [(0, 0), (1, 1), (2, 4.9), (4, 5), (5, 5.1)]  # Sequence numbers, and times in periods.
    assert [detector.lost_before(number, round(at * PERIOD)) for number, at in arrivals] == [0, 0, 0, 1, 0]


@given(st.lists(st.sampled_from([1, 2, 900]), max_size=30))
def test_frames_that_come_on_time_are_never_lost_whatever_their_numbers(steps):
    detector = LossDetector(30)
    assert not any(detector.lost_before(sum(steps[:index]), index * PERIOD) for index in range(len(steps)))


@pytest.mark.parametrize(
    "fault",
    [
        (actions.fail_user_pointers, "reqbufs", errno.EIO, 0),
        (actions.fail_user_pointers, "qbuf", errno.EIO, 0),
        (actions.fail_user_pointers, "qbuf", errno.ENOMEM, 1),
        (actions.fail_user_pointers, "qbuf", errno.ENOMEM, 6),
        (actions.need_buffers, 6),
    ],
    ids=["EIO at REQBUFS", "EIO", "ENOMEM after one", "ENOMEM while streaming", "six buffers"],
)
def test_mmap_is_used_where_user_pointers_do_not_work(rig, fault):
    with rig.plug(plain(), fault).capture() as stream:
        take(stream, 10)
        assert v4l2d.active_streams()[0].io == "mmap"


def test_a_stream_that_pins_the_mode_resumes_beside_one_that_came_back_first(rig):
    spec = webcam(nodes=(NodeSpec(formats=("MJPG",), sizes=((160, 120), (320, 240))),))
    camera = rig.plug(spec)
    with (
        camera.capture(format="mjpeg", width=160, native=True, reconnect=True) as recorder,
        camera.capture(format="yuyv", width=320, exact=True, reconnect=True) as reader,
    ):
        take(recorder, 1), take(reader, 1)
        rig.restart(a=spec)
        restarted_at = time.monotonic_ns()
        for stream in (reader, recorder, reader):  # A stream reconnects when it is read.
            until(lambda stream=stream: stream.read(30).timestamp_ns > restarted_at)
        assert sorted(each.format.width for each in v4l2d.active_streams()) == [160, 320]


def test_a_stream_that_was_not_resumed_keeps_its_mode(rig):
    camera = rig.plug(plain())
    with camera.capture(width=640, exact=True, reconnect=True), pytest.raises(v4l2d.Busy):
        camera.capture(format="yuyv", width=320, height=240, fps=30, native=True, reconnect=True)


@pytest.mark.parametrize(("fault", "listed"), [((actions.answer_slowly, 0.02), 2), ((actions.hang, "querycap"), 1)])
def test_the_daemon_is_ready_once_every_camera_that_answers_is_listed(rig, fault, listed):
    rig.restart(a=webcam(), b=(webcam(port=2, serial="B2"), [fault]), constants={"_LONGEST_SILENCE_AT_START": 0.5})
    assert len(v4l2d.devices()) == listed
