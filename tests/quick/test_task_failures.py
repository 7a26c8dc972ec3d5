"""After a bug in a long-lived task or callback of the bus side or the registry, the daemon recovers or fails closed."""

import asyncio
import logging
import os
import sys
from contextlib import suppress
from types import SimpleNamespace

import pytest

import v4l2d
from tests.rig import shortages
from tests.rig.bugs import raise_once
from tests.rig.hardware import webcam
from tests.support.bus import Mock, has_owner, running
from tests.support.frames import take
from tests.support.waiting import until
from v4l2d.client.connection import connect
from v4l2d.common import names
from v4l2d.common.dbus.messages import CALL, NO_REPLY_EXPECTED, Message, RemoteError
from v4l2d.daemon import systemd
from v4l2d.daemon.bus.bridge import BridgeProxy
from v4l2d.daemon.bus.connection import ServiceConnection
from v4l2d.daemon.bus.interfaces.device import DeviceInterface
from v4l2d.daemon.bus.logind import Logind
from v4l2d.daemon.devices import udev
from v4l2d.daemon.devices.registry import Registry
from v4l2d.daemon.settings.store import Store

ALICE = 4242
BUS, DEVICES = "v4l2d.daemon.bus.", "v4l2d.daemon.devices."


def expect_the_bug(rig):
    """Empties the log, in which the rig allows no other traceback."""
    until(lambda: "a planted bug" in rig.log)
    (rig.directory / "log").write_text("")


def ping_without_waiting(connection):
    ping = Message(CALL, names.SERVICE, names.ROOT, names.PEER, "Ping", flags=NO_REPLY_EXPECTED)
    connection.link.socket.sendall(connection.link.encode(ping))


@pytest.mark.parametrize(
    ("owner", "name"),
    [("intake:UnreadReplies", "wait_for_room"), ("intake:Intake", "_open_queue"), ("programs", "identify")],
    ids=["serving", "queueing", "identifying"],
)
def test_a_connection_is_served_again_after_a_bug_in_taking_its_call(rig, demo, owner, name):
    rig.apply(raise_once, BUS + owner, name)
    with connect() as connection:
        ping_without_waiting(connection)
        expect_the_bug(rig)
        assert connection.call(names.ROOT, names.PEER, "Ping") == []


def test_a_bug_in_reading_from_the_bus_ends_the_streams_and_the_daemon(rig, demo):
    with demo.capture() as stream, connect() as connection:
        take(stream, 1)
        rig.apply(raise_once, BUS + "connection:ServiceConnection", "_intercept")
        ping_without_waiting(connection)
        with suppress(v4l2d.Error):
            list(stream)
        assert stream.reason == "shutdown"
    assert rig.process.wait() == 1
    expect_the_bug(rig)


def test_a_stream_whose_reply_cannot_be_made_does_not_keep_the_camera(rig, demo):
    rig.apply(raise_once, "v4l2d.common.dbus.messages:Message", "holding", "hoa{sv}")
    with pytest.raises(v4l2d.Failed, match="unexpectedly"):
        demo.capture()
    until(lambda: not v4l2d.active_streams())
    expect_the_bug(rig)


def test_a_wrong_answer_from_the_bridge_shows_as_the_error_of_sharing(rig, demo):
    command = (sys.executable, "-m", "dbusmock", "--session", names.BRIDGE_SERVICE, names.ROOT, names.BRIDGE)
    with running(*command):
        until(lambda: has_owner(names.BRIDGE_SERVICE))
        bridge = Mock(names.BRIDGE_SERVICE, names.ROOT)
        bridge("AddMethod", "sssss", "", "Sync", "as", "u", "ret = 5")
        demo.set_sharing("on")
        assert "The bridge that serves camera files failed" in v4l2d.device().sharing_error
        bridge("AddMethod", "sssss", "", "Sync", "as", "a{ss}", "ret = {}")
        demo.set_sharing("on")
        assert not v4l2d.device().sharing_error


def test_while_asking_logind_fails_nobody_is_at_the_seat_and_no_stream_escapes_that(logind, polkit, system_rig):
    def answer_with(signature, code):
        logind("AddMethod", "sssss", "", "ListSessions", "", signature, code)
        logind("EmitSignal", "sssav", "", "PropertiesChanged", "s", ["x"])

    camera = system_rig.plug(webcam())
    polkit("AllowUnknown", "b", True)
    session = logind.log_in(ALICE)
    system_rig.tell("act_as", ALICE)
    with camera.capture() as stream:
        answer_with("s", "ret = 'no list'")
        until(lambda: v4l2d.active_streams()[0].state == "blocked")
        with pytest.raises(v4l2d.Failed, match="logind cannot say"):
            camera.capture()
        sessions = f"ret = [('s', {ALICE}, 'alice', 'seat0', '{session}')]"
        logind("AddMethod", "sssss", "", "ListSessions", "", "a(susso)", sessions)  # No signal tells of this.
        until(lambda: v4l2d.active_streams()[0].state == "running")
        assert take(stream, 3)
    (system_rig.directory / "log").write_text("")


def test_sleep_still_closes_the_cameras_after_the_bus_has_refused_a_match_rule(logind):
    async def follow():
        connection, sleeps, users = ServiceConnection("system"), asyncio.Queue(), asyncio.Queue()

        async def refuse_once(*_):
            del connection.ask_bus
            raise RemoteError(names.BUS_ERROR + "LimitsExceeded", "No more rules.")

        connection.ask_bus = refuse_once
        manager = SimpleNamespace(set_active_users=users.put_nowait, set_sleeping=lambda state, _: sleeps.put(state))
        await Logind(connection, manager).start()
        assert logind.locks() == [["sleep", "v4l2d", "delay"]]
        assert [await users.get(), await users.get()] == [set(), {ALICE}]
        logind.announce_sleep(True)
        assert [await sleeps.get(), await sleeps.get()] == [False, True]

    logind.log_in(ALICE)
    asyncio.run(asyncio.wait_for(follow(), 30))


@pytest.mark.parametrize("follower", ["bridge", "logind"])
def test_a_bus_that_goes_away_during_add_match_leaves_no_warning_and_no_retry(bus, tmp_path, caplog, follower):
    async def follow():
        connection, store = ServiceConnection("system"), Store(tmp_path)
        manager = SimpleNamespace(set_active_users=lambda _: None, set_sleeping=lambda *_: asyncio.sleep(0))
        logind, bridge = Logind(connection, manager), BridgeProxy(connection, Registry(store), store)
        bus.terminate()
        bus.wait()
        await {"bridge": bridge, "logind": logind}[follower].start()
        assert not connection.is_open and not logind.has_failed

    asyncio.run(asyncio.wait_for(follow(), 30))
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_on_a_machine_without_logind_polkit_alone_decides(polkit, system_rig):
    camera = system_rig.plug(webcam())
    polkit("AllowUnknown", "b", True)
    system_rig.tell("act_as", ALICE)
    with camera.capture() as stream:
        assert take(stream, 3)
    assert "asking logind failed" not in system_rig.log


@pytest.mark.parametrize(
    ("owner", "name", "is_remembered"),
    [
        (DEVICES + "registry", "group_nodes", False),
        (DEVICES + "registry", "describe", False),
        (DEVICES + "usage:UsageTracker", "suspect", False),
        (DEVICES + "registry", "assign_names", False),
        (BUS + "interfaces.device:DeviceInterface", "properties", False),
        ("v4l2d.daemon.sources.v4l2.opens:OpenWatch", "add", False),
        (DEVICES + "registry", "assign_names", True),
        ("v4l2d.daemon.sources.v4l2.node:V4l2Node", "restore", True),
    ],
)
def test_a_camera_is_listed_after_a_bug_in_its_arrival(rig, owner, name, is_remembered):
    rig.tell("set_constants", _PAUSE_AFTER_FAILURE=0.01)
    camera = rig.plug(webcam(serial="B"), place="b")
    if is_remembered:
        camera.set_alias("desk")
    rig.unplug("b")
    rig.tell("plug", "a", webcam(serial="A"), order=[])  # `apply` needs a node. The daemon never hears of this one.
    rig.apply(raise_once, owner, name)
    assert rig.plug(webcam(serial="B"), place="b").capture_node
    expect_the_bug(rig)


def spoil_properties(_, serial):
    """Runs in the daemon: the device with this serial can never be published."""
    properties = DeviceInterface.properties
    DeviceInterface.properties = lambda self: 1 / 0 if self.device.facts.serial == serial else properties(self)


def test_a_camera_that_can_never_be_published_hides_no_other(rig, demo):
    rig.apply(spoil_properties, "BAD")
    rig.tell("plug", "b", webcam(port=1, serial="BAD"))
    rig.tell("plug", "c", webcam(port=2, serial="GOOD"))
    until(lambda: "ZeroDivisionError" in rig.log)
    until(lambda: {device.serial for device in v4l2d.devices()} == {demo.serial, "GOOD"})
    rig.kill()
    (rig.directory / "log").write_text("")


def test_a_camera_that_arrives_while_no_thread_can_start_is_listed_once_one_can(rig, demo):
    rig.tell("set_constants", _PAUSE_AFTER_FAILURE=0.01)
    rig.apply(shortages.start_no_threads)
    rig.tell("plug", "b", webcam())
    until(lambda: "is not probed yet" in rig.log)
    rig.apply(shortages.start_threads_again)
    [camera] = until(lambda: [device for device in v4l2d.devices() if device.id != demo.id])
    with camera.capture() as stream:
        assert take(stream, 1)


def test_a_node_that_cannot_be_read_hides_no_other(monkeypatch, caplog):
    def record(device):
        return SimpleNamespace(syspath=device.sys_path, parent="/none", index=int(device.sys_path))

    source, found = udev.UdevHotplug(), []
    source._listener = SimpleNamespace(node_appeared=found.append)
    monkeypatch.setattr(udev, "_record", record)
    monkeypatch.setattr(source, "_list", lambda: [SimpleNamespace(sys_path=path) for path in ("0", "bad", "2")])
    source._enumerate()
    assert [each.index for each in found] == [0, 2] and "Looking at bad failed" in caplog.text
    monkeypatch.setattr(source, "_list", lambda: 1 / 0)
    assert source.unsettled() == set() and "ZeroDivisionError" in caplog.text


@pytest.mark.parametrize("vanishing", ["1-2", "1-2/1-2:1.0"])
def test_a_sysfs_directory_that_vanishes_while_it_is_read_is_no_failure(vanishing, tmp_path, monkeypatch, caplog):
    interface = tmp_path / "1-2/1-2:1.0"
    interface.mkdir(parents=True)
    (interface / "bInterfaceClass").write_text("0e")
    (interface / "bInterfaceSubClass").write_text("01")

    def unplugging(read):
        return lambda path: read(tmp_path / "gone" if str(path) == str(tmp_path / vanishing) else path)

    source = udev.UdevHotplug()
    source._parents = {"video0": str(interface.parent)}
    monkeypatch.setattr(source, "_list", list)
    monkeypatch.setattr(os, "listdir", unplugging(os.listdir))
    monkeypatch.setattr(os, "scandir", unplugging(os.scandir))
    assert source.unsettled() == {str(interface.parent)} and not caplog.text


def test_a_line_that_cannot_be_logged_does_not_stop_its_caller(capfd):
    log = logging.Logger("daemon")
    log.addHandler(systemd._JournalHandler())
    log.error("%d", "no number")
    log.error("the next line")
    assert "v4l2d: the next line" in capfd.readouterr().err
