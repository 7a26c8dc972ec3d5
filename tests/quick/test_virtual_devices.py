"""Adding and removing virtual cameras, and that each is a device like any other."""

import asyncio
import json
import subprocess
import sys
from pathlib import Path

import av
import numpy
import pytest

import v4l2d
from tests.rig.hardware import webcam
from tests.support.bus import running
from tests.support.commands import BIN, ctl, ctl_json, run
from tests.support.frames import assert_bars, decode, state_becomes, take
from tests.support.pipewire import consuming, private_pipewire, running_bridge
from tests.support.producer import SIZE, lit_picture, showing_bars
from tests.support.v4l2_program import Program
from tests.support.viewer import app as app
from tests.support.waiting import until
from v4l2d.cli.completion import complete
from v4l2d.client.connection import connect
from v4l2d.client.virtual import request_virtual


def names():
    return [device.name for device in v4l2d.devices()]


def test_it_is_remembered_with_its_settings_until_it_is_removed(rig):
    added = ctl_json("virtual", "add", "My Screen", "-s", "640x360", "--fps", "30000/1001")
    device = v4l2d.device("my screen")
    assert (added["id"], added["kind"], added["output_path"]) == (device.id, "virtual", "")
    assert device.id.startswith(f"virtual_{device.virtual.owner}_my_screen_")
    device.set_alias("screen")
    device.set_controls(horizontal_flip=True)
    v4l2d.set_default("screen")
    rig.restart(a=webcam())
    again = v4l2d.device()
    assert (again.id, again.alias, again.virtual) == (device.id, "screen", device.virtual)
    assert again.get_controls("horizontal_flip") == {"horizontal_flip": True}
    with again.capture() as stream:
        assert (stream.format.width, stream.format.height, round(stream.format.fps, 2)) == (640, 360, 29.97)
        assert ctl("virtual", "remove", "screen").stdout == "My Screen is removed.\n"
        with pytest.raises(v4l2d.Disconnected):
            list(stream)
    rig.restart(a=webcam())
    assert [each.name for each in v4l2d.known_devices()] == ["HD Webcam"]
    assert v4l2d.add_virtual("My Screen").alias == "" and v4l2d.device().name == "HD Webcam"


def test_a_transient_camera_goes_with_its_caller_and_finds_its_settings_again(rig):
    script = "import v4l2d; camera = v4l2d.VirtualCamera('Filter', 64, 48); print(flush=True); input()"
    with running(sys.executable, "-c", script, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as program:
        program.stdout.readline()
        first = v4l2d.device("Filter")
        first.set_alias("blur")
        assert first.virtual.transient and first.virtual.has_producer
    until(lambda: not names())
    with connect() as connection:
        request_virtual(connection, "filter", {"transient": True})
        assert (v4l2d.device("blur").id, v4l2d.device("blur").shared_path) == (first.id, first.shared_path)
        rig.restart()
        assert not names()


def test_two_transient_cameras_of_one_caller_both_go(rig):
    with connect() as connection:
        for name in ("a", "b", "c"):
            request_virtual(connection, name, {"transient": True})
        v4l2d.remove_virtual("a")
    until(lambda: not names())


def test_the_asyncio_client_adds_and_removes(rig):
    async def story():
        device = await v4l2d.aio.add_virtual("Async", 64, 48, 10)
        assert device.virtual == v4l2d.VirtualInfo(device.virtual.owner, False, False, 64, 48, 10, False)
        await v4l2d.aio.remove_virtual("async")

    asyncio.run(story())
    assert not names()


def test_bad_input_gets_a_clear_error_and_changes_nothing(rig):
    real = rig.plug(webcam())
    v4l2d.add_virtual("OBS")
    for words, cause in (
        (("add", "obs"), "already"),
        (("add", "a\x1b[2Jb"), "control character"),
        (("add", "../x"), "slash"),
        (("add", " \u200b "), "no letter"),
        (("add", "Default"), "reserved"),
        (("add", "x" * 65), "65 characters"),
        (("add", "x", "-s", "0x0"), "from 2 to 8192"),
        (("add", "x", "--fps", "1000"), "from 1 to 240"),
        (("add", "x", "--owner", "no such one"), "no user"),
        (("add",), "virtual add NAME"),
        (("ad", "x"), 'Did you mean "add"'),
        (("remove", "OBS", "--everyone"), "Only `v4l2dctl virtual add`"),
        (("remove", "HD Webcam"), "real camera"),
        (("remove", "OBX"), 'Did you mean "OBS"'),
    ):
        result = ctl("virtual", *words, check=False)
        assert result.returncode and cause in result.stderr and "\x1b" not in result.stderr, words
    with connect() as connection:
        for options, cause in (({"widht": 2}, '"width"'), ({"width": 64}, "both"), ({"everyone": 1}, "true or false")):
            with pytest.raises(v4l2d.InvalidArgument, match=cause):
                request_virtual(connection, "x", options)
        with pytest.raises(v4l2d.InvalidArgument, match="no virtual camera"):
            connection.call("/org/v4l2d", "org.v4l2d.Manager1", "RemoveVirtual", "o", real.object_path)
    assert names() == ["HD Webcam", "OBS"]


@pytest.mark.parametrize("damage", [('"width": 1280', '"width": 0'), ('"OBS"', '"\\u001b"'), ("virtual_", "usb_")])
def test_a_damaged_file_is_set_aside_and_costs_no_other_setting(rig, damage):
    rig.plug(webcam()).set_alias("desk")
    v4l2d.add_virtual("OBS")
    path = rig.directory / "state/virtual.json"
    path.write_text(path.read_text().replace(*damage))
    rig.restart(a=webcam())
    assert [each.alias for each in v4l2d.devices()] == ["desk"] and path.with_suffix(".json.damaged-1").exists()


def test_each_client_gets_its_own_format_with_the_controls_presets_snapshots_and_recordings(rig):
    with showing_bars("Bars") as device, device.capture(format="MJPG", width=256, height=192, exact=True) as small:
        assert_bars(lit_picture(device, width=640, height=480, exact=True))
        assert_bars(decode(bytes(small.read(30, latest=True).data)))
        device.set_controls(horizontal_flip=True)
        device.save_preset("mirror")
        assert_bars(lit_picture(device)[:, ::-1])
        device.reset_controls()
        assert_bars(decode(device.snapshot("png")))
        ctl("preset", "Bars", "apply", "mirror")
        ctl("capture", "Bars", "--frames", 5, "-o", "bars.mkv")
    with av.open("bars.mkv") as recording:
        assert_bars([*recording.decode()][-1].to_ndarray(format="rgb24")[:, ::-1])


def test_a_snapshot_of_an_unwatched_camera_waits_for_the_producers_picture(rig):
    with showing_bars("Bars") as device:
        assert_bars(decode(device.snapshot()))


def test_rules_and_kill_switches_hold_and_outlast_a_removal(rig):
    device = v4l2d.add_virtual("OBS", 64, 48)
    with device.capture() as stream:
        device.set_blocked(True)
        state_becomes(stream, "blocked")
    ctl("deny", "v4l2dctl", "OBS")
    v4l2d.remove_virtual("OBS")
    device = v4l2d.add_virtual("OBS", 64, 48)
    with pytest.raises(v4l2d.Blocked):
        device.capture()
    device.set_blocked(False)
    assert "rule denies" in ctl("snapshot", "OBS", "-o", "x.jpg", check=False).stderr
    with device.capture() as stream:
        assert take(stream, 2)


def test_its_settings_are_exported_and_wait_for_it_after_an_import(rig):
    device = v4l2d.add_virtual("OBS")
    device.set_alias("studio")
    device.set_controls(horizontal_flip=True)
    device.set_sharing("off")
    exported = v4l2d.export_settings()
    v4l2d.remove_virtual("OBS")
    assert json.loads(v4l2d.export_settings())["devices"] == {}
    v4l2d.import_settings(exported)
    device = v4l2d.add_virtual("OBS")
    assert (device.alias, device.sharing, v4l2d.export_settings()) == ("studio", "off", exported)
    assert device.get_controls("horizontal_flip") == {"horizontal_flip": True}


def test_the_commands_say_what_it_is(rig):
    assert "no virtual camera" in ctl("virtual").stdout
    with v4l2d.monitor() as monitor:
        ctl("virtual", "add", "<b>OBS", "-s", "320x240")
        assert next(event for event in monitor if event.kind == "added").values["Kind"] == "virtual"
        assert "Nothing feeds <b>OBS" in ctl("doctor").stdout and "virtual" in ctl("list").stdout.split()
        with showing_bars("<b>OBS"):
            assert next(event for event in monitor if "HasProducer" in event.values).name == "<b>OBS"
            assert ctl_json("info")["virtual"]["has_producer"] and "Nothing feeds" not in ctl("doctor").stdout
            assert "320x240 at 30 fps, until it is removed" in ctl("info").stdout
            assert ctl("virtual").stdout.split()[-1] == "yes"
    assert complete("v4l2dctl virtual r") == ["remove"] and complete("v4l2dctl virtual remove <") == ["<b>OBS"]


def test_it_has_a_camera_file_with_no_further_step_whatever_is_shared(rig, sandbox):
    real = sandbox.plug(rig, webcam())
    sandbox.start_bridge()
    v4l2d.add_virtual("Bars", *SIZE)
    with showing_bars("Bars") as device, Program(sandbox.file(device), "MJPG") as program:
        assert (device.shared_path, device.shared_name) == ("/dev/video63", "Bars (virtual)")
        assert v4l2d.device("/dev/video63").id == device.id
        assert (rig.directory / f"run/by-id/{device.id}").readlink() == Path("/dev/video63")
        program.start()
        assert_bars(until(lambda: (picture := decode(program.frame())).max() > 100 and [picture])[0])
        assert "is shared as /dev/video63" in run(*sandbox.enter, BIN / "v4l2dctl", "doctor", "Bars").stdout
        assert ctl("share", "--all", "--in-place").stdout == f"{real.capture_node.path}\n"
        assert "no real node" in ctl("share", "Bars", "--in-place").stderr
        assert "Bars is virtual, and stays shared" in ctl("unshare", "--all").stderr
        assert [each.sharing for each in v4l2d.devices()] == ["on", "off"]
        program.drain()
        assert_bars(decode(program.frame()))
    ctl("unshare", "Bars")
    v4l2d.add_virtual("Other")
    rig.restart()
    assert [each.shared_path for each in v4l2d.devices()] == ["", "/dev/video62"]
    for name in names():
        v4l2d.remove_virtual(name)
    assert sandbox.entries() == ["video0", "video1"]


def test_it_has_a_pipewire_node_that_is_not_the_default(rig, monkeypatch):
    rig.plug(webcam()).set_sharing("on")
    with private_pipewire() as pipewire, showing_bars("Bars") as device:
        for name, value in pipewire.environment.items():
            monkeypatch.setenv(name, value)
        pipewire.start()
        with running_bridge():
            nodes = until(lambda: len(found := pipewire.cameras()) == 2 and found)
            assert nodes[f"v4l2d.{device.id}"]["props"]["node.description"] == "Bars (virtual)"
            with consuming(None):
                assert until(v4l2d.active_streams)[0].device_id == v4l2d.device("HD Webcam").id
            with consuming(f"v4l2d.{device.id}") as consumer:
                assert_bars(consumer.sees(lambda picture: numpy.max(picture) > 100))


def test_the_viewer_shows_it(rig, app):
    v4l2d.add_virtual("Bars", *SIZE)
    app.until(lambda: "Nothing feeds" in app["sharing-status"].text())
    assert app["sharing"].count() == 2 and not app["loopback"].isEnabled()
    with showing_bars("Bars"):
        app.shows(*SIZE)
        app.until(
            lambda: app.window.picture.image.pixelColor(220, 120).getRgb()[:3] == pytest.approx((191, 0, 0), abs=4)
        )
        app.until(lambda: "A program feeds" in app["sharing-status"].text())
