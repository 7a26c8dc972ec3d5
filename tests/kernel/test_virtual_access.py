"""Who may do what with a virtual camera: real users, polkit and logind, under the installed units."""

import json
import pwd
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

import v4l2d
from tests.support.bus import running
from tests.support.commands import ctl, run
from tests.support.waiting import until

from .machine import journal
from .test_access import as_user, at_the_seat

OWNER, STRANGER = "member", "neighbour"  # Both are in `video`.
REFUSED = 5
WIDTH, HEIGHT = 64, 48
ADD = ("virtual", "add", "Screen", "-s", f"{WIDTH}x{HEIGHT}", "--fps", 10)
FEED_WHITE = f"""
import v4l2d
with v4l2d.VirtualCamera("Screen", {WIDTH}, {HEIGHT}, 10) as camera:
    print("feeding", flush=True)
    while True:
        camera.send(b"\\xff" * {WIDTH * HEIGHT * 3})
"""
ADMINISTRATOR_RULE = Path("/etc/polkit-1/rules.d/10-test-administrator.rules")


@pytest.fixture(scope="module", autouse=True)
def second_member():
    run("useradd", STRANGER, "--groups", "video")


@pytest.fixture(autouse=True)
def removed_afterwards(hardware):
    yield
    ADMINISTRATOR_RULE.unlink(missing_ok=True)
    for device in v4l2d.devices():
        if device.virtual:
            v4l2d.remove_virtual(device.id)
    run("systemctl", "stop", "v4l2d-loopback", "v4l2d-bridge")
    until(lambda: run("modprobe", "--remove", "v4l2loopback", check=False).returncode == 0)


def ctl_as(user, *words):
    return run(*as_user(user), "v4l2dctl", *words, check=False)


@contextmanager
def fed_by(user):
    with running(*as_user(user), sys.executable, "-c", FEED_WHITE, stdout=subprocess.PIPE) as producer:
        assert producer.stdout.readline()
        yield


def sees_white(user, path):
    """Through read() on a camera file or a loopback device, in YUYV."""
    command = ("dd", f"if={path}", f"bs={WIDTH * HEIGHT * 2}", "count=60")
    return until(lambda: run(*as_user(user), *command, text=False).stdout[-2] > 230)


def test_a_private_camera_is_its_owners_alone_by_every_route_also_after_a_restart(hardware):
    real = hardware.plug()
    assert ctl_as("remote", *ADD).returncode == ctl_as(OWNER, *ADD, "--everyone").returncode == REFUSED
    assert "taken" in ctl_as(OWNER, "virtual", "add", real.name.upper()).stderr
    assert ctl_as(OWNER, *ADD).returncode == 0
    run("systemctl", "restart", "v4l2d")
    device = v4l2d.device("Screen")
    assert device.virtual.owner == pwd.getpwnam(OWNER).pw_uid and v4l2d.device().id == real.id
    until(Path(device.shared_path).exists)

    assert "belongs to uid" in run(*as_user(STRANGER), sys.executable, "-c", FEED_WHITE, check=False).stderr
    output = until(lambda: v4l2d.device("Screen").output_path)
    assert "not permitted" in run(*as_user(STRANGER), "dd", f"of={output}", "count=0", check=False).stderr
    with fed_by(OWNER):
        assert sees_white(OWNER, device.shared_path) and device.snapshot()
        for words in (
            ("snapshot", "Screen", "-o", "-"),
            ("capture", "Screen", "-n", 1, "-o", "-"),
            ("virtual", "remove", "Screen"),
        ):
            result = ctl_as(STRANGER, *words)
            assert (result.returncode, result.stdout) == (REFUSED, "")
        opening = run(*as_user(STRANGER), "dd", f"if={device.shared_path}", "count=0", check=False)
        assert "Permission denied" in opening.stderr
        assert "private virtual camera of member" in ctl_as(STRANGER, "doctor", "Screen").stdout
        assert "cannot tell who reads" in ctl("share", "Screen", "--loopback", check=False).stderr
    refusals = journal("V4L2D_EVENT=refused", f"V4L2D_DEVICE={device.id}")
    assert {entry["V4L2D_CLIENT_UID"] for entry in refusals} == {str(pwd.getpwnam(STRANGER).pw_uid)}
    assert ctl_as(OWNER, "virtual", "remove", "Screen").returncode == 0 and not Path(device.shared_path).exists()


def test_an_administrator_adds_one_that_all_who_may_capture_watch_and_only_its_owner_feeds():
    ADMINISTRATOR_RULE.write_text(
        'polkit.addRule(function (action, subject) { if (action.id == "org.v4l2d.administer" && '
        f'subject.user == "{OWNER}") return polkit.Result.YES; }});'
    )
    until(lambda: ctl_as(OWNER, *ADD, "--everyone").returncode == 0)
    assert "belongs to uid" in run(*as_user(STRANGER), sys.executable, "-c", FEED_WHITE, check=False).stderr
    assert ctl_as(STRANGER, "virtual", "remove", "Screen").returncode == REFUSED
    assert ctl_as("remote", "snapshot", "Screen", "-o", "-").returncode == REFUSED
    with fed_by(OWNER):
        for path in ctl("share", "Screen", "--loopback").stdout.split():
            assert sees_white(STRANGER, path)


def test_the_user_at_the_seat_has_a_transient_camera_for_as_long_as_their_program_runs():
    with at_the_seat("seated", sys.executable, "-c", FEED_WHITE) as producer:
        assert producer.stdout.readline() == "feeding\n"
        [listed] = json.loads(ctl_as("remote", "virtual", "--json").stdout)
        assert listed["virtual"]["owner"] == pwd.getpwnam("seated").pw_uid and Path(listed["shared_path"]).exists()
        assert ctl_as(OWNER, "snapshot", "Screen", "-o", "-").returncode == REFUSED
    until(lambda: not (v4l2d.devices() or Path(listed["shared_path"]).is_symlink()))
