import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import v4l2d
from tests.support.bus import running
from tests.support.commands import BIN, run
from tests.support.frames import is_rising, number_of, state_becomes, take, take_numbers
from tests.support.waiting import until

from .machine import SMALL, daemon_pid, service

FRAME_SIZE = SMALL["width"] * SMALL["height"] * 2
LOOP = f"""
import v4l2d
for frame in v4l2d.capture(format="YUYV", reconnect=True, **{SMALL}):
    print(frame.sequence, flush=True)
"""


def restart():
    run("systemctl", "restart", "v4l2d")


def kill():
    killed = daemon_pid()
    os.kill(killed, signal.SIGKILL)
    until(lambda: daemon_pid() not in (0, killed) and service("ActiveState") == "active", timeout=90)


@pytest.mark.timeout(600)
def test_every_kind_of_client_goes_on_through_a_restart_and_a_kill(hardware, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GST_PLUGIN_PATH", run(BIN / "v4l2dctl", "gstreamer-path").stdout.strip())
    hardware.plug(0, "--serial", "R2")
    capture = (BIN / "v4l2dctl", "capture", "--reconnect", "--format", "YUYV", "--size", "320x240", "--fps", 15)
    pipeline = "v4l2dsrc ! video/x-raw,format=YUY2,width=320,height=240,framerate=15/1 ! filesink location=gst.raw"
    recordings, sequences = [Path(f"{name}.raw") for name in ("shared", "pipe", "gst")], Path("sequences")

    def counts():
        frames = [path.stat().st_size // FRAME_SIZE if path.exists() else 0 for path in recordings]
        return [*frames, sequences.read_text().count("\n")]

    def all_go_on():
        until(lambda: len(v4l2d.active_streams()) == 4, timeout=180)
        before = counts()
        until(lambda: all(now > then + 10 for now, then in zip(counts(), before, strict=True)), timeout=60)

    with (
        sequences.open("w") as output,
        running(sys.executable, "-c", LOOP, stdout=output) as loop,
        running(*capture, "-o", "shared.raw") as shared,
        running(*capture, "-o", "pipe.raw", "--transport", "pipe") as pipe,
        running("env", "PATH=/usr/bin:/bin", "gst-launch-1.0", *pipeline.split(), stdout=subprocess.DEVNULL) as gst,
    ):
        all_go_on()
        for outage in (restart, kill):
            outage()
            all_go_on()
        assert loop.poll() is None
        for client in (shared, pipe, gst):
            client.send_signal(signal.SIGINT)
        assert [client.wait() for client in (shared, pipe, gst)] == [0, 0, 0]
    assert is_rising([int(line) for line in sequences.read_text().split("\n")[:-1]])
    for path in recordings:
        data = path.read_bytes()
        numbers = [number_of(data[start : start + FRAME_SIZE]) for start in range(0, len(data), FRAME_SIZE)]
        assert len(numbers) > 30 and len(data) % FRAME_SIZE == 0
        path.unlink()


def test_waiting_clients_leave_a_stopped_service_stopped(hardware):
    with (
        hardware.plug().capture(format="YUYV", reconnect=True, **SMALL) as stream,
        running(BIN / "v4l2dctl", "wait", "absent") as waiter,
    ):
        take(stream, 1)
        until(lambda: "poll" in Path(f"/proc/{waiter.pid}/wchan").read_text(), timeout=90)
        take(stream, 45)
        run("systemctl", "stop", "v4l2d")
        state_becomes(stream, "waiting")
        with pytest.raises(v4l2d.Timeout):
            stream.read(8)
        assert service("ActiveState") == "inactive" and waiter.poll() is None
        run("systemctl", "start", "v4l2d")
        assert is_rising(take_numbers(stream, 5))
