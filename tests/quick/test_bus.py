import json
import subprocess
import sys
from collections import Counter
from xml.etree import ElementTree

import pytest

import v4l2d
from tests.rig.hardware import webcam
from tests.support.bus import exchange, running
from tests.support.commands import CHECKOUT, run
from tests.support.frames import is_rising, take
from tests.support.process import holdings
from tests.support.waiting import until
from v4l2d.client.connection import connect
from v4l2d.common import names
from v4l2d.common.dbus.messages import CALL, NO_REPLY_EXPECTED, Message
from v4l2d.common.dbus.values import Typed


def gdbus(path, method, *arguments, **options):
    return run("gdbus", "call", "--session", "-d", "org.v4l2d", "-o", path, "-m", method, *arguments, **options)


def test_each_object_is_announced_once_by_the_manager(rig, recorder):
    device = rig.plug(webcam())
    rig.unplug()
    once_each = Counter([device.object_path, *(node.object_path for node in device.nodes)])
    added, removed = (recorder.heard(signal, names.ROOT) for signal in ("InterfacesAdded", "InterfacesRemoved"))
    assert Counter(path for path, _ in added) == Counter(path for path, _ in removed) == once_each
    assert added[-1][1][names.DEVICE]["Id"] == device.id
    assert recorder.changes(names.ROOT, "DefaultDevice") == [device.object_path, "/"]


def test_every_object_has_just_the_properties_that_it_introspects(demo):
    with demo.capture(), connect() as connection:
        objects = connection.objects()
        for path, interfaces in objects.items():
            tree = ElementTree.fromstring(connection.call(path, names.INTROSPECTABLE, "Introspect")[0])
            declared = {
                interface.get("name"): {entry.get("name") for entry in interface.iter("property")}
                for interface in tree.iter("interface")
                if interface.get("name").startswith("org.v4l2d") and interface.get("name") != names.DELEGATION
            }
            assert declared == {name: set(values) for name, values in interfaces.items()}
    assert len({name for interfaces in objects.values() for name in interfaces}) == 8


def test_busctl_walks_the_tree_and_reads_properties(demo):
    assert demo.capture_node.object_path in run("busctl", "--user", "tree", "org.v4l2d").stdout
    assert '"Demo Camera"' in run("busctl", "--user", "introspect", "org.v4l2d", demo.object_path).stdout


def test_numbers_may_have_any_type(demo):
    options = "{'width': <640>, 'height': <uint16 480>, 'fps': <15.0>, 'format': <'mjpeg'>}"
    answer = gdbus(demo.object_path, "org.v4l2d.VideoCapture1.TryFormat", options).stdout
    assert "'format': <'MJPG'>, 'width': <uint32 640>, 'height': <uint32 480>, 'fps': <15.0>" in answer


@pytest.mark.parametrize(
    ("path", "interface", "member", "arguments", "error", "mentions"),
    [
        (names.ROOT, names.MANAGER, "FindDevice", ("u", [1]), "InvalidArgs", 'takes "s", not "u"'),
        (names.ROOT, names.MANAGER, "Find", ("", []), "UnknownMethod", "FindDevice"),
        (names.ROOT, names.DEVICE, "Refresh", ("", []), "UnknownInterface", names.MANAGER),
        ("/org/v4l2d/devices/gone", names.DEVICE, "Refresh", ("", []), "UnknownObject", "unplugged"),
        (names.ROOT, names.PROPERTIES, "Get", ("ss", [names.MANAGER, "Nope"]), "UnknownProperty", "Version"),
        (names.ROOT, names.PROPERTIES, "Set", ("ssv", [names.MANAGER, "Blocked", True]), "PropertyReadOnly", "Methods"),
        (names.ROOT, names.MANAGER, "FindDevice", ("s", ["x" * 2_000_000]), "LimitExceeded", "32 KiB"),
        (names.ROOT, names.MANAGER, "FindDevice", ("s", ["\x1b[2J\n"]), "NotFound", '"\ufffd[2J\ufffd"'),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_wrong_call_gets_a_named_error(rig, path, interface, member, arguments, error, mentions):
    with connect() as connection:
        reply = exchange(connection, Message(CALL, names.SERVICE, path, interface, member).holding(*arguments))
        assert reply.error_name.endswith(f".Error.{error}") and mentions in reply.values()[0]
        assert connection.call(names.ROOT, names.PEER, "Ping") == []


def test_a_wrong_option_is_named_with_what_would_do(demo):
    for options, mentions in (
        ({"widht": 640}, 'Did you mean "width"'),
        ({"width": "640"}, "whole number from 1 to 8192"),
        ({"width": True}, "whole number"),
        ({"height": 8193}, "8192"),
        ({"height": Typed("i", -1)}, "8192"),
        ({"fps": float("nan")}, "number from"),
        ({"frames": 1.5}, "whole number"),
        ({"rotate": 45}, "90, 180 or 270"),
        ({"transport": "tcp"}, "pipe, shared, dmabuf"),
        ({"exact": 1}, "true or false"),
        ({"transport": "dmabuf", "io": "read"}, 'Leave "io" out'),
    ):
        with connect() as connection, pytest.raises(v4l2d.InvalidArgument, match=mentions):
            connection.call(demo.object_path, names.VIDEO_CAPTURE, "Capture", "a{sv}", options)


def test_a_capture_that_wants_no_reply_leaves_no_stream(rig, demo):
    call = Message(CALL, names.SERVICE, demo.object_path, names.VIDEO_CAPTURE, "Capture", flags=NO_REPLY_EXPECTED)
    with connect() as connection:
        connection.link.socket.sendall(connection.link.encode(call.holding("a{sv}", [{}])))
        until(lambda: "stopped capturing" in rig.log)
    assert v4l2d.active_streams() == []


def test_a_flood_leaks_nothing_and_another_stream_goes_on(rig, demo):
    with demo.capture(width=320) as stream:
        take(stream, 10)
        before, sequences = holdings(rig.process.pid), []
        command = (sys.executable, "-m", "tests.support.flood", demo.object_path, 10_000, 1000)
        with running(*command, cwd=CHECKOUT, stdout=subprocess.PIPE) as flood:
            while flood.poll() is None:
                sequences += take(stream, 1)
            answers = json.load(flood.stdout)
        assert sum(answers.values()) == 10_000 and answers["LimitExceeded"] > 100 and answers["ok"] > 100
        assert len(sequences) > 5 and is_rising(sequences)
    until(lambda: holdings(rig.process.pid) <= before)


def test_a_burst_of_signals_keeps_the_connection(rig, recorder):
    for number in range(150):
        rig.tell("plug", str(number), webcam(number, f"S{number}"))
    until(lambda: len(recorder.heard("InterfacesAdded")) == 600, timeout=90)
    assert len(v4l2d.devices()) == 150


def test_a_session_daemon_serves_its_owner_only(rig):
    rig.tell("act_as", 4242)
    with pytest.raises(v4l2d.NotAuthorized, match="only the user who runs it"):
        v4l2d.devices()
