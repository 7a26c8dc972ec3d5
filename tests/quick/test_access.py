"""The access rules, against python-dbusmock's polkit and logind. The kernel tier has the real ones."""

import grp
import shutil
import sys
from contextlib import closing

import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import webcam
from tests.support.commands import CHECKOUT, run
from tests.support.frames import take
from tests.support.spy import Spy
from tests.support.waiting import until
from v4l2d.client.connection import connect
from v4l2d.common.dbus.messages import SIGNAL, Message

ALICE, BOB, VIDEO = 4242, 4343, [grp.getgrnam("video").gr_gid]


@pytest.fixture
def camera(system_rig):
    return system_rig.plug(webcam(), (actions.number_frames,))


def allowed(camera):
    operations = {
        "list": lambda: (v4l2d.devices(), v4l2d.device(), camera.formats()),
        "capture": lambda: camera.capture().close(),
        "snapshot": camera.snapshot,
        "read controls": camera.controls,
        "set controls": lambda: camera.set_controls(brightness=1),
        "set alias": lambda: camera.set_alias("desk"),
        "forget": lambda: v4l2d.forget(camera.id),
        "block": lambda: v4l2d.set_blocked(False),
    }

    def succeeds(operation):
        try:
            operation()
        except v4l2d.NotAuthorized:
            return False
        return True

    return {name for name, operation in operations.items() if succeeds(operation)}


CAPTURING, CONFIGURING = {"capture", "snapshot", "read controls"}, {"set controls", "set alias", "forget"}


def test_each_action_opens_its_own_methods(polkit, system_rig, camera):
    system_rig.tell("act_as", ALICE, VIDEO)
    assert allowed(camera) == {"list"}
    for action, operations in (("capture", CAPTURING), ("configure", CONFIGURING), ("administer", {"block"})):
        polkit("SetAllowed", "as", [f"org.v4l2d.{action}"])
        assert allowed(camera) == {"list"} | operations
    subjects = [arguments[0] for _, arguments in polkit("GetMethodCalls", "s", "CheckAuthorization")[0]]
    assert subjects and all(kind == "system-bus-name" and facts["name"].startswith(":") for kind, facts in subjects)


def test_without_polkit_only_root_and_video_are_served(system_rig, camera):
    everyday = {"list"} | CAPTURING | CONFIGURING
    for uid, groups, expected in ((ALICE, [], {"list"}), (ALICE, VIDEO, everyday), (0, [], everyday | {"block"})):
        system_rig.tell("act_as", uid, groups)
        assert allowed(camera) == expected


@pytest.mark.parametrize("error", ["NameHasNoOwner", "Spawn.ChildExited", "TimedOut", "NoReply"])
def test_a_polkit_that_fails_to_start_refuses(polkit, system_rig, camera, error):
    """dbus-broker and dbus-daemon give these errors for it."""
    failure = f"raise dbus.exceptions.DBusException('failed', name='org.freedesktop.DBus.Error.{error}')"
    polkit("AddMethod", "sssss", "", "CheckAuthorization", "(sa{sv})sa{ss}us", "(bba{ss})", failure)
    system_rig.tell("act_as", ALICE, VIDEO)
    assert allowed(camera) == {"list"}


def test_a_silent_polkit_refuses_and_its_late_yes_starts_nothing(polkit, system_rig, camera, tmp_path):
    """polkit 122 now and then stalls for 15 s."""
    gate = tmp_path / "gate"
    late_yes = f"while not os.path.exists({str(gate)!r}): time.sleep(0.05)\nret = (True, False, {{'late': 'yes'}})"
    polkit("AddMethod", "sssss", "", "CheckAuthorization", "(sa{sv})sa{ss}us", "(bba{ss})", late_yes)
    system_rig.tell("set_constants", _POLKIT_TIMEOUT=0.2)
    system_rig.tell("act_as", ALICE, VIDEO)
    with pytest.raises(v4l2d.Timeout, match="polkit does not answer"):
        camera.capture()
    system_rig.tell("set_constants", _POLKIT_TIMEOUT=120)
    gate.touch()
    with camera.capture() as stream:
        assert take(stream, 1) and len(v4l2d.active_streams()) == 1


def test_a_method_with_no_access_annotation_stops_the_daemon(bus, tmp_path):
    for name in ("v4l2d", "dbus"):
        shutil.copytree(CHECKOUT / name, tmp_path / name)
    xml = tmp_path / "dbus/org.v4l2d.Manager1.xml"
    xml.write_text(xml.read_text().replace('<annotation name="org.v4l2d.Access" value="administer"/>', ""))
    result = run(
        sys.executable, "-m", "v4l2d", "--session", "--state-dir", "state", "--runtime-dir", "run", check=False
    )
    assert result.returncode == 1 and "needs the annotation org.v4l2d.Access" in result.stderr


def test_a_stream_pauses_and_shows_nothing_while_its_user_is_away_from_the_seat(logind, polkit, system_rig, camera):
    polkit("AllowUnknown", "b", True)
    session = logind.log_in(ALICE)
    system_rig.tell("act_as", ALICE)
    with closing(Spy(camera).watch(8)) as seated:
        system_rig.tell("act_as", BOB, VIDEO)
        with camera.capture() as member:
            logind.set_active(session, False)
            seated.wait_for("blocked")
            take(member, 8)
            seen = seated.look()
            take(member, 15)
            assert seated.look() == seen
            logind.set_active(session, True)
            seated.wait_for("running")
            seated.watch(3)


def test_a_stream_that_a_silent_logind_paused_goes_on_when_it_answers(logind, polkit, system_rig, camera):
    polkit("AllowUnknown", "b", True)
    logind.log_in(ALICE)
    system_rig.tell("act_as", ALICE)
    with camera.capture() as stream:
        stall = (
            "self.EmitSignal('', 'SessionNew', 'so', ['x', '/x']); self.connection.flush()\n"
            f"while 'is blocked' not in open({str(system_rig.directory / 'log')!r}).read(): time.sleep(0.05)"
        )
        logind("AddMethod", "sssss", "test.Stall", "Stall", "", "", stall)
        logind("Stall", interface="test.Stall")
        until(lambda: "is blocked" in system_rig.log and take(stream, 1) and stream.state == "running")
        assert take(stream, 10)


def test_only_the_owner_or_an_administrator_closes_a_stream(polkit, system_rig, camera):
    polkit("SetAllowed", "as", ["org.v4l2d.capture", "org.v4l2d.configure"])
    system_rig.tell("act_as", ALICE)
    with camera.capture() as first, camera.capture() as second:
        v4l2d.active_streams()[0].close()
        system_rig.tell("act_as", BOB)
        with pytest.raises(v4l2d.NotAuthorized, match="administer"):
            v4l2d.active_streams()[0].close()
        polkit("SetAllowed", "as", ["org.v4l2d.administer"])
        v4l2d.active_streams()[0].close()
        for stream in (first, second):
            list(stream)
            assert stream.reason == "closed"


def test_a_forged_sleep_signal_is_ignored(camera):
    with camera.capture() as stream, connect() as forger:
        signal = Message(
            SIGNAL, "org.v4l2d", "/org/freedesktop/login1", "org.freedesktop.login1.Manager", "PrepareForSleep"
        )
        forger.link.socket.sendall(forger.link.encode(signal.holding("b", [True])))
        forger.objects()
        assert take(stream, 10) and stream.state == "running"


def test_repeated_refusals_are_rate_limited_in_the_log(system_rig, camera):
    system_rig.tell("act_as", ALICE)
    for _ in range(40):
        with pytest.raises(v4l2d.NotAuthorized, match="`video` group"):
            camera.capture()
    until(lambda: system_rig.log.count("may not use the cameras") == 10)
