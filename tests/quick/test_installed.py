"""The wheel, installed outside the checkout as a new user has it: no extras, no NumPy and no Qt."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import DEMO, TV_CARD, profile
from tests.rig.outages import stop
from tests.support.bus import has_owner, running
from tests.support.commands import CHECKOUT, install_in_new_environment, run
from tests.support.frames import assert_bars, decode, is_rising
from tests.support.manual import blocks
from tests.support.viewer import viewer
from tests.support.waiting import until

pytestmark = pytest.mark.xdist_group("installed")


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    directory = tmp_path_factory.mktemp("installed")
    run(sys.executable, "-m", "build", "--outdir", directory, CHECKOUT)
    install_in_new_environment(directory / "venv", "--only-binary", ":all:", *directory.glob("*.whl"), "pytest")
    return directory / "venv/bin"


@pytest.fixture
def launch(installed, monkeypatch, tmp_path_factory):
    monkeypatch.setenv("GST_PLUGIN_PATH", run(installed / "v4l2dctl", "gstreamer-path").stdout.strip())
    monkeypatch.setenv("GST_REGISTRY", str(tmp_path_factory.getbasetemp() / "registry.bin"))
    monkeypatch.setenv("GST_PLUGIN_FEATURE_RANK", "dfbvideosink:0")  # From plugins-bad. It crashes autovideosink.
    # GStreamer's Python takes its library from the first python3 on the path.
    return lambda pipeline: ("env", "PATH=/usr/bin:/bin", "gst-launch-1.0", "-v", *pipeline.split())


def timestamps(output):
    return [float(seconds) for seconds in re.findall(r"pts: 0:00:([\d.]+)", output)]


def test_the_demo_daemon_serves_a_capture(installed, bus):
    with running(installed / "v4l2d", "--session", "--demo", "--state-dir", "state", "--runtime-dir", "run"):
        until(lambda: has_owner("org.v4l2d"))
        run(installed / "v4l2dctl", "capture", "Demo Camera", "-n", 3, "-o", "clip.mkv")
        assert_bars(decode(Path("clip.mkv").read_bytes()))
        missing_extra = run(installed / "v4l2dctl", "view", check=False).stderr
    assert missing_extra.count("\n") == 1 and "pip install PySide6" in missing_extra


def test_the_fixture_serves_a_user_with_no_privilege_and_loads_only_when_it_is_used(installed, tmp_path):
    (tmp_path / "test_mine.py").write_text("""if True:
        import subprocess, sys

        def test_without_it():
            loaded = {name for name in sys.modules if name.startswith("v4l2d")}
            assert loaded == {"v4l2d", "v4l2d.testing", "v4l2d.testing.plugin"}

        def test_with_it(cameras):
            assert cameras.plug("hdmi-stick").snapshot()
            assert b"USB Video" in subprocess.check_output(["v4l2dctl", "list"])
    """)
    command = ("unshare", "--map-user=nobody", "pytest", "-W", "error", "--basetemp", tmp_path / "base")
    assert " 2 passed in " in run(*command, cwd=tmp_path, env={"PATH": f"{installed}:/usr/bin:/bin"}).stdout
    lacking = run(installed / "pytest", "-q", cwd=tmp_path, env={"PATH": str(installed)}, check=False).stdout
    assert "\nSimulated cameras need the program dbus-daemon" in lacking and "1 passed, 1 error" in lacking


def test_install_into_a_destdir_is_safe_to_repeat_and_to_undo(installed, tmp_path):
    def v4l2d_command(*words):
        return {line.split()[0] for line in run(installed / "v4l2d", *words, "--destdir", tmp_path).stdout.splitlines()}

    settings = tmp_path / "var/lib/v4l2d/state.json"
    settings.parent.mkdir(parents=True)
    settings.touch()
    assert [v4l2d_command("install", "--python", "/opt/my 100%/python") for _ in range(2)] == [
        {"Wrote", "Linked"},
        {"Unchanged"},
    ]
    written = {path.name for path in tmp_path.rglob("*") if path.is_file()}
    assert {"org.v4l2d.conf", "org.v4l2d.policy", "90-v4l2d.rules", "v4l2dctl.1", "_v4l2dctl", "v4l2d.cil"} < written
    assert (
        'ExecStart="/opt/my 100%%/python" -I -m v4l2d'
        in (tmp_path / "usr/lib/systemd/system/v4l2d.service").read_text()
    )
    assert [v4l2d_command("uninstall") for _ in range(2)] == [{"Removed", "The"}, {"Nothing"}]
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [settings]


@pytest.mark.parametrize(
    ("caps", "native", "size"),
    [
        ("video/x-raw", "YUYV 1280x720", (720, 1280)),
        ("video/x-raw,format=NV12,width=640,height=480", "NV12 640x480", (480, 640)),
        ("video/x-raw,format=BGR,width=321,height=101", "BGR3 321x101", (101, 321)),
        ("image/jpeg,width=320 ! jpegdec", "MJPG 320x240", (240, 320)),
    ],
)
def test_gstreamer_negotiates_caps(rig, demo, launch, caps, native, size):
    run(
        *launch(
            f"v4l2dsrc device={demo.id} num-buffers=2 ! {caps} ! videoconvert ! pngenc ! multifilesink location=a.png"
        )
    )
    image = decode(Path("a.png").read_bytes())
    assert native in rig.log and image.shape[:2] == size
    assert_bars(image)


def test_gstreamer_takes_the_best_mode_of_a_camera_whose_raw_one_is_slow(rig, launch):
    rig.plug(profile("hdmi-stick"))
    output = run(*launch("v4l2dsrc num-buffers=1 ! videoconvert ! fakesink")).stdout
    assert re.search(r"video/x-raw.*width=\(int\)1920.*framerate=\(fraction\)30/1", output)
    assert [line.split()[1] for line in rig.apply(actions.camera_log) if line.startswith("start")] == ["MJPG"]


def test_gstreamer_caps_carry_the_pixel_aspect_and_the_field_order(rig, launch):
    rig.plug(TV_CARD)
    output = run(*launch("v4l2dsrc num-buffers=1 ! fakesink")).stdout
    assert "pixel-aspect-ratio=(fraction)59/54" in output and "field-order=(string)top-field-first" in output
    run(*launch("v4l2dsrc num-buffers=1 ! video/x-raw,pixel-aspect-ratio=1/1,interlace-mode=progressive ! fakesink"))


def test_gstreamer_keeps_the_promised_rate_and_reports_its_latency(demo, launch):
    with demo.capture(width=320):
        pipeline = launch("v4l2dsrc num-buffers=11 ! video/x-raw,framerate=10/1 ! fakesink silent=false sync=true")
        result = run(*pipeline, env=os.environ | {"GST_DEBUG": "bin:5"})
    stamps = timestamps(result.stdout)
    assert len(stamps) == 11 and is_rising(stamps) and stamps[-1] - stamps[0] > 0.9
    assert re.search(r"configured latency of 0:00:00\.1", result.stderr)


def test_gstreamer_outlives_a_replug_and_names_a_wrong_device(rig, demo, launch):
    assert demo.id in run(*launch("v4l2dsrc device=nope ! fakesink"), check=False).stderr
    with running(*launch("v4l2dsrc num-buffers=90 ! fakesink silent=false"), stdout=subprocess.PIPE, text=True) as gst:
        until(lambda: any(stream.frames > 3 for stream in v4l2d.active_streams()))
        rig.unplug()
        rig.plug(DEMO)
        stamps = timestamps(gst.communicate()[0])
    assert gst.returncode == 0 and len(stamps) == 90 and is_rising(stamps) and "is waiting" in rig.log


def test_gstreamer_outlives_the_daemon(rig, demo, launch):
    pipeline = launch("v4l2dsrc num-buffers=90 ! video/x-raw,width=320 ! fakesink silent=false")
    with running(*pipeline, stdout=subprocess.PIPE, text=True) as gst:
        for how in ("terminate", "kill"):
            until(lambda: any(stream.frames > 3 for stream in v4l2d.active_streams()))
            stop(rig, how)
            rig.start(a=DEMO)
        stamps = timestamps(gst.communicate()[0])
    assert gst.returncode == 0 and len(stamps) == 90 and is_rising(stamps) and rig.log.count("began to capture") == 3


def test_gstreamer_opencv_and_the_viewer_share_one_camera(demo, launch):
    opencv = (sys.executable, CHECKOUT / "examples/opencv_motion.py")
    with running(*launch("v4l2dsrc ! fakesink")), running(*opencv, stdout=subprocess.DEVNULL), viewer() as app:
        app.shows(1280, 720)
        app.until(lambda: [stream.frames > 20 for stream in v4l2d.active_streams()] == [True] * 3)
        assert {stream.format.format for stream in v4l2d.active_streams()} == {"YUYV", "BGR3", "XR24"}


def test_the_gstreamer_page_works_as_typed(installed, demo, launch):
    [(_, text)] = blocks(CHECKOUT / "docs/gstreamer.md")
    run("bash", "-e", "-c", text, env=os.environ | {"PATH": f"/usr/bin:/bin:{installed}", "GST_PLUGIN_PATH": ""})
    assert_bars(decode(Path("clip.mkv").read_bytes()))
