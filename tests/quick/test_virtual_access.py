"""Who may add, feed, watch and remove a virtual camera, and that it cannot pass for a real one."""

import json
import os
import signal
import subprocess
import sys
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

import v4l2d
from tests.rig.hardware import DEMO, webcam
from tests.support.bus import running
from tests.support.commands import run
from tests.support.frames import state_becomes, take
from tests.support.spy import Spy
from tests.support.waiting import until
from v4l2d.bridges.pipewire import service
from v4l2d.client.connection import connect
from v4l2d.client.virtual import request_feed, request_virtual
from v4l2d.common.ids import is_virtual_id
from v4l2d.common.text import skeleton
from v4l2d.daemon.devices.virtual import MOST_VIRTUAL_CAMERAS, virtual_fingerprint
from v4l2d.daemon.settings import virtual

ALICE, BOB = 4242, 4343
EVERYDAY = ["org.v4l2d.capture", "org.v4l2d.configure"]


@pytest.fixture
def be(polkit, system_rig):
    """Calls go out as this user, who may capture and configure."""
    polkit("SetAllowed", "as", EVERYDAY)
    return lambda uid: system_rig.tell("act_as", uid)


def feed(device):
    with connect() as connection:
        os.close(request_feed(connection, device.object_path, {})[0])
    until(lambda: not v4l2d.device(device.id).virtual.has_producer)


def test_adding_needs_configure_and_adding_for_others_an_administrator(polkit, be):
    be(ALICE)
    for options in ({"everyone": True}, {"owner": BOB}):
        with pytest.raises(v4l2d.NotAuthorized, match="administer"):
            v4l2d.add_virtual("Screen", **options)
    polkit("SetAllowed", "as", ["org.v4l2d.capture"])
    with pytest.raises(v4l2d.NotAuthorized, match="configure"):
        v4l2d.add_virtual("Screen")
    assert not v4l2d.devices()
    polkit("AllowUnknown", "b", True)
    assert v4l2d.add_virtual("Screen", everyone=True, owner=BOB).virtual.owner == BOB


def test_only_its_owner_and_root_feed_or_remove_a_virtual_camera(polkit, be):
    polkit("AllowUnknown", "b", True)  # An administrator is not its owner either.
    be(ALICE)
    first, second = (v4l2d.add_virtual(name, everyone=True) for name in ("First", "Second"))
    be(BOB)
    for attempt in (lambda: feed(first), lambda: v4l2d.remove_virtual("First")):
        with pytest.raises(v4l2d.NotAuthorized, match=f"belongs to uid {ALICE}"):
            attempt()
    for uid, device in ((ALICE, first), (0, second)):
        be(uid)
        feed(device)
        v4l2d.remove_virtual(device.id)
    assert not v4l2d.devices()


def test_only_its_owner_and_root_watch_a_private_camera(system_rig, be):
    be(ALICE)
    device = v4l2d.add_virtual("Screen", 64, 48)
    with device.capture() as running:
        be(BOB)
        for source in (device, device.capture_node):
            for attempt in (source.capture, source.open_pipe, source.snapshot):
                with pytest.raises(v4l2d.NotAuthorized, match="private"):
                    attempt()
        be(0)
        assert device.snapshot() and take(running, 2)
    assert f"uid {BOB}) is denied Screen, which is private" in system_rig.log


def test_a_waiting_stream_does_not_follow_a_camera_that_comes_back_private(be):
    be(0)
    device = v4l2d.add_virtual("Screen", 64, 48, everyone=True, owner=ALICE)
    be(BOB)
    with closing(Spy(device, reconnect=True).watch(2)) as spy:
        be(ALICE)
        with device.capture(reconnect=True) as own:
            v4l2d.remove_virtual("Screen")
            spy.wait_for("waiting")
            state_becomes(own, "waiting")
            v4l2d.add_virtual("Screen", 64, 48)
            assert spy.receive() == "denied"
            state_becomes(own, "running")


def test_another_users_camera_of_the_same_name_is_another_device(be):
    be(ALICE)
    with connect() as connection:
        path = request_virtual(connection, "Filter", {"transient": True})
        be(BOB)
        with pytest.raises(v4l2d.InvalidArgument, match="taken"):
            v4l2d.add_virtual("Filter")
    until(lambda: not v4l2d.devices())
    assert v4l2d.add_virtual("Filter").object_path != path


def test_roots_feed_does_not_move_to_a_camera_that_has_taken_its_name_during_a_restart(system_rig):
    script = (
        "import v4l2d; camera = v4l2d.VirtualCamera('Screen', 64, 48); print(flush=True); camera.wait_until_wanted()"
    )
    with running(sys.executable, "-c", script, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as producer:
        producer.stdout.readline()
        producer.send_signal(signal.SIGSTOP)
        system_rig.restart()
        v4l2d.add_virtual("Screen", owner=BOB)
        producer.send_signal(signal.SIGCONT)
        until(lambda: producer.poll() is not None or v4l2d.device("Screen").virtual.has_producer)
        assert producer.poll() and b"taken" in producer.stderr.read()


def test_a_private_cameras_file_opens_only_for_its_owner(be, sandbox):
    sandbox.start_bridge()
    path = v4l2d.add_virtual("Screen", 64, 48, owner=ALICE).shared_path

    def read_as(uid, count):
        user = ("setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups")
        return run(*sandbox.enter, *user, "dd", f"if={path}", "bs=9", f"count={count}", text=False, check=False)

    assert len(read_as(ALICE, 1).stdout) == 9
    assert b"failed to open" in read_as(BOB, 0).stderr  # So a browser does not list it.


def test_a_private_camera_gets_no_loopback_device(rig):
    device = v4l2d.add_virtual("Screen")
    with pytest.raises(v4l2d.NotSupported, match="cannot tell who reads"):
        device.set_loopback(True)
    with pytest.raises(v4l2d.InvalidArgument, match="cannot tell who reads"):
        v4l2d.import_settings(json.dumps({"devices": {device.id: {"loopback": True}}}))


def test_a_user_gets_no_pipewire_node_for_anothers_private_camera(rig, monkeypatch):
    offered = []
    monkeypatch.setattr(service, "CameraThread", lambda shared: offered.append(shared.device.name))
    monkeypatch.setattr(os, "geteuid", lambda: BOB)
    for name, options in (("Alice's", {"owner": ALICE}), ("Bob's", {"owner": BOB}), ("Open", {"everyone": True})):
        v4l2d.add_virtual(name, **options)
    service.PipeWireBridge()._scan()
    assert offered == ["Bob's", "Open"]


def test_it_is_the_default_only_by_choice_or_with_no_real_camera_and_never_for_strangers(system_rig, be):
    be(ALICE)
    v4l2d.add_virtual("A screen")
    assert v4l2d.device().name == "A screen"
    be(BOB)
    with pytest.raises(v4l2d.NotFound, match="no default camera"):
        v4l2d.device()
    be(ALICE)
    system_rig.plug(DEMO)
    assert v4l2d.device().name == "Demo Camera"
    v4l2d.set_default("A screen")
    assert v4l2d.device().name == "A screen"
    be(BOB)
    assert v4l2d.device().name == "Demo Camera"
    assert "virtual" not in v4l2d.export_settings("default")
    v4l2d.set_default("default")
    system_rig.unplug()
    be(ALICE)
    with pytest.raises(v4l2d.NotFound, match="no default camera"):
        v4l2d.device()


DISGUISES = ("hd webcam", "HD  Webcam.", "HD We\u200bbcam", "НD Wеbсаm", "ＨＤ Webcarn", "HD Wébcam", "DESK", "Al")  # noqa: RUF001


def test_it_takes_no_name_of_a_real_camera_present_or_not(rig):
    real = rig.plug(webcam())
    real.set_alias("desk")
    other = v4l2d.add_virtual("Other")

    def refuses(*words):
        for word in words:
            entry = json.dumps({"devices": {other.id: {"alias": word}}})
            for attempt, argument in (
                (v4l2d.add_virtual, word),
                (other.set_alias, word),
                (v4l2d.import_settings, entry),
            ):
                with pytest.raises(v4l2d.InvalidArgument, match=f"{real.id}|form of a device's id"):
                    attempt(argument)

    refuses(*DISGUISES, real.id, real.bus_info)
    rig.restart()
    refuses("HD Webcam", "dеsk", real.id)  # noqa: RUF001
    with pytest.raises(v4l2d.InvalidArgument, match="cannot take the place"):
        v4l2d.move_settings("desk", "Other")
    rig.plug(webcam(2, "B2", "Never set up"))
    rig.unplug()
    with pytest.raises(v4l2d.InvalidArgument, match="taken"):
        v4l2d.add_virtual("Never set up")


def test_a_real_camera_that_comes_later_gets_its_name_serial_and_all(rig):
    squatter, by_serial = v4l2d.add_virtual("HD Webcam"), v4l2d.add_virtual("A1")
    v4l2d.add_virtual("Other").set_alias("Second Cam")
    real, second = rig.plug(webcam()), rig.plug(webcam(2, "B2", "Second Cam"), place="b")
    assert (real.name, v4l2d.device(squatter.id).name) == ("HD Webcam", "HD Webcam (virtual)")
    assert [v4l2d.device(word).id for word in ("HD Webcam", "A1", "Second Cam")] == [real.id, real.id, second.id]
    assert list(json.loads(v4l2d.export_settings("Second Cam"))["devices"]) == [second.id]
    rig.unplug("a")
    rig.unplug("b")
    for word in ("HD Webcam", "Second Cam"):
        with pytest.raises(v4l2d.NotFound):
            v4l2d.device(word)
    assert [v4l2d.virtual_device(name).id for name in ("HD Webcam", "A1")] == [squatter.id, by_serial.id]


def test_it_gives_its_name_up_to_an_imported_camera_until_that_is_forgotten(rig):
    first, second = (v4l2d.add_virtual(name) for name in ("Door", "Door (virtual)"))
    v4l2d.import_settings(json.dumps({"devices": {"usb_046d_0825_A1": {"name": "Door", "alias": "front"}}}))
    assert [v4l2d.device(each.id).name for each in (first, second)] == ["Door (virtual) (virtual)", "Door (virtual)"]
    v4l2d.forget("front")
    assert v4l2d.device("Door").id == first.id


def test_virtual_cameras_count_against_their_owners_limits(system_rig, be):
    real = system_rig.plug(webcam())
    huge = {"format": "rgb24", "width": 8192, "height": 4096, "exact": True, "queue": 2}
    be(ALICE)
    for name, height in (("Huge", 8192), ("Large", 7000)):
        v4l2d.add_virtual(name, 8192, height)
    with pytest.raises(v4l2d.LimitExceeded, match="needs 256 MiB"):
        v4l2d.add_virtual("Third", 4096, 4096)
    with pytest.raises(v4l2d.LimitExceeded, match="remove a virtual camera"):
        real.capture(**huge)
    for number in range(MOST_VIRTUAL_CAMERAS - 2):
        v4l2d.add_virtual(f"Small {number}", 64, 48)
    with pytest.raises(v4l2d.LimitExceeded, match="8 virtual cameras"):
        v4l2d.add_virtual("One more", 64, 48)
    v4l2d.remove_virtual("Huge")
    real.capture(**huge).close()
    be(BOB)
    assert v4l2d.add_virtual("One more", 8192, 8192)


def test_the_settings_that_transient_cameras_leave_behind_are_bounded(be):
    be(ALICE)
    left = {f"virtual_{ALICE}_cam{number}": {"alias": f"old {number}"} for number in range(64)}
    v4l2d.import_settings(json.dumps({"devices": left}))
    with pytest.raises(v4l2d.LimitExceeded, match="v4l2dctl forget"):
        v4l2d.add_virtual("New")
    assert v4l2d.add_virtual("Cam7").alias == "old 7"
    be(BOB)
    assert v4l2d.add_virtual("New")


def test_transient_cameras_of_many_names_stay_after_a_real_cameras_file(rig):
    rig.plug(webcam()).set_sharing("exclusive")
    with connect() as connection:
        for name in "abcde":
            request_virtual(connection, name, {"transient": True})
            assert v4l2d.device(name).shared_path > v4l2d.device().shared_path == "/dev/video60"
            v4l2d.remove_virtual(name)


def test_virtual_cameras_leave_camera_files_for_real_ones(rig):
    for number in range(25):
        last = v4l2d.add_virtual(f"Camera {number}", 64, 48, owner=5000 + number)
    v4l2d.set_default_sharing("on")
    assert last.shared_path == "" and rig.plug(webcam()).shared_path == "/dev/video39"


@given(st.text(max_size=70), st.sampled_from([0, 1000, (1 << 32) - 2]))
def test_any_name_is_refused_or_gives_a_safe_id_and_is_stored_whole(name, owner):
    try:
        spec = virtual.VirtualSpec(virtual.check_name(name), owner)
    except v4l2d.InvalidArgument:
        return
    device_id = virtual_fingerprint(spec).plain_id
    assert is_virtual_id(device_id) and len(device_id) < 80
    assert virtual.decode(virtual.encode({device_id: spec})) == {device_id: spec}


@given(
    st.text(st.characters(max_codepoint=0x7F)), st.text("\u200b\u200d\ufe0f\u3164\u2800\u00ad\u0301 -"), st.integers(0)
)
def test_nothing_invisible_makes_a_name_another(name, padding, at):
    assert skeleton(name[:at] + padding + name[at:].upper()) == skeleton(name)
