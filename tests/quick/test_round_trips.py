"""What it takes on the bus to begin a capture, counted by a monitor of the bus."""

import asyncio
import os

import pytest

import v4l2d
from tests.rig.hardware import DEMO, webcam
from tests.rig.outages import overheard_calls
from tests.support.bus import private_bus
from tests.support.commands import ctl
from tests.support.process import holdings
from tests.support.waiting import until
from v4l2d import aio
from v4l2d.client.connection import connect
from v4l2d.common import names


def calls_of(action):
    """The members that it calls, with a `Hello` for each connection. The daemon's own calls are left out."""
    with connect() as marker, overheard_calls() as calls:
        [daemon] = marker.ask_bus("GetNameOwner", "s", names.SERVICE)
        action()
        marker.ask_bus("GetId")
        until(lambda: any(call.member == "GetId" for call in calls()))
        members = [call.member for call in calls() if call.sender != daemon]
    return members[members.index("GetNameOwner") + 1 : members.index("GetId")]


def first_frame(selector):
    with v4l2d.capture(selector) as stream:
        assert stream.read(30)


def first_frame_in_asyncio(selector):
    async def read():
        async with aio.capture(selector) as stream:
            assert await stream.read(30)

    asyncio.run(read())


def first_image(source):
    with v4l2d.VideoCapture(source) as camera:
        assert camera.read()[0]


@pytest.mark.parametrize("is_bus_named", [True, False])
def test_a_capture_takes_one_connection_and_three_calls(rig, monkeypatch, is_bus_named):
    rig.restart(a=DEMO, b=webcam(2), c=webcam(3, serial="C3"))
    camera = v4l2d.device("C3")
    if not is_bus_named:
        monkeypatch.delenv("V4L2D_BUS")
    for action in (
        lambda: first_frame("default"),
        lambda: first_frame(camera.capture_node.path),
        lambda: first_frame_in_asyncio(camera.id),
        lambda: first_image(-1),
        lambda: ctl("capture", camera.id, "--frames", "2", "-o", "clip.raw"),
    ):
        assert calls_of(action) == ["Hello", "DescribeDevice", "Capture"]
    assert calls_of(lambda: ctl("snapshot", "-o", "picture.jpg")) == ["Hello", "DescribeDevice", "Snapshot"]


def test_so_does_an_opencv_index(rig, sandbox):
    cameras = [sandbox.plug(rig, webcam(port, serial=f"C{port}"), place=str(port)) for port in (1, 2)]
    index = int(cameras[1].capture_node.path.removeprefix("/dev/video"))
    assert calls_of(lambda: first_image(index)) == ["Hello", "DescribeDevice", "Capture"]
    with v4l2d.VideoCapture(index):
        assert [stream.device_id for stream in v4l2d.active_streams() if stream.state == "running"][-1] == cameras[1].id


def test_a_description_has_one_device_and_what_the_object_manager_says_of_it(rig):
    rig.restart(a=DEMO, b=webcam(2))
    with connect() as connection:
        path, described = connection.call(names.ROOT, names.MANAGER, "DescribeDevice", "s", "A1")
        everything = connection.objects()
    assert described.pop(names.ROOT)[names.MANAGER] == everything[names.ROOT][names.MANAGER]
    assert described == {each: everything[each] for each in (path, *everything[path][names.DEVICE]["Nodes"])}


def test_a_session_bus_without_the_daemon_is_asked_once_and_leads_to_the_system_bus(system_rig, monkeypatch):
    system_rig.plug(webcam())
    monkeypatch.delenv("V4L2D_BUS")
    with private_bus() as (_, address):
        monkeypatch.setenv("DBUS_SESSION_BUS_ADDRESS", address)
        with monkeypatch.context() as on_session_bus:
            on_session_bus.setenv("V4L2D_BUS", "session")
            with overheard_calls() as calls:
                on_session_bus.delenv("V4L2D_BUS")
                assert calls_of(lambda: first_frame("default")) == ["Hello", "DescribeDevice", "Capture"]
                assert until(lambda: [call for call in calls() if call.member == "DescribeDevice"])


@pytest.mark.parametrize("options", [{"format": "nonsense"}, {"transport": "pipe"}, {"width": object()}])
def test_a_refused_capture_leaves_no_connection_open(demo, options):
    before = holdings(os.getpid())[0]
    with pytest.raises(v4l2d.Error) as refusal:
        v4l2d.capture(**options)
    assert refusal.value and holdings(os.getpid())[0] == before
