import mmap
import os
import signal
import subprocess
import sys
from contextlib import ExitStack, closing

import pytest

import v4l2d
from tests.support.bus import running
from tests.support.frames import is_rising, state_becomes, take, take_numbers
from tests.support.spy import Spy
from tests.support.waiting import until

from .machine import HDMI, SMALL, journal, v4l2_ctl

WAYS = [{}, {"io": "mmap"}, {"transport": "dmabuf"}]


def test_a_stopped_client_costs_three_others_nothing(hardware):
    hardware.plug()
    with ExitStack() as stack:
        command = (sys.executable, "-m", "tests.kernel.watcher")
        stopped, *others = (stack.enter_context(running(*command, stdout=subprocess.PIPE)) for _ in range(4))
        assert all(client.stdout.readline() for client in (stopped, *others))
        stopped.send_signal(signal.SIGSTOP)

        def counts():
            return {stream.client_pid: (stream.frames, stream.dropped) for stream in v4l2d.active_streams()}

        before = counts()
        until(lambda: counts()[stopped.pid][1] > before[stopped.pid][1] + 150)
        after = counts()
        for client in others:
            given, dropped = (new - old for new, old in zip(after[client.pid], before[client.pid], strict=True))
            assert given >= 150 and dropped <= 3
        stopped.send_signal(signal.SIGCONT)
        for client in (stopped, *others):  # A torn frame would have ended it.
            assert is_rising([int(client.stdout.readline()) for _ in range(30)]) and client.poll() is None


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_a_client_cannot_write_and_sees_nothing_after_it_has_left(hardware, way):
    device = hardware.plug()
    with device.capture(format="YUYV", **SMALL, **way) as other, closing(Spy(device, **way).watch(12)) as spy:
        for attempt in (
            lambda fd: mmap.mmap(fd, 4096),
            lambda fd: os.pwrite(os.open(f"/proc/self/fd/{fd}", 2), b"x", 0),
        ):
            with pytest.raises(OSError):
                attempt(spy.descriptors[0])
        spy.leave()
        seen = spy.look()
        assert is_rising(take_numbers(other, 30)) and spy.look() == seen


@pytest.mark.parametrize("way", [*WAYS, {"format": "rgb24"}], ids=str)
@pytest.mark.core
def test_kept_buffers_show_nothing_new_after_the_kill_switch(hardware, way):
    device = hardware.plug()
    with closing(Spy(device, **SMALL, **way).watch(12)) as spy, device.capture() as other:
        v4l2d.set_blocked(True)
        seen = spy.look()
        spy.wait_for("blocked")
        state_becomes(other, "blocked")
        seen += spy.look()[len(seen) :]
        assert v4l2d.device().in_use == "no"
        v4l2d.set_blocked(False)
        assert is_rising(take_numbers(other, 20)) and spy.look() == seen


@pytest.mark.core
def test_a_reconnect_stream_survives_a_replug_on_another_port(hardware):
    device = hardware.plug(0, "--serial", "R1")
    pipe, described = device.open_pipe(format="YUYV", reconnect=True, **SMALL)
    with pipe, device.capture(reconnect=True) as stream:
        take_numbers(stream, 5)
        hardware.unplug(0)
        state_becomes(stream, "waiting")
        hardware.plug(1, "--serial", "R1")
        assert is_rising(take_numbers(stream, 10)) and stream.state == "running"
        assert len(pipe.read(30 * described.frame_size)) == 30 * described.frame_size


def test_a_stream_survives_a_freeze(hardware):
    with hardware.plug(0, "--freeze-after", 30).capture(format="YUYV", **SMALL) as stream:
        assert is_rising(take_numbers(stream, 70))
    assert any("sends no usable frames" in entry["MESSAGE"] for entry in journal("--lines", 20))


def test_a_stream_follows_an_hdmi_source(vivid):
    vivid.set_input(HDMI)
    vivid.set_timings("640x480p59.94")
    with vivid.capture(width=320, height=240) as stream:
        take(stream, 2)
        v4l2_ctl(vivid, "--set-ctrl", "dv_timings_signal_mode=1")
        state_becomes(stream, "waiting")
        assert until(lambda: "no-signal" in v4l2d.device().inputs[HDMI]["status"])
        [menu] = [control.menu for control in vivid.controls() if control.name == "dv_timings"]
        choice = next(index for index, name in menu.items() if name == "720x576p50")
        v4l2_ctl(vivid, "--set-ctrl", f"dv_timings={choice},dv_timings_signal_mode=4")
        state_becomes(stream, "running")
        assert stream.read(30).size == 320 * 240 * 2 and v4l2d.device().timings["name"] == "720x576p50"
