"""Slow readers, slow starts and cameras that give nothing usable."""

import errno
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import webcam
from tests.support.commands import ctl
from tests.support.frames import is_rising, number_of, take, take_numbers
from tests.support.waiting import until
from v4l2d.simulator.spec import NodeSpec


@pytest.fixture
def camera(rig):
    return rig.plug(webcam(nodes=(NodeSpec(),)), (actions.number_frames,), (actions.log_starts,))


def test_a_late_pipe_reader_gets_its_last_frame_whole(camera):
    with camera.capture(width=1280) as prompt:
        for _ in range(3):
            pipe, described = camera.open_pipe(frames=16)
            with pipe:
                numbers = [prompt.read() and number_of(pipe.read(described.frame_size)) for _ in range(15)]
                take_numbers(prompt, 15)
                assert is_rising([*numbers, number_of(pipe.read())])


def test_a_frame_that_is_held_for_long_stays_as_it_is(camera):
    with camera.capture(width=320) as stream:
        frame = stream.read()
        number = number_of(frame.data)
        until(lambda: stream.statistics()[1] > 10)
        assert number_of(frame.data) == number and is_rising([number, *take_numbers(stream, 8)])


@pytest.mark.parametrize(
    ("can_add_buffers", "count", "restarts"), [(True, 4, False), (False, 4, False), (False, 7, True)]
)
def test_stalled_dmabuf_clients_go_on_later_and_starve_no_healthy_one(rig, camera, can_add_buffers, count, restarts):
    if not can_add_buffers:
        rig.apply(actions.fail, "create_bufs", errno.ENOTTY)
    with ExitStack() as stack:
        healthy = stack.enter_context(camera.capture(transport="dmabuf", width=320))
        stalled = []
        for _ in range(count):
            stalled.append(stack.enter_context(camera.capture(transport="dmabuf", queue=8)))
            take(healthy, 10)
        until(lambda: (sequences := take(healthy, 15))[-1] - sequences[0] == 14)
        assert (len(rig.apply(actions.starts)) > 1) == restarts
        assert all(is_rising(take_numbers(stream, 12)) for stream in stalled)


def test_a_lone_dmabuf_client_goes_on_after_a_pause(rig, camera):
    rig.apply(actions.fail, "create_bufs", errno.ENOTTY)
    with camera.capture(transport="dmabuf", width=320, queue=8) as stream:
        until(lambda: stream.statistics()[1] > 5)
        assert is_rising(take_numbers(stream, 30))


def test_a_control_that_is_set_during_a_slow_start_holds(rig, camera):
    camera.set_controls(brightness=1)
    rig.apply(actions.hold, "streamon")
    with ThreadPoolExecutor() as threads:
        starting = threads.submit(camera.capture)
        until(lambda: rig.apply(actions.is_held))
        camera.set_controls(brightness=2)
        rig.apply(actions.let_go)
        with starting.result() as stream:
            assert stream.read() and camera.get_controls("brightness") == {"brightness": 2}


def test_a_hung_start_never_streams_after_a_block_and_the_caller_learns_of_it(rig, camera):
    rig.apply(actions.hold, "s_fmt")
    with ThreadPoolExecutor() as threads:
        starting = threads.submit(camera.capture)
        until(lambda: rig.apply(actions.is_held))
        with pytest.raises(v4l2d.Timeout, match=r"are blocked.*HD Webcam.*not closed yet"):
            v4l2d.set_blocked(True)
        assert ctl("block", check=False).stderr.endswith("Unplug it to be sure.\n")
        assert isinstance(starting.exception(), v4l2d.Blocked) and v4l2d.is_blocked()
    rig.apply(actions.let_go)
    until(lambda: rig.apply(actions.count_handles) == 0)
    assert rig.apply(actions.starts) == []


@pytest.mark.parametrize(
    ("fault", "cause"),
    [((actions.number_frames, (0.9,)), "were short or corrupt"), ((actions.freeze_after, 0), "none arrives")],
    ids=["short frames", "no frames"],
)
def test_a_stream_that_never_gets_a_usable_frame_ends_with_the_cause(rig, recorder, fault, cause):
    camera = rig.plug(webcam(), fault)
    pipe, _ = camera.open_pipe()
    with pipe, camera.capture() as stream, camera.capture(reconnect=True) as patient:
        with pytest.raises(v4l2d.Failed, match=cause):
            stream.read(60)
        assert pipe.read() == b"" and cause in recorder.changes(stream.path, "Error")[0]
        rig.apply(actions.mend)
        assert patient.read(60)


def test_a_client_that_leaves_a_stalled_camera_is_not_kept_waiting(rig, camera):
    with camera.capture(width=320) as other, camera.capture() as leaver:
        take(leaver, 8)
        rig.apply(actions.freeze_after, 0)
        with pytest.raises(v4l2d.Timeout):
            while leaver.read(0.1):  # The frames that were on their way.
                pass
        v4l2d.active_streams()[1].close()
        assert len(v4l2d.active_streams()) == 1 and other.reason is None
