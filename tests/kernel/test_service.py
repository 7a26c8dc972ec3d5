import json
import os
import pwd
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import v4l2d
from tests.support.bus import running
from tests.support.commands import BIN, run
from tests.support.frames import take
from tests.support.process import holdings, open_files, status
from tests.support.waiting import until

from .machine import SMALL, daemon_pid, service
from .test_access import as_user


@pytest.mark.core
def test_the_unit_is_confined():
    rating = re.search(
        r"exposure level for v4l2d.service: ([\d.]+)", run("systemd-analyze", "security", "v4l2d.service").stdout
    )
    print(rating[0])
    assert float(rating[1]) <= 2.0
    facts = Path(f"/proc/{daemon_pid()}/status").read_text()
    assert "CapBnd:\t0000000000000000" in facts and "Seccomp:\t2" in facts and status(daemon_pid(), "Uid") > 0
    assert service("LimitRTPRIO") == "0" and "systemd/_journal" in Path(f"/proc/{daemon_pid()}/maps").read_text()
    until(lambda: service("StatusText") == "0 devices, 0 streams")
    until(lambda: re.search(r"v4l2d .* sleep .* delay", run("systemd-inhibit", "--list").stdout))


@pytest.mark.core
def test_after_kill_9_it_is_back_with_the_same_ids_settings_and_switch(hardware):
    device = hardware.plug(0, "--serial", "K1")
    device.set_alias("desk")
    killed = daemon_pid()
    pipe, _ = device.open_pipe(**SMALL)
    with pipe, device.capture() as stream:
        take(stream, 1)
        v4l2d.set_blocked(True)
        os.kill(killed, signal.SIGKILL)
        with pytest.raises(v4l2d.DaemonUnavailable):
            list(stream)
        pipe.read()
    until(lambda: daemon_pid() not in (0, killed) and service("ActiveState") == "active")
    assert v4l2d.device("desk").id == device.id and v4l2d.is_blocked()


@pytest.mark.core
def test_stopping_ends_streams_with_a_reason_and_a_call_starts_it_again(hardware):
    with hardware.plug().capture(**SMALL) as stream:
        run("systemctl", "stop", "v4l2d")
        with pytest.raises(v4l2d.DaemonUnavailable):
            list(stream)
    assert (stream.reason, service("Result")) == ("shutdown", "success")
    assert len(v4l2d.devices()) == 1


def test_a_restarted_service_is_ready_only_once_it_lists_a_driver_that_is_slow_to_probe(hardware):
    [device] = hardware.load_vivid("multiplanar=2")
    run("systemctl", "restart", "v4l2d")
    assert [each.id for each in v4l2d.devices()] == [device.id]


def test_at_the_limit_of_threads_a_join_fails_and_the_kill_switch_holds(hardware):
    device = hardware.plug()
    with device.capture(**SMALL) as stream:
        take(stream, 1)
        run("systemctl", "set-property", "--runtime", "v4l2d", "TasksMax=1")
        try:
            with pytest.raises(v4l2d.LimitExceeded, match="TasksMax"):
                device.open_pipe(**SMALL)
            take(stream, 10)
            v4l2d.set_blocked(True)
            assert device.capture_node.path not in open_files(daemon_pid())
            assert Path("/var/lib/v4l2d/blocked").exists()
        finally:
            run("rm", "-r", "/run/systemd/system.control/v4l2d.service.d")
            run("systemctl", "daemon-reload")
            run("systemctl", "restart", "v4l2d")


def test_the_watchdog_restarts_a_stuck_daemon():
    stuck = daemon_pid()
    os.kill(stuck, signal.SIGSTOP)
    until(lambda: daemon_pid() not in (0, stuck) and service("ActiveState") == "active", timeout=90)


def test_it_starts_without_systemd_python():
    [package] = Path("/usr/lib/python3/dist-packages").glob("systemd")
    package.rename(package.with_name("systemd-hidden"))
    try:
        run("systemctl", "restart", "v4l2d")
        assert "_journal" not in Path(f"/proc/{daemon_pid()}/maps").read_text() and v4l2d.devices() == []
    finally:
        package.with_name("systemd-hidden").rename(package)
        run("systemctl", "restart", "v4l2d")


@pytest.mark.timeout(900)
def test_a_flood_leaves_descriptors_and_memory_flat_and_a_stream_its_rate(hardware):
    device, pid = hardware.plug(), daemon_pid()

    def flood(stream, calls):
        command = (sys.executable, "-m", "tests.support.flood", device.object_path, calls, 120)
        with running(*command, stdout=subprocess.PIPE) as sender:
            while sender.poll() is None:
                take(stream, 1)
            assert sum(json.load(sender.stdout).values()) == calls
        return holdings(pid)[0], status(pid, "RssAnon"), *stream.statistics()

    with device.capture(format="YUYV", queue=8, **SMALL) as stream:
        before, after = flood(stream, 2000), flood(stream, 10_000)
    descriptors, kilobytes, given, dropped = (new - old for new, old in zip(after, before, strict=True))
    print(f"{descriptors=} {kilobytes=} {given=} {dropped=}")
    assert descriptors <= 4 and kilobytes < 1024 and dropped <= given / 50


@pytest.mark.timeout(600)
def test_a_minutes_flood_by_a_user_with_no_seat_harms_nobody(hardware):
    device, pid, remote = hardware.plug(), daemon_pid(), pwd.getpwnam("remote").pw_uid
    command = (sys.executable, "-m", "tests.support.ping_flood", remote, "one")
    member = (*as_user("member"), "v4l2dctl", "capture", "--json", "-s", "320x240", "--fps", 15, "-o", "/dev/null")
    with (
        running(*member, "-t", 60, stdout=subprocess.PIPE) as capture,
        running(*command, stdout=subprocess.PIPE) as flood,
    ):
        assert flood.stdout.readline()
        summary = json.load(capture.stdout)
        v4l2d.set_blocked(True)
        assert v4l2d.is_blocked() and flood.poll() is None
    print(summary)
    assert summary["id"] == device.id and summary["frames"] > 0.9 * 15 * 60 and daemon_pid() == pid


def test_the_unit_bounds_memory_and_tasks():
    for unit in ("v4l2d", "v4l2d-bridge"):
        assert service("MemoryMax", unit).isdigit() and int(service("TasksMax", unit)) <= 4096


def test_a_client_in_a_user_namespace_is_judged_as_its_real_user(hardware):
    hardware.plug()
    capture = ("unshare", "--map-root-user", "v4l2dctl", "capture", "-n", 2, "-s", "320x240", "-o", "/dev/null")
    assert [run(*as_user(name), *capture, check=False).returncode for name in ("member", "remote")] == [0, 5]


def test_install_refuses_code_that_the_service_cannot_read_or_a_user_can_change():
    code = Path(v4l2d.__file__).with_name("main.py")
    for mode, fix in ((0o666, "chmod -R go-w"), (0o600, "chmod -R o+rX")):
        code.chmod(mode)
        try:
            result = run(BIN / "v4l2d", "install", check=False)
        finally:
            code.chmod(0o644)
        assert result.returncode == 1 and f"{fix} {code}" in result.stderr and result.stdout == ""
    Path("/root/python").symlink_to(sys.executable)
    assert "/root is hidden" in run(BIN / "v4l2d", "install", "--python", "/root/python", check=False).stderr


@pytest.mark.core
def test_uninstall_keeps_the_settings_and_install_keeps_a_foreign_dev_video(hardware):
    hardware.plug(0, "--serial", "N1").set_alias("desk")
    assert "Removed /dev/video" in run(BIN / "v4l2d", "uninstall").stdout
    assert "Nothing" in run(BIN / "v4l2d", "uninstall").stdout
    assert "not installed" in run(BIN / "v4l2dctl", "doctor", check=False).stdout
    Path("/dev/video").symlink_to("/dev/null")
    run(BIN / "v4l2d", "install")
    assert Path("/dev/video").readlink() == Path("/dev/null") and v4l2d.device("desk")
    Path("/dev/video").unlink()
    running_pid = daemon_pid()
    assert "Wrote" not in run(BIN / "v4l2d", "install").stdout and daemon_pid() == running_pid


@pytest.mark.core
def test_install_restarts_the_services_for_new_code_of_the_same_version(hardware):
    def pids():
        return {daemon_pid(), int(service("MainPID", "v4l2d-bridge"))}

    code, device = Path(v4l2d.__file__).with_name("main.py"), hardware.plug()
    original = code.read_text()
    device.set_sharing("on")
    try:
        before = pids()
        run(BIN / "v4l2d", "install")
        assert pids() == before and 0 not in before
        code.write_text(original + "# Newer.\n")
        run(BIN / "v4l2d", "install")
        assert not pids() & (before | {0})
    finally:
        code.write_text(original)
        run(BIN / "v4l2d", "install")
        v4l2d.device(device.id).set_sharing("off")


def test_a_masked_dev_video_link_stays_off():
    mask, link = Path("/etc/tmpfiles.d/v4l2d.conf"), Path("/dev/video")
    mask.symlink_to("/dev/null")
    try:
        link.unlink()
        run(BIN / "v4l2d", "install")
        assert not link.is_symlink()
    finally:
        mask.unlink()
        run(BIN / "v4l2d", "install")
    assert link.is_symlink()
