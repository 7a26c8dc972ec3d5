"""`monitor --notify`, against python-dbusmock's notification daemon."""

import os
import shlex
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pytest

import v4l2d
from tests.rig.hardware import webcam
from tests.support.bus import Mock, running
from tests.support.commands import CHECKOUT, ctl
from tests.support.frames import take
from tests.support.waiting import until
from tests.support.watcher import may_capture, watcher
from v4l2d.cli.notifications import MOST_PROGRAMS, QUIET, Notifier
from v4l2d.client.connection import connect
from v4l2d.common.dbus.messages import SIGNAL, Message

ME = Path("/proc/self/comm").read_text().strip()
SERVER, PATH = "org.freedesktop.Notifications", "/org/freedesktop/Notifications"


class Shown(NamedTuple):
    replaces: int
    icon: str
    summary: str
    body: str
    actions: list[str]


class Desktop(Mock):
    def shown(self):
        return [Shown(*values[1:6]) for _, values in self("GetMethodCalls", "s", "Notify")[0]]

    def wait_for(self, count):
        return until(lambda: len(shown := self.shown()) >= count and shown)

    def press(self, number, action):
        self("EmitSignal", "sssav", SERVER, "ActionInvoked", "us", [number, action])

    def offer(self, *capabilities):
        self("AddMethod", "sssss", SERVER, "GetCapabilities", "", "as", f"ret = {list(capabilities)}")


@pytest.fixture
def desktop(bus):
    with Desktop(SERVER, PATH).playing("notification_daemon") as mock:
        yield mock


@pytest.fixture
def camera(rig):
    return rig.plug(webcam())


@contextmanager
def notifying():
    """Runs the command of the user unit, and yields a function that gives its output."""
    line = (CHECKOUT / "systemd/v4l2d-notify.service").read_text().partition("ExecStart=@PYTHON@")[2].splitlines()[0]
    with (
        Path("monitor.log").open("w") as log,
        running(sys.executable, *shlex.split(line), stdout=log, stderr=subprocess.STDOUT) as process,
    ):
        output = Path("monitor.log").read_text
        until(lambda: "added" in output())
        yield output
        assert process.poll() is None and "Traceback" not in output(), output()


def test_the_button_stops_that_program_alone_and_its_next_start_is_news(camera, desktop):
    with notifying(), watcher("caller") as (caller, _):
        [shown] = desktop.wait_for(1)
        assert (shown.body, shown.actions) == (f"caller started {camera.name}.", ["stop", "Stop"])
        with camera.capture() as mine, connect() as stranger:
            desktop.wait_for(2)
            imitation = Message(SIGNAL, "", PATH, SERVER, "ActionInvoked").holding("us", [2, "stop"])
            stranger.link.socket.sendall(stranger.link.encode(imitation))
            desktop.press(2, "default")
            desktop.press(1, "stop")
            assert caller.wait() == 0 and take(mine, 8) and mine.reason is None
        with watcher("caller"):
            assert desktop.wait_for(3)[2].body == shown.body


def test_probes_retries_and_a_restart_of_the_daemon_give_one_notification_each(rig, camera, desktop):
    with notifying():
        for _ in range(8):
            camera.capture().close()
        with camera.capture(reconnect=True) as stream:
            rig.restart(a=webcam())
            until(lambda: take(stream, 1) and v4l2d.active_streams())
        v4l2d.set_rule(ME, "", "deny")
        assert not any(may_capture(camera) for _ in range(8))
        v4l2d.set_rule(ME, "", "")
        camera.set_blocked(True)
        with pytest.raises(v4l2d.Blocked):
            camera.snapshot()
        assert [each.body for each in desktop.wait_for(3)] == [
            f"{ME} started {camera.name}.",
            f"{ME} was denied {camera.name}.",
            f"{ME} asked for {camera.name}, which is blocked.",
        ]


def test_a_programs_name_stays_text_in_a_notification_the_terminal_and_the_log(rig, camera, desktop):
    with notifying() as output, watcher("<b>&%s\x1b[2J\n)x") as (_, stream):
        assert desktop.wait_for(1)[0].body.startswith("&lt;b&gt;&amp;%s\ufffd[2J\ufffd)x started")
        texts = [output(), ctl("who").stdout, ctl("deny", stream.client_name).stdout, ctl("rules").stdout, rig.log]
    assert all("<b>&%s\ufffd[2J\ufffd)x" in text and "\x1b" not in text for text in texts)


def test_with_no_notification_daemon_it_warns_and_goes_on(camera):
    with notifying() as output:
        camera.snapshot()
        until(lambda: "was not shown" in output())
        with Desktop(SERVER, PATH).playing("notification_daemon") as desktop, watcher("later"):
            assert desktop.wait_for(1)[0].body.startswith("later started")


def event(kind, name="browser", camera="Front", stream=1, **more):
    values = {"ClientName": name, "ClientUid": os.getuid(), **more}
    return v4l2d.Event(kind, camera.lower(), camera, f"/org/v4l2d/streams/{stream}", values)


def test_a_program_is_announced_again_only_after_a_quiet_time_or_for_another_camera(desktop):
    with Notifier() as notifier:
        for now, news in (
            (0, event("stream-added")),
            (10 * QUIET, event("stream-added", stream=2)),
            (10 * QUIET, event("stream-removed", stream=2)),
            (20 * QUIET, event("stream-removed")),
            (20.5 * QUIET, event("stream-added", stream=3)),
            (20.5 * QUIET, event("stream-added", camera="Back", stream=4)),
            (21 * QUIET, event("stream-removed", stream=3)),
            (21 * QUIET, event("stream-removed", camera="Back", stream=4)),
            (22 * QUIET, event("stream-added", stream=5)),
        ):
            notifier.hear(news, now)
    assert [(each.replaces, each.body) for each in desktop.shown()] == [
        (0, "browser started Front."),
        (1, "browser started Front, Back."),
        (1, "browser started Front."),
    ]


def test_a_crowd_of_programs_is_summed_up_and_denials_drown_no_start(desktop):
    with Notifier() as notifier:
        for number in range(300):
            notifier.hear(event("denied", f"p{number}", Reason="rule"), 1)
        notifier.hear(event("stream-added", AppId="org.example.Browser", ClientUid=4242), 2)
    *named, rest, started = desktop.shown()
    assert len(named) == MOST_PROGRAMS and rest.body.startswith("Yet another program was denied")
    assert started.body == "browser (org.example.Browser) of user 4242 started Front."


def test_the_text_suits_a_server_with_no_markup_or_no_body(desktop):
    with Notifier() as notifier:
        for name, capabilities in (("a&b", ["body"]), ("c&d", [])):
            desktop.offer(*capabilities)
            notifier.hear(event("stream-added", name), 0)
    texts = [(each.summary, each.body) for each in desktop.shown()]
    assert texts == [("Camera in use", "a&b started Front."), ("c&d started Front.", "")]
