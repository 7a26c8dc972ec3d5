import subprocess
import sys
from contextlib import contextmanager

import pytest

import v4l2d
from tests.support.bus import running
from tests.support.commands import CHECKOUT, run
from tests.support.waiting import until

from .machine import SMALL, journal

CAPTURE = ("capture", "--frames", 2, "--size", "320x240", "-o", "/dev/null")
OPERATIONS = {
    "list": ["list"],
    "capture": CAPTURE,
    "configure": ["controls", "brightness=1"],
    "administer": ["unblock"],
}


def as_user(name):
    return "setpriv", "--reuid", name, "--regid", name, "--init-groups"


def allowed(user):
    codes = {
        operation: run(*as_user(user), "v4l2dctl", *words, check=False).returncode
        for operation, words in OPERATIONS.items()
    }
    assert set(codes.values()) <= {0, 5}
    return {operation for operation, code in codes.items() if code == 0}


@contextmanager
def at_the_seat(user, *command):
    """Runs a command in a real login session on the seventh console, which is made the active one."""
    switch_to(7)
    properties = (
        "PAMName=login",
        "TTYPath=/dev/tty7",
        f"WorkingDirectory={CHECKOUT}",
        "Environment=XDG_SEAT=seat0 XDG_VTNR=7",
    )
    options = (
        "--quiet",
        "--pipe",
        "--collect",
        "--unit=seated",
        f"--uid={user}",
        *(f"-p{each}" for each in properties),
    )
    with running(
        "systemd-run", *options, *command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            run("loginctl", "kill-user", user, check=False)


def switch_to(console):
    run(
        "busctl",
        "call",
        "org.freedesktop.login1",
        "/org/freedesktop/login1/seat/seat0",
        "org.freedesktop.login1.Seat",
        "SwitchTo",
        "u",
        console,
    )


@pytest.mark.core
def test_a_user_without_a_seat_only_lists_and_a_video_member_captures(hardware):
    device = hardware.plug()
    assert allowed("remote") == {"list"}
    assert allowed("member") == {"list", "capture", "configure"}
    [entry] = journal("--lines", 1, "V4L2D_EVENT=capture-began", f"V4L2D_DEVICE={device.id}")
    assert (entry["V4L2D_CLIENT_NAME"], entry["V4L2D_CLIENT_UID"]) == (
        "v4l2dctl",
        run("id", "-u", "member").stdout.strip(),
    )
    with device.capture(**SMALL):
        number = v4l2d.active_streams()[0].object_path.rpartition("/")[2]
        assert run(*as_user("member"), "v4l2dctl", "close", number, check=False).returncode == 5


def test_without_polkit_root_and_video_are_served(hardware):
    hardware.plug()
    run("systemctl", "mask", "--now", "--runtime", "polkit")
    try:
        assert (allowed("remote"), allowed("member")) == ({"list"}, {"list", "capture", "configure"})
    finally:
        run("systemctl", "unmask", "--runtime", "polkit")


@pytest.mark.core
def test_the_seat_users_stream_pauses_at_a_switch(hardware):
    hardware.plug()
    with at_the_seat("seated", sys.executable, "-m", "tests.kernel.watcher") as watcher:
        assert watcher.stdout.readline().strip().isdigit()
        switch_to(2)
        assert "blocked\n" in iter(watcher.stdout.readline, "")
        until(lambda: v4l2d.device().in_use == "no")
        assert [stream.state for stream in v4l2d.active_streams()] == ["blocked"]
        switch_to(7)
        until(lambda: watcher.stdout.readline().strip().isdigit())


def test_a_password_prompt_holds_up_nobody(hardware):
    hardware.plug()
    with running(
        *as_user("member"), sys.executable, "-m", "tests.kernel.prompt", stdout=subprocess.PIPE, text=True
    ) as asker:
        assert asker.stdout.readline() == "prompted for org.v4l2d.administer\n"
        run(*as_user("member"), "v4l2dctl", *CAPTURE)
        assert asker.poll() is None and not v4l2d.is_blocked()
