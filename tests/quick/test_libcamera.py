"""Real libcamera's virtual pipeline, in a cached Debian root, from the helper to the clients."""

import json
import os
import signal
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy
import pytest

import v4l2d
from tests.libcamera.installation import SMALL, assert_moving_bars, helpers, root
from tests.rig import hardware
from tests.support.commands import ctl, run
from tests.support.frames import decode, is_rising, state_becomes, take
from tests.support.pipewire import consuming
from tests.support.waiting import until

from .test_browsers import report, see_new_pictures, start_calls
from .test_camera_file import ffmpeg_picture
from .test_pipewire import bridging, stopped_pipewire  # noqa: F401

pytestmark = pytest.mark.timeout(1000)  # The first test may have to build the root.
BOTH = pytest.mark.parametrize("suite", ["trixie-backports", "trixie"])
CAMERA = {"Virtual0": ("Example Sensor", (*SMALL, (1280, 720)))}
# From another PID namespace, PipeWire would take every client for a sandboxed one.
OPEN_ACCESS = """
context.properties = { module.access = false }
context.modules = [{
    name = libpipewire-module-access
    args = { access.socket = { pipewire-0 = unrestricted, pipewire-0-manager = unrestricted } }
}]
"""
OPENCV = "import cv2; cv2.imwrite('opencv.png', cv2.VideoCapture(60).read()[1])"


@pytest.fixture
def start(rig, libcamera, monkeypatch):
    def start(cameras=CAMERA, suite="trixie-backports", **options):
        libcamera.suite = suite
        libcamera.offer(cameras, **options)
        monkeypatch.setenv("V4L2D_LIBCAMERA_PIPELINES", "virtual")
        rig.restart()
        return until(v4l2d.devices)[0]

    return start


def middle_row(frame):
    image = numpy.array(frame)
    return image[len(image) // 2]


@BOTH
def test_two_clients_at_two_sizes_and_ffmpeg_on_the_camera_file_get_the_right_colours(start, sandbox, suite):
    camera = start(suite=suite)
    assert (camera.id, camera.name, camera.kind) == ("libcamera_at_Virtual0", "Example Sensor", "libcamera")
    assert (camera.libcamera_id, camera.serial, camera.bus_info, camera.driver) == ("Virtual0", "", "", "")
    assert camera.is_default and not camera.crop.settable and camera.crop.bounds == (0, 0, 1280, 720)
    # libcamera also lists 800x600 and more, which its `validate` then changes.
    sizes = next(entry["sizes"] for entry in camera.formats() if entry["format"] == "NV12")
    assert [(each["width"], each["height"], each["rates"]) for each in sizes] == [
        (*size, [30.0]) for size in CAMERA["Virtual0"][1]
    ]

    sandbox.share(camera)
    with camera.capture(format="rgb24", width=320, height=240) as small:
        assert_moving_bars(middle_row(small.read(30)))
        assert v4l2d.device(camera.id).mode["width"] == 320
        with camera.capture(format="rgb24", width=640, height=480) as large:
            assert_moving_bars(middle_row(large.read(30)))
            assert v4l2d.device(camera.id).mode["width"] == 640
            assert_moving_bars(ffmpeg_picture(sandbox, "-video_size", "640x480")[240])
            row = middle_row(small.read(30, latest=True))
            assert len(row) == 320
            assert_moving_bars(row)
            times = take(large, 10, lambda frame: frame.timestamp_ns)
    # Debian 13's pipeline has no clock. Unpaced, it would make hundreds of frames a second.
    assert is_rising(times) and times[-1] - times[0] > 6 * 33e6


def test_every_listed_format_shows_the_picture_in_libcameras_own_frames(start):
    camera = start({"Virtual0": ("Example Sensor", SMALL[:1])}, rates=(15, 60))
    listed = camera.formats()
    assert {entry["format"] for entry in listed} >= {"NV12", "YU12"}
    assert listed[0]["sizes"][0]["rates"] == [60, 50, 30, 25, 24, 20, 15]
    for entry in listed:
        with camera.capture(format=entry["format"], native=True, fps=20) as own, camera.capture(format="rgb24") as rgb:
            assert not own.format.converted and own.format.fps == 20
            assert_moving_bars(middle_row(rgb.read(30)))
            first, second = take(own, 2, lambda frame: (frame.sequence, frame.timestamp_ns))
            assert second[1] - first[1] >= 49e6


def test_chromium_and_opencv_take_it_for_an_ordinary_camera(start, sandbox):
    sandbox.share(start({"Virtual0": ("Example Sensor", SMALL)}))
    run(*sandbox.enter, sys.executable, "-c", OPENCV)
    assert_moving_bars(middle_row(decode(Path("opencv.png").read_bytes())))
    with ExitStack() as stack:
        start_calls(sandbox, stack, {"chromium": [640, 480]})
        see_new_pictures(["chromium"])
        facts = report("chromium")
    assert (facts["cameras"], facts["size"]) == (["Example Sensor (shared)"], [640, 480])
    assert_moving_bars(numpy.array(facts["row"]).reshape(-1, 4)[:, :3])


def test_pipewire_lists_it_once_whether_it_is_shared_or_not(start, libcamera, stopped_pipewire):  # noqa: F811
    """Debian 13's PipeWire and WirePlumber, with their own libcamera plugin."""
    camera, pipewire = start({"/base/i2c@1/imx708@1a": ("imx708", SMALL)}, suite="trixie"), stopped_pipewire
    settings = pipewire.directory / "config/wireplumber/wireplumber.conf.d/no-hardware.conf"
    settings.write_text(settings.read_text().replace("hardware.video-capture", "monitor.v4l2"))
    (access := pipewire.directory / "config/pipewire/pipewire.conf.d/access.conf").parent.mkdir(parents=True)
    access.write_text(OPEN_ACCESS)
    # WirePlumber 0.5.8 fails on a camera with no device numbers, which only a virtual one is.
    script, mended = Path("usr/share/wireplumber/scripts/lib/monitor-utils.lua"), pipewire.directory / "mended.lua"
    mended.write_text((root("trixie") / script).read_text().replace('["device.devids"]', '["device.devids"] or "1"'))
    mounts = ("--bind", pipewire.directory, pipewire.directory, "--ro-bind", mended, "/" / script)
    pipewire.prefix = (*libcamera.enter(*mounts), "--die-with-parent")
    pipewire.start()
    [own] = until(pipewire.cameras).values()
    theirs, ours = "libcamera_input._base_i2c_1_imx708_1a", f"v4l2d.{camera.id}"
    assert own["props"]["node.name"] == theirs
    with bridging():
        for _ in range(2):
            camera.set_sharing("on")
            until(lambda: list(pipewire.cameras()) == [ours])
            camera.set_sharing("off")
            until(lambda: list(pipewire.cameras()) == [theirs])
        restored = pipewire.cameras()[theirs]
        assert restored["params"]["EnumFormat"] == own["params"]["EnumFormat"]
        assert restored["props"]["node.description"] == own["props"]["node.description"]

        camera.set_sharing("on")
        with consuming(until(lambda: ours in pipewire.cameras() and ours)) as consumer:
            assert_moving_bars(middle_row(consumer.sees(numpy.any)), pure=0.4)
        assert list(pipewire.cameras()) == [ours]


def test_the_helper_runs_only_for_a_capture_and_the_daemon_never_loads_libcamera(start, rig):
    camera = start()
    rig.tell("set_constants", _HELPER_LINGERS=0.1)
    assert not helpers(rig.process.pid)
    camera.set_controls(horizontal_flip=True)
    assert not helpers(rig.process.pid)
    with camera.capture(format="rgb24", width=320) as stream:
        assert_moving_bars(middle_row(stream.read(30))[::-1])
        [helper] = helpers(rig.process.pid)
        assert "libcamera.so" in Path(f"/proc/{helper}/maps").read_text()
        assert "libcamera.so" not in Path(f"/proc/{rig.process.pid}/maps").read_text()
        assert [each["process"] for each in json.loads(ctl("who", "--json").stdout)] != ["v4l2d-libcamera"]
    until(lambda: not helpers(rig.process.pid))
    assert "gives NV12" in ctl("doctor").stdout


@pytest.mark.parametrize("fault", [signal.SIGSEGV, signal.SIGSTOP], ids=["crash", "hang"])
def test_a_failed_helper_is_replaced_and_the_other_camera_never_notices(start, rig, fault):
    start({"A": ("First Sensor", SMALL[:1]), "B": ("Second Sensor", SMALL[:1])})
    with v4l2d.capture("First Sensor", format="rgb24", reconnect=True) as stream:
        stream.read(30)
        [failing] = helpers(rig.process.pid)
        with v4l2d.capture("Second Sensor") as other:
            other.read(30)
            [healthy] = set(helpers(rig.process.pid)) - {failing}
            os.kill(failing, fault)
            until(lambda: not Path(f"/proc/{failing}").exists())
            until(lambda: stream.poll(latest=True) is None)
            state_becomes(stream, "running")
            assert_moving_bars(middle_row(stream.read(30)))
            assert healthy in helpers(rig.process.pid) and other.read(30, latest=True)


def test_a_hung_helper_does_not_outlive_the_daemon(start, rig):
    with start().capture(width=320) as stream:
        stream.read(30)
        [helper] = helpers(rig.process.pid)
        pinned = os.pidfd_open(helper)
        try:
            os.kill(helper, signal.SIGSTOP)
            rig.process.kill()
            until(lambda: not Path(f"/proc/{helper}").exists())
        finally:
            with suppress(ProcessLookupError):  # A failure must not leave it behind.
                signal.pidfd_send_signal(pinned, signal.SIGKILL)
            os.close(pinned)


def test_its_profile_gives_a_simulated_camera_with_its_sizes_and_frames(rig, start):
    def sizes(device):
        return [(mode.width, mode.height, mode.rates) for mode in device.offered_modes()]

    camera = start()
    ctl("profile", "-o", "camera.json", "--frames", 1)
    copy = rig.plug(hardware.profile("camera.json"))
    with copy.capture(native=True) as stream:
        assert bytes(stream.read(30).data) == Path("camera-frames/0001.raw").read_bytes()
    assert "The driver was libcamera." in Path("camera.json").read_text()
    assert copy.name.startswith("Example Sensor") and sizes(copy) == sizes(camera)
