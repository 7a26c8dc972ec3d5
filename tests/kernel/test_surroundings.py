"""What only the real uvcvideo and systemd show: a killed daemon's motor, the driver's clock, and refused services."""

import time
from pathlib import Path

from tests.contract.quirky_controls import AT_REST, SPEEDS, camera
from tests.rig.hardware import profile_file
from tests.support.bus import running
from tests.support.commands import BIN, run
from tests.support.frames import take
from tests.support.waiting import until


def test_the_next_daemon_stops_a_motor_that_a_killed_one_left_running(hardware, tmp_path):
    log = tmp_path / "camera.log"
    log.touch()
    hardware.plug(0, "--profile", profile_file(camera(pan_tilt_speed=SPEEDS), tmp_path), "--log", log)
    pid = run("systemctl", "show", "--value", "--property=MainPID", "v4l2d").stdout.strip()
    with running(BIN / "v4l2dctl", "move", "right", "--seconds", 5):
        until(lambda: "set pan_tilt_speed [1" in log.read_text(), timeout=60)
        run("kill", "-KILL", pid)
    assert AT_REST not in log.read_text()
    run("systemctl", "restart", "v4l2d")
    assert AT_REST in log.read_text()


def test_timestamps_are_monotonic_under_the_drivers_realtime_clock(hardware):
    device, clock = hardware.plug(), Path("/sys/module/uvcvideo/parameters/clock")
    clock.write_text("realtime")
    try:
        began = time.monotonic_ns()
        with device.capture(native=True, width=320, height=240) as stream:
            first, last = take(stream, 2, lambda frame: frame.timestamp_ns)
        assert began < first < last < time.monotonic_ns()
    finally:
        clock.write_text("monotonic")


def test_a_refused_service_is_told_the_cause_and_the_fix(hardware):
    def as_service(*properties):
        options = [f"--property={each}" for each in properties]
        return run("systemd-run", "--quiet", "--wait", "--pipe", *options, BIN / "v4l2dctl", "controls", check=False)

    hardware.plug()
    assert "usermod -aG video" in as_service("User=remote", "SupplementaryGroups=video").stderr
    dynamic = as_service("DynamicUser=yes")
    print(dynamic.stderr)
    assert dynamic.returncode == 5 and "User=" in dynamic.stderr
    assert as_service("User=member").returncode == 0
