"""The kill switch of one camera keeps the promises of the one for all, and leaves the other cameras alone."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import DEMO, webcam
from tests.support.frames import state_becomes, take, take_numbers
from tests.support.spy import Spy
from tests.support.waiting import until


@pytest.fixture
def camera(rig):
    return rig.plug(webcam(), (actions.number_frames,))


@pytest.mark.parametrize("transport", ["shared", "dmabuf"])
def test_one_cameras_switch_closes_it_hides_all_and_spares_the_others(rig, camera, recorder, transport):
    other = rig.plug(DEMO, place="b")
    with closing(Spy(camera, transport).watch(8)) as spy, camera.capture() as stream, other.capture() as spared:
        camera.set_blocked(True)
        assert rig.apply(actions.count_handles) == 0
        spy.wait_for("blocked")
        state_becomes(stream, "blocked")
        seen = spy.look()
        for refused in (camera.capture, camera.snapshot, camera.capture_node.capture):
            with pytest.raises(v4l2d.Blocked, match=f"unblock {camera.id}"):
                refused()
        assert take(spared, 10) and other.snapshot()
        assert [v4l2d.device(camera.id).blocked, v4l2d.device(other.id).blocked, v4l2d.is_blocked()] == [1, 0, 0]
        camera.set_blocked(False)
        take_numbers(stream, 10)
        assert spy.look() == seen
    assert recorder.changes(camera.object_path, "Blocked") == [True, False]
    assert f"unblocked {camera.name}" in rig.log


def test_one_cameras_switch_outlasts_a_replug_a_forget_a_restart_and_damaged_settings(rig, camera):
    def assert_blocked():
        with pytest.raises(v4l2d.Blocked):
            v4l2d.capture()

    with camera.capture(reconnect=True) as stream:
        camera.set_blocked(True)
        rig.unplug()
        rig.plug(webcam())
        state_becomes(stream, "blocked")
        assert_blocked()
        v4l2d.forget(camera.id)
        Path("state/state.json").write_text("{")
        rig.restart(a=webcam())
        assert_blocked()
        camera.set_blocked(False)
        until(lambda: take(stream, 1) and stream.state == "running")
    rig.restart(a=webcam())
    assert not v4l2d.device().blocked


def test_a_hung_camera_is_blocked_all_the_same_and_fails_no_other_cameras_switch(rig, camera):
    other = rig.plug(DEMO, place="b")
    rig.apply(actions.hold, "s_fmt")
    with ThreadPoolExecutor() as threads:
        starting = threads.submit(camera.capture)
        until(lambda: rig.apply(actions.is_held))
        rig.tell("set_constants", DEVICE_TIMEOUT=1)
        with pytest.raises(v4l2d.Timeout, match=r"camera is blocked.*not closed yet"):
            camera.set_blocked(True)
        assert isinstance(starting.exception(), v4l2d.Blocked)
        other.set_blocked(True)
    rig.apply(actions.let_go)


def test_neither_switch_lifts_the_other(camera):
    for first, second in ((camera, v4l2d), (v4l2d, camera)):
        first.set_blocked(True)
        second.set_blocked(True)
        second.set_blocked(False)
        with pytest.raises(v4l2d.Blocked):
            camera.capture()
        first.set_blocked(False)
        assert camera.snapshot()


def test_one_cameras_switch_needs_an_administrator(polkit, system_rig):
    camera = system_rig.plug(webcam())
    polkit("SetAllowed", "as", ["org.v4l2d.capture", "org.v4l2d.configure"])
    system_rig.tell("act_as", 4242)
    with pytest.raises(v4l2d.NotAuthorized, match="administer"):
        camera.set_blocked(False)
