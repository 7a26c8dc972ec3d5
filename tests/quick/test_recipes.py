"""docs/recipes.md. The timer needs systemd, so the kernel tier runs that one."""

import os
import signal
import subprocess
from pathlib import Path

import pytest

import v4l2d
from tests.rig.hardware import DEMO, webcam
from tests.support.commands import run
from tests.support.frames import assert_bars, decode
from tests.support.manual import recipes
from tests.support.waiting import until


def command(title):
    """`sudo` would drop the address of the private bus."""
    return "bash", "-eo", "pipefail", "-c", f'sudo() {{ "$@"; }}\n{recipes()[title]}'


@pytest.fixture
def camera(system_rig):
    system_rig.tell("act_as", 0)
    return system_rig.plug(DEMO)


@pytest.fixture
def start(sandbox):
    """Runs a recipe until the test ends."""
    started = []

    def start(title):
        sandbox.start_bridge()
        started.append(sandbox.start(*command(title), start_new_session=True, stderr=subprocess.DEVNULL))
        return started[0]

    yield start
    if started[0].poll() is None:
        os.killpg(started[0].pid, signal.SIGKILL)


def test_no_recipe_lacks_a_test():
    tests = "".join(path.read_text() for path in Path(__file__).parents[1].glob("*/test_[rm]*.py"))
    assert len(recipes()) == 6 and [title for title in recipes() if f'"{title}"' not in tests] == []


def test_a_call_beside_a_recorder(camera, sandbox, start):
    recorder = start("A video call beside a recorder")
    until(lambda: any(stream.frames > 5 for stream in v4l2d.active_streams()))
    run(*sandbox.enter, "ffmpeg", "-f", "v4l2", "-s", "640x480", "-i", "/dev/video60", "-frames", 1, "call.png")
    os.killpg(recorder.pid, signal.SIGINT)
    recorder.wait()
    [clip] = Path().glob("call-20*.mkv")
    assert [decode(path.read_bytes()).shape for path in (clip, Path("call.png"))] == [(720, 1280, 3), (480, 640, 3)]


def test_equal_cameras(system_rig):
    system_rig.tell("act_as", 0)
    for port in (1, 2):
        system_rig.plug(webcam(port, "same"), place=str(port))
    run(*command("Several equal cameras"))
    assert sorted(device.alias for device in v4l2d.devices()) == ["camera1", "camera2"]
    assert_bars(decode(Path("camera2.jpg").read_bytes()))


def test_a_container(camera):
    socket = os.environ.pop("DBUS_SYSTEM_BUS_ADDRESS").partition("path=")[2].partition(",")[0]
    as_system_bus = f"""mount -t tmpfs none /run; mkdir /run/dbus; touch /run/dbus/system_bus_socket
        mount --bind {socket} /run/dbus/system_bus_socket; exec "$@" """
    run("unshare", "--map-root-user", "--mount", "sh", "-ec", as_system_bus, "sh", *command("A container"))
    assert_bars(decode(Path("clip.mkv").read_bytes()))


def test_a_web_stream(camera, sandbox, start):
    start("An MJPEG stream for the web")
    until(lambda: any(stream.frames > 5 for stream in v4l2d.active_streams()))
    with camera.capture() as other:
        run(
            *sandbox.enter,
            "env",
            "-i",
            "/usr/bin/ffmpeg",
            "-i",
            "http://localhost:8080/stream",
            "-frames",
            1,
            "web.png",
        )
        assert other.read(30)
    assert_bars(decode(Path("web.png").read_bytes()))


def test_busctl_alone(camera):
    run(*command("A picture from `busctl` alone"))
    picture = Path("picture.jpg").read_bytes()
    assert picture.endswith(b"\xff\xd9") and decode(picture).shape[1] == 640
    assert_bars(decode(picture))
