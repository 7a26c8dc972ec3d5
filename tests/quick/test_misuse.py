"""What one user does to the daemon costs other users nothing, and stays within that user's limits."""

import re
import resource
import select
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress

import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import webcam
from tests.support.bus import running
from tests.support.commands import CHECKOUT
from tests.support.frames import take
from tests.support.guards import GUARDS
from tests.support.ping_flood import NOBODY, WAYS
from tests.support.process import open_files, status
from tests.support.waiting import until
from v4l2d.client.connection import connect
from v4l2d.client.options import variants
from v4l2d.common import names
from v4l2d.common.dbus.messages import CALL, Message

ALICE, BOB = 4242, 4343
HUGE = {"width": 8192, "height": 8192, "exact": True}
TWO_GIB = 2 << 20  # In the kB of /proc.
one_at_a_time = pytest.mark.xdist_group("huge")  # Each of these tests takes up to 2 GiB.


@pytest.fixture
def camera(system_rig, polkit):
    polkit("AllowUnknown", "b", True)
    # A flood's calls queue for polkit and for the camera. On a busy machine, their answers would become timeouts.
    system_rig.tell("set_constants", DEVICE_TIMEOUT=120, _POLKIT_TIMEOUT=120)
    return system_rig.plug(webcam(), (actions.number_frames,))


def capture_call(camera, **options):
    call = Message(CALL, names.SERVICE, camera.object_path, names.VIDEO_CAPTURE, "Capture")
    return call.holding("a{sv}", [variants(options)])


@pytest.mark.parametrize("way", WAYS)
def test_during_a_flood_the_kill_switch_and_other_users_are_served(system_rig, camera, way):
    pid, command = system_rig.process.pid, (sys.executable, "-m", "tests.support.ping_flood", NOBODY, way)
    with camera.capture() as stream, running(*command, cwd=CHECKOUT, stdout=subprocess.PIPE) as flood:
        take(stream, 5)
        memory = status(pid, "RssAnon")
        assert flood.stdout.readline()
        take(stream, 120)
        v4l2d.set_blocked(True)
        assert v4l2d.is_blocked() and not system_rig.apply(actions.is_streaming) and flood.poll() is None
        assert status(pid, "RssAnon") - memory < 24 << 10


@pytest.mark.parametrize("bus", ["dbus-broker"], indirect=True)
def test_a_flood_that_jams_the_broker_stops_neither_the_watchdog_nor_the_signal_to_block(rig, monkeypatch, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        monkeypatch.setenv("NOTIFY_SOCKET", systemd.getsockname())
        monkeypatch.setenv("WATCHDOG_USEC", "400000")
        rig.restart()
        systemd.settimeout(15)
        command = (sys.executable, "-m", "tests.support.ping_flood", NOBODY, "many")
        with rig.plug(webcam()).capture() as stream, running(*command, cwd=CHECKOUT, stdout=subprocess.PIPE) as flood:
            assert flood.stdout.readline()
            for _ in range(40):
                until(lambda: systemd.recv(4096) == b"WATCHDOG=1")
            assert stream.read(30, latest=True)
            rig.process.send_signal(signal.SIGUSR1)
            until(lambda: not rig.apply(actions.is_streaming) and (tmp_path / "state/blocked").exists())
            assert flood.poll() is None


def test_a_caller_that_reads_no_replies_cuts_nobody_off(system_rig, camera):
    """dbus-daemon stops reading from a sender once 64 of its descriptors wait to be delivered."""
    system_rig.tell("act_as", ALICE)
    with connect() as deaf:
        deaf.call(names.ROOT, names.PEER, "Ping")
        system_rig.tell("act_as", BOB)
        large = Message(CALL, names.SERVICE, names.ROOT, names.OBJECT_MANAGER, "GetManagedObjects")
        for _ in range(20):
            for call in [large] * 40 + [capture_call(camera, frames=1, transport="shared")] * 10:
                deaf.link.socket.sendall(deaf.link.encode(call))
            with camera.capture(frames=1) as stream:
                assert stream.read(30)


@one_at_a_time
def test_huge_streams_one_after_another_stay_within_the_limit(system_rig, camera):
    system_rig.tell("act_as", ALICE)
    served, deadline = 0, time.monotonic() + 5
    while time.monotonic() < deadline or not served:
        with suppress(v4l2d.LimitExceeded), camera.capture(format="rgb24", rotate=90, queue=1, **HUGE):
            served += 1
            time.sleep(0.1)
    assert status(system_rig.process.pid, "VmHWM") < TWO_GIB


@one_at_a_time
def test_eighty_huge_snapshots_at_once_stay_within_the_limit(system_rig, camera):
    system_rig.tell("act_as", ALICE)
    call = Message(CALL, names.SERVICE, camera.object_path, names.VIDEO_CAPTURE, "Snapshot")
    with connect() as connection:
        for _ in range(80):
            connection.link.socket.sendall(
                connection.link.encode(call.holding("a{sv}", [variants(HUGE | {"type": "png"})]))
            )
        answers = []
        while len(answers) < 80:
            select.select([connection.link.socket], [], [])
            connection.link.fill()
            answers += [each.error_name for each in connection.link.messages() if each.reply_serial > 1]
    assert answers[:72] == ["org.v4l2d.Error.LimitExceeded"] * 72 and "" in answers
    assert status(system_rig.process.pid, "VmHWM") < TWO_GIB


def test_ended_streams_count_until_their_descriptors_are_taken(system_rig, camera):
    system_rig.tell("act_as", ALICE)
    with ExitStack() as stack:
        kept = 0
        with pytest.raises(v4l2d.LimitExceeded, match="64 streams"):
            for kept in range(640):  # noqa: B007
                stack.enter_context(camera.capture(frames=1))
                until(lambda: not v4l2d.active_streams())
        assert kept == 64
        system_rig.tell("act_as", BOB)
        with camera.capture() as stream:
            assert stream.read(30)
        system_rig.tell("act_as", ALICE)
    with camera.capture() as stream:
        assert stream.read(30)


@one_at_a_time
def test_frames_that_a_client_keeps_after_its_streams_end_count_against_it(system_rig, camera):
    system_rig.tell("act_as", ALICE)
    large, kept = {"format": "XR24", "width": 4096, "height": 4096, "exact": True, "queue": 1, "frames": 1}, []
    with pytest.raises(v4l2d.LimitExceeded, match="GiB"):
        for _ in range(40):  # Of 64 MiB each.
            with camera.capture(**large) as stream:
                kept.append(stream.read(60).data)
    assert 16 < len(kept) < 32
    kept.clear()
    del stream
    with camera.capture(**large) as stream:
        assert stream.read(60)


def test_a_daemon_with_no_descriptors_left_fails_the_call_and_goes_on(system_rig, camera):
    pid = system_rig.process.pid
    with camera.capture() as stream:
        take(stream, 10)
        limits, refusals = resource.prlimit(pid, resource.RLIMIT_NOFILE), 0
        for spare in range(8):
            resource.prlimit(pid, resource.RLIMIT_NOFILE, (len(open_files(pid)) + spare, limits[1]))
            try:
                camera.capture().close()
            except v4l2d.Error:
                refusals += 1
        resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)
        with camera.capture() as later:
            assert refusals and later.read(30) and stream.read(30, latest=True)


def test_a_descriptor_that_the_kernel_will_not_send_fails_one_call(system_rig, camera):
    system_rig.tell("refuse_one_descriptor")
    with pytest.raises(v4l2d.Error) as failure:
        camera.capture()
    assert not isinstance(failure.value, v4l2d.DaemonUnavailable | v4l2d.Timeout)
    until(lambda: not v4l2d.active_streams())
    with camera.capture() as stream:
        assert stream.read(30)


@pytest.mark.parametrize(("file", "guard", "_", "test"), GUARDS, ids=range(len(GUARDS)))
def test_the_list_of_guards_names_code_and_tests_that_exist(file, guard, _, test):
    assert guard in (CHECKOUT / file).read_text()
    assert any(re.search(rf"def test_\w*{test}", path.read_text()) for path in CHECKOUT.glob("tests/quick/test_*.py"))
