"""Waiting at the start, for the daemon and for a camera."""

import asyncio
import errno
import json
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import DEMO, webcam
from tests.rig.outages import NO_AUTO_START, overheard_calls, stop
from tests.support.bus import running
from tests.support.commands import ctl
from tests.support.waiting import until


def attempts(calls, member="DescribeDevice"):
    return [call for call in calls() if call.member == member]


def test_it_waits_for_the_daemon_then_the_camera_then_its_turn(rig, monkeypatch):
    monkeypatch.delenv("V4L2D_BUS")
    stop(rig)
    with overheard_calls() as calls, ThreadPoolExecutor() as pool:
        opening = pool.submit(v4l2d.capture, "HD Webcam", wait=60, frames=2)
        until(lambda: len(attempts(calls)) >= 2)
        rig.start(b=DEMO)
        rig.plug(webcam(), (actions.fail, "reqbufs", errno.EBUSY))
        until(lambda: len(attempts(calls, "Capture")) >= 2)
        rig.apply(actions.mend)
        with opening.result() as stream:
            assert len(list(stream)) == 2 and stream.format.width == 640
        on_session_bus, first, *later = attempts(calls)
    assert on_session_bus.flags & NO_AUTO_START
    assert not first.flags & NO_AUTO_START and all(call.flags & NO_AUTO_START for call in later)


def test_a_device_object_waits_for_its_return(rig):
    device = rig.plug(webcam())
    rig.unplug()
    with overheard_calls() as calls, ThreadPoolExecutor() as pool:
        opening = pool.submit(device.capture, wait=60)
        until(lambda: len(attempts(calls, "Capture")) >= 2)
        rig.plug(webcam())
        with opening.result() as stream:
            assert stream.read(30)


def test_the_timeout_raises_what_was_waited_for(rig):
    rig.plug(webcam(), (actions.fail, "reqbufs", errno.EBUSY))
    with pytest.raises(v4l2d.NotFound, match=r"Waited 0\.2 s.*HD Webcam"):
        v4l2d.capture("desk", wait=0.2)
    with pytest.raises(v4l2d.Busy, match="Waited"):
        v4l2d.capture(wait=0.2)
    stop(rig)
    with pytest.raises(v4l2d.DaemonUnavailable, match="Waited"):
        v4l2d.capture(wait=0.2)


def test_what_no_wait_can_mend_is_raised_at_once(demo):
    for wait in (-1, "long", float("nan")):
        with pytest.raises(v4l2d.InvalidArgument, match="true, false or seconds"):
            v4l2d.capture(wait=wait)
    with pytest.raises(v4l2d.InvalidArgument, match="width"):
        v4l2d.capture(wait=10**400, width=0)
    v4l2d.set_blocked(True)
    with pytest.raises(v4l2d.Blocked):
        v4l2d.capture(wait=True)


def test_asyncio_waits_and_a_wait_can_be_cancelled(rig):
    async def story():
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(v4l2d.aio.capture("never", wait=True), 0.2)
        with pytest.raises(v4l2d.NotFound):
            await v4l2d.aio.capture(wait=0.1)
        asyncio.get_running_loop().call_later(0.2, rig.tell, "plug", "a", DEMO)
        async with v4l2d.aio.capture(wait=True, frames=2) as stream:
            return len([frame async for frame in stream])

    assert asyncio.run(story()) == 2
    until(lambda: not any(thread.name == "v4l2d-wait" for thread in threading.enumerate()))


def test_the_commands_wait_for_the_daemon_and_an_alias(rig):
    stop(rig)
    with (
        overheard_calls() as calls,
        running("v4l2dctl", "wait", "desk", "--json", stdout=subprocess.PIPE) as waiter,
        running("v4l2dctl", "capture", "desk", "--wait", "-n", 1, "-o", "one.raw") as recorder,
        running("v4l2dctl", "capture", "never", "--wait", "-o", "none.raw") as interrupted,
    ):
        until(lambda: len(attempts(calls)) >= 6)
        interrupted.send_signal(signal.SIGINT)
        rig.start()
        device = rig.plug(webcam())
        device.set_alias("desk")
        assert json.load(waiter.stdout)["id"] == device.id
        assert [each.wait() for each in (waiter, recorder, interrupted)] == [0, 0, 0]
    assert Path("one.raw").stat().st_size == 640 * 480 * 2 and not Path("none.raw").exists()


def test_the_wait_command_exits_with_3_at_the_timeout(rig, demo):
    assert ctl("wait", "--timeout", 0).stdout == ""
    absent = ctl("wait", "desk", "--timeout", "0.2s", check=False)
    assert absent.returncode == 3 and demo.id in absent.stderr and absent.stderr.count("\n") == 1
    assert ctl("wait", "--timeout", "soon", check=False).returncode == 2
    stop(rig)
    stopped = ctl("wait", "--timeout", 0.2, check=False)
    assert stopped.returncode == 3 and "not running" in stopped.stderr
