"""The Debian package, in place of the wheel that the other tests use. tests/lab/run builds today's and 54cdcc4's."""

import os
import time
from pathlib import Path

import pytest

import v4l2d
from tests.support.commands import BIN, run
from tests.support.frames import state_becomes
from tests.support.process import open_files
from tests.support.waiting import until

from .machine import SMALL, daemon_pid, service
from .test_access import as_user
from .test_camera_file import SHARED, ffmpeg

SYSTEM = {"env": {"PATH": "/usr/sbin:/usr/bin", "DEBIAN_FRONTEND": "noninteractive", "LANG": "C.UTF-8"}, "cwd": "/tmp"}


def shell(text, user="root", **options):
    print(time.strftime("%T"), text)
    return run(*as_user(user), "bash", "-eo", "pipefail", "-c", text, **SYSTEM, **options)


def apt(words):
    result = shell(f"apt-get --yes --no-install-recommends -o Dpkg::Options::=--force-unsafe-io {words}", timeout=600)
    assert "warning" not in result.stdout + result.stderr and "Failed" not in result.stderr, result


def traces():
    found = run("find", "/usr", "/etc", "/var/lib", "/dev", "/run", "-name", "*v4l2d*", "-not", "-path", "/run/udev/*")
    return [path for path in found.stdout.splitlines() if not path.startswith("/run/systemd/")]


def mounts():
    return Path("/proc/mounts").read_text()


@pytest.fixture
def bare_machine(hardware):
    run(BIN / "v4l2d", "uninstall")
    run("rm", "-r", "/var/lib/v4l2d")
    yield
    if Path("/usr/lib/v4l2d").exists():
        apt("purge v4l2d")
    run("modprobe", "--remove", "v4l2loopback")
    run(BIN / "v4l2d", "install")


@pytest.mark.timeout(1500)
def test_it_upgrades_from_the_last_release_with_settings_and_sharing_and_purges(bare_machine, hardware):
    assert traces() == []
    apt("install /share/released/v4l2d_*.deb")
    device = hardware.plug(0, "--serial", "D1")
    real_node = device.capture_node.path
    shell("v4l2dctl alias desk; v4l2dctl controls desk brightness=10; v4l2dctl preset save dim")
    shared_path = shell("v4l2dctl share --exclusive").stdout.strip()

    old = daemon_pid(), service("MainPID", "v4l2d-bridge")
    apt("install /share/today/v4l2d_*.deb")
    upgraded = until(lambda: v4l2d.devices(), timeout=120)[0]
    until(lambda: daemon_pid() != old[0] and service("MainPID", "v4l2d-bridge") not in ("0", old[1]), timeout=120)
    assert (upgraded.id, upgraded.alias, upgraded.sharing) == (device.id, "desk", "exclusive")
    assert shell("v4l2dctl controls desk brightness; dpkg --verify v4l2d").stdout == "brightness=10\n"
    upgraded.apply_preset("dim")
    until(lambda: upgraded.shared_path == shared_path and Path(shared_path).exists(), timeout=120)
    shell(f"ffmpeg -f v4l2 -s 320x240 -i {shared_path} -frames 2 -f null -", "member")
    until(lambda: shell(f"v4l2-ctl --device {real_node} --info", "member", check=False).returncode)

    # What each later upgrade runs, and then the removal, must undo a mount on the camera's own path.
    upgraded.set_sharing("in-place")
    until(lambda: f" {real_node} " in mounts(), timeout=120)
    mounter = service("MainPID", "v4l2d-mounter")
    shell("DPKG_MAINTSCRIPT_PACKAGE=v4l2d /var/lib/dpkg/info/v4l2d.postinst configure 1")
    until(lambda: service("MainPID", "v4l2d-mounter") not in ("0", mounter), timeout=120)
    until(lambda: mounts().count(f" {real_node} ") == 1, timeout=120)
    run("systemctl", "start", "v4l2d-loopback")
    apt("remove v4l2d")
    assert Path("/var/lib/v4l2d/state.json").exists() and not os.path.lexists(shared_path)
    assert "v4l2d" not in mounts() and real_node not in mounts()
    shell(f"v4l2-ctl --device {real_node} --info", "member")
    assert run("pgrep", "--uid", "v4l2d,v4l2d-bridge", check=False).stdout == ""
    apt("purge v4l2d")
    assert traces() == []


@pytest.mark.timeout(900)
def test_a_client_and_two_ffmpegs_share_a_webcam_through_a_replug_and_a_block(bare_machine, hardware):
    apt("install /share/today/v4l2d_*.deb")
    assert (service("UnitFileState"), service("ActiveState")) == ("enabled", "active")
    device = hardware.plug(0, "--serial", "M1")
    assert Path(f"/proc/{daemon_pid()}/cmdline").read_text().startswith("/usr/lib/v4l2d/bin/python")
    shell("v4l2dctl capture -n 2 -s 320x240 -o clip.mkv; ffprobe clip.mkv", "member")
    read = "import v4l2d; print(len(v4l2d.capture(format='mjpeg', width=100, height=100, exact=True).read().data))"
    assert int(shell(f'python3 -c "{read}"', "member").stdout) > 100
    assert "Camera" in shell("gst-inspect-1.0 v4l2dsrc").stdout.title()
    for refused in (shell("v4l2d uninstall", check=False), run(BIN / "v4l2d", "install", check=False)):
        assert refused.returncode == 1 and "apt" in refused.stderr

    assert shell("v4l2dctl share --exclusive").stdout == f"{SHARED}\n"
    files = [Path("/tmp/first.raw"), Path("/tmp/second.raw")]

    def counts():
        return [path.stat().st_size // (320 * 240 * 2) if path.exists() else 0 for path in files]

    def all_go_on():
        before, now = counts(), time.monotonic_ns()
        until(lambda: all(count > then + 15 for count, then in zip(counts(), before, strict=True)), timeout=120)
        until(lambda: stream.read(60, latest=True).timestamp_ns > now)
        until(lambda: [each.state for each in v4l2d.active_streams()] == ["running"] * 3)

    with ffmpeg("320x240", files[0]), ffmpeg("320x240", files[1]), device.capture(reconnect=True, **SMALL) as stream:
        all_go_on()
        hardware.unplug(0)
        state_becomes(stream, "waiting")
        assert hardware.plug(1, "--serial", "M1").id == device.id
        all_go_on()
        shell("v4l2dctl block")
        state_becomes(stream, "blocked")
        assert [each.state for each in v4l2d.active_streams()] == ["blocked"] * 3
        assert not [path for path in open_files(daemon_pid()) if path.startswith("/dev/video")]
        shell("v4l2dctl unblock")
        all_go_on()
    for path in files:
        path.unlink()
