import mmap
import os
from contextlib import ExitStack, closing

import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import webcam
from tests.support.frames import is_rising, number_of, state_becomes, take, take_numbers
from tests.support.spy import Spy
from tests.support.waiting import until

TRANSPORTS = ["shared", "dmabuf"]


@pytest.fixture
def camera(rig):
    return rig.plug(webcam(), (actions.number_frames,))


def test_clients_on_every_transport_get_the_same_frames(camera):
    with camera.capture(transport="dmabuf", width=320) as dmabuf, camera.capture(width=640) as shared:
        pipe, described = camera.open_pipe()
        assert shared.format.width == described.width == 320
        with pipe:
            rounds = [
                (*take_numbers(dmabuf, 1), *take_numbers(shared, 1), number_of(pipe.read(described.frame_size)))
                for _ in range(20)
            ]
    assert len(set.intersection(*map(set, zip(*rounds, strict=True)))) >= 10


def test_joining_and_leaving_never_restarts_the_camera(rig, camera):
    with camera.capture() as steady:
        rig.apply(actions.fail, "streamon", 5)
        for options in ({}, {"format": "rgb24"}, {"width": 320, "exact": True}):
            with camera.capture(**options) as guest:
                take(guest, 2)
            take_numbers(steady, 6)
        assert steady.state == "running" and "Trying again" not in rig.log


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_stuck_clients_keep_their_frames_and_starve_nobody(camera, transport):
    with ExitStack() as stack:
        live = stack.enter_context(camera.capture(transport=transport, width=320))
        held = []
        for _ in range(4):
            stuck = stack.enter_context(camera.capture(transport=transport))
            frame = stuck.read()
            held.append((frame, number_of(frame.data)))
            take_numbers(live, 6)
        stack.enter_context(camera.open_pipe()[0])
        assert is_rising(take_numbers(live, 30))
        assert all(number_of(frame.data) == number for frame, number in held)
        given, dropped = stuck.statistics()
        assert given == 4 and dropped >= 20


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_a_client_cannot_write_to_a_frame(camera, transport):
    with closing(Spy(camera, transport).watch(1)) as spy:
        buffer = spy.descriptors[0]
        attempts = [
            lambda: mmap.mmap(buffer, 4096),
            lambda: os.pwrite(buffer, b"x", 0),
            lambda: os.ftruncate(buffer, 0),
        ]
        if transport == "shared":
            reopened = os.open(f"/proc/self/fd/{buffer}", os.O_RDWR)
            attempts += [lambda: os.pwrite(reopened, b"x", 0), lambda: os.ftruncate(spy.page_descriptor, 0)]
        for attempt in attempts:
            with pytest.raises(OSError):
                attempt()


@pytest.mark.parametrize("options", [{}, {"io": "mmap"}, {"transport": "dmabuf"}, {"format": "rgb24"}], ids=str)
def test_a_client_that_has_left_sees_no_later_frame(camera, options):
    with camera.capture(**options) as other, closing(Spy(camera, **options).watch(12)) as spy:
        spy.leave()
        seen = spy.look()
        take(other, 20)
        assert spy.look() == seen


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_the_kill_switch_closes_the_camera_hides_all_and_lifts(rig, camera, transport):
    with closing(Spy(camera, transport).watch(8)) as spy, camera.capture() as stream:
        v4l2d.set_blocked(True)
        assert rig.apply(actions.count_handles) == 0
        spy.wait_for("blocked")
        state_becomes(stream, "blocked")
        seen = spy.look()
        for refused in (camera.capture, camera.snapshot):
            with pytest.raises(v4l2d.Blocked, match="unblock"):
                refused()
        with pytest.raises(v4l2d.Timeout):
            stream.read(timeout=0.3)
        v4l2d.set_blocked(False)
        take_numbers(stream, 10)
        assert spy.look() == seen


def test_the_kill_switch_lasts_across_a_restart(rig):
    v4l2d.set_blocked(True)
    rig.restart(a=webcam())
    with pytest.raises(v4l2d.Blocked):
        v4l2d.capture()


def test_rubbish_costs_a_client_its_own_stream_only(camera):
    with camera.capture() as other, closing(Spy(camera).watch(1)) as spy:
        for nonsense in (b"\xff" * 8, bytes(8), b"\xff" * 8):
            spy.page[:] = nonsense
            take_numbers(other, 5)
        spy.socket.send(b"rubbish")
        spy.wait_for("protocol-error")
        assert is_rising(take_numbers(other, 10)) and len(v4l2d.active_streams()) == 1


def test_releasing_unread_frames_piles_up_no_buffers(camera):
    with closing(Spy(camera, width=320)) as spy:
        spy.page[:] = b"\xff" * 8
        until(lambda: v4l2d.active_streams()[0].dropped > 3)
        assert v4l2d.active_streams()[0].frames < 64


def test_each_user_has_limits_that_others_do_not_notice(system_rig, polkit):
    polkit("AllowUnknown", "b", True)
    camera = system_rig.plug(webcam())
    system_rig.tell("act_as", 4242)
    with ExitStack() as stack:
        for width in range(100, 116, 2):
            stack.enter_context(camera.capture(width=width, exact=True, queue=1))
        with pytest.raises(v4l2d.LimitExceeded, match="8 different conversions"):
            camera.capture(format="rgb24")
        for _ in range(56):
            stack.enter_context(camera.capture())
        with pytest.raises(v4l2d.LimitExceeded, match="64 streams"):
            camera.capture()
        system_rig.tell("act_as", 4343)
        with pytest.raises(v4l2d.LimitExceeded, match="GiB"):
            camera.capture(format="XR24", width=8192, height=8192, exact=True, queue=8)
        with camera.capture(format="rgb24") as stream:
            assert stream.read()
