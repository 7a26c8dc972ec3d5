import os
import socket
import time
from pathlib import Path

import pytest

import v4l2d
from tests.rig.hardware import webcam
from tests.support.bus import has_owner, running
from tests.support.commands import BIN, run
from tests.support.process import holdings, wake_ups
from tests.support.waiting import until

DEMO = (BIN / "v4l2d", "--session", "--demo", "--state-dir", "state", "--runtime-dir", "run")


def test_sigterm_ends_streams_with_a_reason(rig):
    with rig.plug(webcam()).capture() as stream:
        rig.process.terminate()
        with pytest.raises(v4l2d.DaemonUnavailable, match="was stopped"):
            list(stream)
    assert (stream.reason, rig.process.wait()) == ("shutdown", 0)
    assert not (rig.directory / "run/default").is_symlink()


def test_clients_see_their_streams_end_when_the_daemon_is_killed(rig):
    with rig.plug(webcam()).capture() as stream, pytest.raises(v4l2d.DaemonUnavailable, match="went away"):
        rig.kill()
        list(stream)


def test_it_exits_when_the_bus_goes_away(bus, rig):
    bus.terminate()
    assert rig.process.wait() == 1 and "bus has gone away" in rig.log


def test_a_second_daemon_and_a_missing_bus_get_one_line(rig):
    assert (
        run(*DEMO, check=False).stderr == "v4l2d: v4l2d already runs on the session bus. `v4l2dctl list` talks to it.\n"
    )
    result = run(*DEMO, check=False, env={"DBUS_SESSION_BUS_ADDRESS": "unix:path=/nowhere"})
    assert result.returncode == 1 and result.stderr.count("\n") == 1 and "dbus-run-session" in result.stderr


def test_idle_it_never_wakes(bus):
    with running(*DEMO) as daemon:
        until(lambda: has_owner("org.v4l2d"))
        v4l2d.capture("Demo Camera").close()

        def sleeps():
            before = wake_ups(daemon.pid)
            time.sleep(3)
            return holdings(daemon.pid)[1] == 1 and wake_ups(daemon.pid) == before

        until(sleeps)


def test_it_loads_no_library_for_tls(bus):
    with running(*DEMO) as daemon:
        until(lambda: has_owner("org.v4l2d"))
        maps = Path(f"/proc/{daemon.pid}/maps").read_text()
    assert "libc." in maps and "libssl" not in maps and "libcrypto" not in maps


def test_it_reports_readiness_status_and_life_to_systemd(bus, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0v4l2d-test-{os.getpid()}")
        manager.settimeout(30)
        environment = os.environ | {"NOTIFY_SOCKET": f"@v4l2d-test-{os.getpid()}", "WATCHDOG_USEC": "200000"}
        with running(*DEMO, env=environment):
            status, *rest = (manager.recv(256).decode() for _ in range(3))
    assert status.startswith("STATUS=") and status.endswith(", 0 streams") and rest == ["READY=1", "WATCHDOG=1"]
