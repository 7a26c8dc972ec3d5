"""A camera whose clients all keep up is served by a shortcut. Whatever happens then must work as ever."""

import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import webcam
from tests.support.frames import is_rising, number_of, state_becomes, take, take_numbers
from tests.support.process import holdings
from tests.support.waiting import until

MAIN_SENSOR_CAPTURE_AND_CRUISE = 4


def cruise(rig, stream):
    for _ in range(2):  # A worker that is just ending could pass for the thread once.
        threads = (take(stream, 3) and holdings(rig.process.pid)[1] for _ in range(300))
        assert MAIN_SENSOR_CAPTURE_AND_CRUISE in threads


@pytest.fixture
def camera(rig):
    return rig.plug(webcam(), (actions.number_frames,))


@pytest.fixture
def stream(rig, camera):
    with camera.capture(width=320) as stream:
        cruise(rig, stream)
        yield stream


def test_a_frame_that_is_held_too_long_stays_as_it_is(rig, stream):
    for _ in range(3):
        frame = stream.read()
        number, (_, dropped) = number_of(frame.data), stream.statistics()
        until(lambda dropped=dropped: stream.statistics()[1] > dropped + 10)
        assert number_of(frame.data) == number
        assert is_rising([number, *take_numbers(stream, 8)])
        cruise(rig, stream)


def test_frames_and_counts_stay_right_through_joins_and_leaves(rig, camera):
    with camera.capture(width=320, frames=100, queue=8) as stream:
        seen = []
        for frame in stream:
            seen.append((frame.sequence, frame.timestamp_ns, number_of(frame.data)))
            if len(seen) in (30, 65):
                camera.capture().close()
    assert len(seen) == 100 and all(map(is_rising, zip(*seen, strict=True)))
    assert "complete, with 100 given" in rig.log


def test_a_short_frame_is_still_dropped(rig, stream):
    rig.apply(actions.number_frames, (1, 0.5))
    assert is_rising(take_numbers(stream, 12)) and stream.statistics()[1] >= 5


def test_a_freeze_is_still_noticed(rig, stream):
    rig.apply(actions.freeze_after, 10)
    state_becomes(stream, "waiting")
    assert take(stream, 3) and "sends no usable frames" in rig.log


def test_an_unplug_still_ends_it(rig, stream):
    rig.tell("unplug", "a")
    with pytest.raises(v4l2d.Disconnected):
        list(stream)


def test_another_programs_change_is_still_signalled(rig, camera, stream, recorder):
    rig.apply(actions.set_control, "BRIGHTNESS", 9)
    take(stream, 60)
    assert recorder.heard("ControlsChanged", camera.object_path) == [[{"brightness": 9}]]
