"""Flips, rotation and digital zoom, as controls of every camera that lacks its own."""

import asyncio
import json
from contextlib import ExitStack
from dataclasses import replace

import numpy
import pytest
from hypothesis import given
from hypothesis import strategies as st

import v4l2d
from tests.rig.hardware import plain, profile
from tests.support.commands import ctl
from tests.support.controls import SOFTWARE_DEFAULTS, orientation_of
from tests.support.footage import pack, to_rgb, to_ycbcr, unpack
from tests.support.frames import decode, is_rising, take
from tests.support.process import holdings
from tests.support.v4l2_program import CAPTURE, Program
from tests.support.waiting import until
from v4l2d.daemon.negotiation.demand import Demand
from v4l2d.daemon.negotiation.plan import plan
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.sources import source as sources
from v4l2d.daemon.sources.settings import ControlSettings
from v4l2d.kernel import control_ids, formats, ioctls, structs
from v4l2d.kernel.formats import FormatInfo, FrameSize, Span
from v4l2d.video import convertible
from v4l2d.video.output import Output
from v4l2d.video.view import PLAIN, Turn, View

from .test_rendering import expected, gradient, pixel_centres, source_of, stream_frame, turned
from .test_session import PaperCamera

LID = profile("upside-down")
SCENE = gradient(pixel_centres(320), pixel_centres(240))


@pytest.fixture
def camera(rig):
    still = {"fourcc": "YUYV", "sizes": {"320x240": [30]}, "frames": [pack("YUYV", to_ycbcr(SCENE))]}
    return rig.plug(profile({"functions": [{"formats": [still | {"matrix": "bt601"}]}]}))


def rgb(frame):
    shape = frame.format
    if shape.format == "MJPG":
        return decode(bytes(frame.data))
    image = unpack(shape.format, bytes(frame.data), shape.width, shape.height)
    return to_rgb(image, shape.encoding, shape.range) if shape.encoding else image


def soon(stream):
    """The picture once the frames that were already made, or being made, have passed."""
    stream.poll(latest=True)
    return [rgb(stream.read(30)) for _ in range(3)][-1]


def is_like(image, truth):
    return image.shape == truth.shape and numpy.abs(image - truth).max() <= 8


def sizes(device):
    return [(mode.width, mode.height) for mode in device.offered_modes()]


def test_one_command_turns_every_running_stream_and_snapshot_with_no_restart(rig):
    device = rig.plug(LID)
    wishes = ({}, {"format": "yuyv"}, {"format": "rgb24"}, {"format": "nv12", "width": 320, "exact": True})
    with ExitStack() as stack:
        streams = [stack.enter_context(device.capture(**each)) for each in wishes]
        assert {orientation_of(soon(each)) for each in streams} == {"upside down"}
        events = stack.enter_context(v4l2d.monitor())
        assert ctl("controls", "rotate=180").stdout == "rotate=180\n"
        assert {orientation_of(soon(each)) for each in streams} == {"upright"}
        assert orientation_of(decode(device.snapshot())) == "upright"
        device.reset_controls()
        assert {orientation_of(soon(each)) for each in streams} == {"upside down"}
        heard = list(iter(lambda: events.read(0), None))
    assert [each.values for each in heard if each.kind == "controls"] == [{"rotate": 180}, {"rotate": 0}]
    assert not any("State" in each.values for each in heard if each.kind == "changed")


def test_at_their_defaults_the_cameras_own_frames_are_passed_on_again(rig):
    device = rig.plug(LID)
    with device.capture() as stream:
        own = bytes(stream.read(30).data)
        device.set_controls(horizontal_flip=True)
        until(lambda: bytes(stream.read(30).data) != own)
        device.set_controls(vertical_flip=True, rotate=180, digital_pan=50)  # These cancel out, or do nothing.
        until(lambda: bytes(stream.read(30).data) == own)
        assert not device.try_format().converted


def test_turning_to_and_fro_keeps_frames_in_order_and_leaks_nothing(rig, camera):
    def turn_often():
        for degrees in (180, 90, 0) * 8:
            camera.set_controls(rotate=degrees, remember=False)
            numbers.extend(take(stream, 2))
            assert len(pipe.read(size)) == size
        return holdings(rig.process.pid)

    numbers, size = [], 320 * 240 * 2
    with camera.capture() as stream, camera.open_pipe()[0] as pipe:
        descriptors, threads = turn_often()
        turn_often()
        until(lambda: (now := holdings(rig.process.pid))[0] <= descriptors + 8 and now[1] <= threads)
    assert is_rising(numbers)


def test_the_turn_outlasts_a_replug_and_a_restart_and_travels_in_presets_and_exports(rig):
    device = rig.plug(LID)
    device.set_controls(horizontal_flip=True, vertical_flip=True)
    device.save_preset("upright")
    with device.capture(reconnect=True) as stream:
        rig.unplug()
        until(lambda: (stream.poll(latest=True), stream.state == "waiting")[1])
        rig.plug(LID)
        assert orientation_of(rgb(stream.read(30))) == "upright"
    rig.restart()
    device, exported = rig.plug(LID), v4l2d.export_settings()
    assert orientation_of(decode(device.snapshot())) == "upright"
    assert json.loads(exported)["devices"][device.id]["nodes"]["capture0"]["controls"]["vertical_flip"] is True
    for bring_back in (lambda: device.apply_preset("upright"), lambda: v4l2d.import_settings(exported)):
        device.reset_controls()
        assert device.get_controls() == SOFTWARE_DEFAULTS
        bring_back()
        assert orientation_of(decode(device.snapshot())) == "upright"


def test_after_a_quarter_turn_a_running_stream_keeps_its_size_and_new_ones_are_upright(camera):
    with camera.capture() as running, v4l2d.monitor() as events:
        camera.set_controls(rotate=90)
        middle = gradient(0.5 + (pixel_centres(240) - 0.5) * 180 / 320, pixel_centres(320))
        assert is_like(soon(running), turned(middle, "", 90))
        assert sizes(camera) == [(240, 320)] and "formats" in {each.kind for each in iter(lambda: events.read(0), None)}
        for options in ({}, {"width": 240, "height": 320}, {"width": 320, "height": 240}, {"format": "mjpeg"}):
            with camera.capture(**options) as stream:
                assert stream.format.converted and is_like(soon(stream), turned(SCENE, "", 90)), options
        assert is_like(decode(camera.snapshot("png")), turned(SCENE, "", 90))


def test_a_streams_own_flip_and_rotation_come_after_the_controls(camera):
    camera.set_controls(vertical_flip=True, rotate=270)
    truth = turned(turned(SCENE, "vertical", 270), "horizontal", 90)
    with camera.capture(format="rgb24", flip="horizontal", rotate=90) as stream:
        assert is_like(soon(stream), truth)
    assert is_like(decode(camera.snapshot("png", flip="horizontal", rotate=90)), truth)


def test_native_dmabuf_and_h264_streams_are_untouched_and_told_so(rig, camera):
    camera.set_controls(rotate=90, digital_zoom=200)
    for options in ({"native": True}, {"transport": "dmabuf"}):
        with camera.capture(**options) as stream:
            assert stream.format.untouched and not stream.format.converted and is_like(soon(stream), SCENE)
    assert not camera.try_format().untouched
    warning = ctl("capture", camera.id, "--native", "--frames", "1", "-o", "own.raw").stderr
    assert "rotate, digital_zoom" in warning and "do not apply" in warning

    coded = rig.plug(profile("h264-only", port=2), place="b")
    coded.set_controls(rotate=90)
    with coded.capture(width=640, height=480) as any_format, coded.capture(format="h264", width=640) as own:
        assert (any_format.format.untouched, rgb(any_format.read(30)).shape) == (False, (640, 480, 3))
        assert (own.format.width, own.format.untouched, own.read(30) is not None) == (640, True, True)


def test_move_zooms_and_pans_a_camera_with_no_motor(camera):
    assert {way for each in camera.controls() for way in each.moves} == {"left", "right", "up", "down", "in", "out"}
    ctl("move", "in", "right", "up")
    moved = {"digital_zoom": 130, "digital_pan": 20, "digital_tilt": 20}
    assert {each.name: each.remembered for each in camera.controls() if each.remembered} == moved
    camera.set_controls(digital_zoom=200)
    camera.move("left", "up", speed=1)
    assert is_like(decode(camera.snapshot("png")), gradient(pixel_centres(320) / 2, pixel_centres(240) / 2))


def test_a_cameras_own_controls_and_motors_come_first(rig, demo):
    software = [each.name for each in demo.controls() if "software" in each.flags]
    assert software == [name for name in SOFTWARE_DEFAULTS if name != "horizontal_flip"]
    demo.set_controls(horizontal_flip=True)
    assert not demo.try_format().converted
    gimbal = rig.plug(profile("moving-defaults"), place="b")
    gimbal.move("right", seconds=0.01)
    assert gimbal.get_controls(*SOFTWARE_DEFAULTS) == SOFTWARE_DEFAULTS


def test_a_zoom_takes_a_larger_mode_while_the_stream_keeps_its_size(rig):
    device = rig.plug(plain())
    with device.capture(format="yuyv", width=320, height=240) as stream:
        device.set_controls(digital_zoom=200, remember=False)
        until(lambda: stream.read(30) and v4l2d.device().mode.get("width") == 640)
        assert soon(stream).shape == (240, 320, 3) and device.get_controls("digital_zoom") == {"digital_zoom": 200}
        device.reset_controls()
        until(lambda: stream.read(30) and v4l2d.device().mode.get("width") == 320)


def test_a_zoom_costs_no_stream_its_rate():
    listed = {(640, 480): 30, (640, 960): 30, (1280, 720): 30, (1920, 1080): 30, (3840, 2160): 5}
    entry = FormatInfo(
        "YUYV", "", False, tuple(FrameSize(Span(w, w), Span(h, h), (r,)) for (w, h), r in listed.items())
    )
    modes, demand = sources.ModeList((entry,)), Demand("YUYV", 640, 480, 30)
    assert [plan(modes, [demand], zoom=zoom).mode.height for zoom in (1, 1.5, 2, 4)] == [480, 720, 1080, 1080]
    assert plan(modes, [replace(demand, is_pinned=True)], zoom=2).mode.height == 480


def test_a_wrong_value_is_refused_with_the_valid_ones_and_changes_nothing(camera):
    for word, valid in (
        ("rotate=45", "one of 0, 90, 180, 270"),
        ("rotate=360", "one of 0, 90, 180, 270"),
        ("digital_zoom=99", "from 100 to 400"),
        ("digital_tilt=-101", "from -100 to 100"),
        ("vertical_flip=2", "on or off"),
    ):
        result = ctl("controls", "horizontal_flip=on", word, check=False)
        assert result.returncode and valid in result.stderr
    assert camera.get_controls() == SOFTWARE_DEFAULTS


def test_the_camera_file_has_the_controls_and_offers_upright_sizes(camera, sandbox):
    path = sandbox.share(camera)
    with Program(path) as program:
        program.start().frame()
        program.call(ioctls.VIDIOC_S_CTRL, structs.v4l2_control(control_ids.HFLIP, 1))
        until(lambda: is_like(to_rgb(unpack("YUYV", program.frame(), 320, 240)), SCENE[:, ::-1]))
        camera.set_controls(rotate=90)
        until(lambda: formats.list_formats(program.handle, CAPTURE)[0].sizes[0].width.low == 240)
        assert len(program.frame()) == 320 * 240 * 2
    with Program(path) as program:
        assert is_like(to_rgb(unpack("YUYV", program.start().frame(), 240, 320)), turned(SCENE, "horizontal", 90))


def test_a_source_with_no_controls_of_its_own_has_them_and_remembers_them(tmp_path):
    class Remembering(PaperCamera):
        def __init__(self, store):
            super().__init__()
            self._store = store

    async def story():
        store = Store(tmp_path)
        first, second = Remembering(store), Remembering(store)
        await ControlSettings(first, store).set_controls({"rotate": 90}, {}, remembers=True)
        await second.restore()
        return first.view, second.view

    assert asyncio.run(story()) == (View(Turn(is_sideways=True)),) * 2


FLIPS, TURNS = st.sampled_from(["", "horizontal", "vertical", "both"]), st.sampled_from([0, 90, 180, 270])
PLACES = st.sampled_from([-1, -0.3, 0, 1])


@given(
    st.sampled_from(["YUYV", "UYVY", "NV12", "422P", "BGR3", "MJPG"]),
    st.sampled_from(convertible.OUTPUTS),
    st.tuples(FLIPS, TURNS, FLIPS, TURNS),
    st.tuples(st.sampled_from([1, 1, 1.5, 4]), PLACES, PLACES),
)
def test_every_view_shows_its_part_of_the_upright_picture(fourcc, name, turns, window):
    (flip, rotate, *own), (zoom, pan, tilt) = turns, window
    view = View.of(Turn.of(flip in ("horizontal", "both"), flip in ("vertical", "both"), rotate), *window)
    upright = turned(gradient(pixel_centres(1280), pixel_centres(960)), flip, rotate)
    picked = (
        (((1 - 1 / zoom) * (place + 1) / 2 + pixel_centres(side // 4) / zoom) * side).astype(int)
        for side, place in zip(upright.shape, (-tilt, pan), strict=False)
    )
    truth = turned(upright[numpy.ix_(*picked)], *own)
    output = replace(Output.converted(name, *truth.shape[1::-1], *own), view=view)
    image = stream_frame(*source_of(fourcc, SCENE)[:2], output)
    assert numpy.abs(image - expected(truth, output)).max() / (257 if name == "Y16" else 1) <= 8
    assert (view == PLAIN) == (zoom == 1 and numpy.array_equal(turned(SCENE, flip, rotate), SCENE))
