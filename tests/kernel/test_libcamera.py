"""libcamera under the installed units. Its uvcvideo pipeline on the USB webcam stands in for a sensor's."""

import asyncio
import os
import pwd
import re
import signal
import subprocess
from pathlib import Path

import pytest

import v4l2d
from tests.rig.hardware import profile_file
from tests.support.bus import running
from tests.support.commands import ctl, ctl_json, run
from tests.support.frames import is_rising, number_of, state_becomes, take_numbers
from tests.support.process import open_files, status
from tests.support.waiting import until
from v4l2d.daemon.sources.libcamera.helper import HelperSettings, list_cameras
from v4l2d.kernel.capabilities import query_media
from v4l2d.kernel.handle import Handle, KernelFile
from v4l2d.kernel.locks import lock_holder

from .machine import daemon_pid, service, v4l2_ctl
from .test_access import as_user

pytestmark = pytest.mark.timeout(400)
CONTROLLER, WITH_FIRMWARE = Path("/sys/devices/platform/vhci_hcd.0"), Path("/run/vhci-with-firmware")
UNITS = Path("/run/systemd/system")
DROP_INS = {
    UNITS / "v4l2d.service.d/libcamera.conf": "Environment=V4L2D_LIBCAMERA_PIPELINES=uvcvideo",
    UNITS / "v4l2d-libcamera@.service.d/firmware.conf": f"BindReadOnlyPaths={WITH_FIRMWARE}:{CONTROLLER}",
}
CAM = ("unshare", "--mount", "sh", "-c", f'mount --rbind {WITH_FIRMWARE} {CONTROLLER} && exec cam "$@"', "cam")
CONTROLS = {
    "brightness": {"min": -64, "max": 64, "default": 0},
    "auto_exposure": {"step": 9, "default": 8},
    "exposure_time_absolute": {"min": 3, "max": 2047, "default": 250},
}
FORMATS = [{"fourcc": "YUYV", "sizes": {"160x120": [15], "320x240": [15]}}]
WEBCAM = {"functions": [{"formats": FORMATS, "controls": CONTROLS}]}


def restart():
    run("systemctl", "daemon-reload")
    run("systemctl", "restart", "v4l2d")


@pytest.fixture(scope="module")
def webcams_through_libcamera():
    """libcamera names a webcam after its controller's node in the firmware, so it is shown one that has that."""
    for name in ("firmware_node", "usb1"):
        (WITH_FIRMWARE / name).mkdir(parents=True, exist_ok=True)
    (WITH_FIRMWARE / "firmware_node/path").write_text("VHCI\n")
    run("mount", "--bind", CONTROLLER / "usb1", WITH_FIRMWARE / "usb1")
    for path, setting in DROP_INS.items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"[Service]\n{setting}\n")
    restart()
    yield
    for path in DROP_INS:
        path.unlink()
    run("umount", WITH_FIRMWARE / "usb1")
    restart()


@pytest.fixture
def camera(webcams_through_libcamera, hardware, tmp_path):
    try:
        hardware.attach(0, "--serial", "L1", "--profile", profile_file(WEBCAM, tmp_path))
        [device] = until(v4l2d.devices, timeout=90)
        assert device.kind == "libcamera"
        yield device
    finally:
        ctl("unshare", "--all")
        log = run("journalctl", "--output", "short-precise", "--unit", "v4l2d-libcamera@*", "--lines", 60).stdout
        print(log)
    assert "Traceback" not in log
    assert "libcamera" not in run("systemctl", "--failed").stdout


def node_of(device, kind):
    return next(node for node in device.nodes if node.kind == kind and node.path)


def helper_units():
    listed = run("systemctl", "list-units", "--plain", "--no-legend", "v4l2d-libcamera@*").stdout
    return [line.split()[0] for line in listed.splitlines()]


def has_sensor(device):
    with Handle(KernelFile(node_of(device, "media").path), device.name) as handle:
        return query_media(handle).has_sensor


def test_a_webcam_and_a_capture_card_stay_with_v4l2_and_start_no_helper(hardware, vivid):
    accepted = service("NAccepted", "v4l2d-libcamera.socket")
    webcam = hardware.plug()
    assert (webcam.kind, vivid.kind) == ("v4l2", "v4l2") and has_sensor(webcam) and not has_sensor(vivid)
    assert service("ActiveState", "v4l2d-libcamera.socket") == "active"
    assert service("NAccepted", "v4l2d-libcamera.socket") == accepted
    assert Path("/run/v4l2d-libcamera.socket").stat().st_mode & 0o077 == 0


def test_the_helper_can_open_the_heaps_from_its_sandbox():
    listing = asyncio.run(list_cameras(HelperSettings(is_child=False)))
    print(listing)
    assert listing.heaps["/dev/dma_heap/system"] and all(listing.heaps.values())


def test_the_confined_helper_gives_whole_frames_from_dma_bufs_and_sets_controls(camera):
    assert (camera.id, camera.driver) == ("usb_1209_0001_L1", "uvcvideo")
    assert sorted(node.kind for node in camera.nodes) == ["capture", "capture", "media", "metadata"]
    assert [(size["width"], size["height"]) for size in camera.formats()[0]["sizes"]] == [(160, 120), (320, 240)]
    raw, media = node_of(camera, "capture"), node_of(camera, "media")
    assert camera.crop.bounds == (0, 0, 320, 240) and raw.crop.available and not raw.can_capture

    camera.set_controls(brightness=50)
    with camera.capture(width=320, height=240) as stream:
        assert is_rising(take_numbers(stream, 10)) and not stream.format.converted
        helper, [unit] = lock_holder(media.path), helper_units()
        assert str(helper) == service("MainPID", unit)
        facts = Path(f"/proc/{helper}/status").read_text()
        assert "CapBnd:\t0000000000000000" in facts and "Seccomp:\t2" in facts
        assert status(helper, "Uid") == pwd.getpwnam("v4l2d-libcamera").pw_uid
        assert Path(f"/proc/{helper}/ns/net").readlink() != Path("/proc/self/ns/net").readlink()
        rating = re.search(r"exposure level for .*: ([\d.]+)", run("systemd-analyze", "security", unit).stdout)
        print(rating[0])
        assert float(rating[1]) <= 2.0
        assert sum("dmabuf" in name for name in open_files(daemon_pid())) >= 4
        assert "libcamera.so" not in Path(f"/proc/{daemon_pid()}/maps").read_text()

        until(lambda: v4l2_ctl(raw, "--get-ctrl", "brightness").split()[1] == "32")
        camera.set_controls(auto_exposure="Manual Mode", exposure_time_absolute=100)
        until(lambda: v4l2_ctl(raw, "--get-ctrl", "exposure_time_absolute").split()[1] == "100")
        assert number_of(stream.read(30, latest=True).data) and lock_holder(media.path) == helper
    until(lambda: not helper_units())
    assert not any("dmabuf" in name for name in open_files(daemon_pid()))

    camera.set_sharing("exclusive")
    ffmpeg = f"ffmpeg -v error -f v4l2 -input_format yuyv422 -s 320x240 -i {v4l2d.device().shared_path} -frames 1"
    frame = run(*as_user("member"), *ffmpeg.split(), "-c", "copy", "-f", "rawvideo", "-", text=False, input=b"").stdout
    assert len(frame) == 320 * 240 * 2
    assert run(*as_user("member"), "test", "-r", media.path, check=False).returncode == 1
    with camera.capture(width=320, height=240) as stream:
        assert is_rising(take_numbers(stream, 3))


def test_the_lock_is_shared_with_libcameras_own_programs_and_a_failed_helper_is_replaced(camera, hardware, tmp_path):
    media = node_of(camera, "media").path
    cam = (*CAM, "--camera", camera.libcamera_id, "--stream", "width=160,height=120")
    with running(*cam, "--capture", stdout=subprocess.DEVNULL) as other:
        until(lambda: lock_holder(media) == other.pid, timeout=60)
        with pytest.raises(v4l2d.Busy, match=rf"cam \(pid {other.pid}\)"):
            camera.capture()
        assert [each["process"] for each in ctl_json("who")] == ["cam"]

    with camera.capture(width=160, height=120, reconnect=True) as stream:
        take_numbers(stream, 3)
        refused = run(*cam, "--capture=2", check=False)
        assert refused.returncode and "acquire" in refused.stdout + refused.stderr
        v4l2d.set_blocked(True)
        assert lock_holder(media) is None
        assert run(*cam, "--capture=2").stdout.count("seq:") == 2
        v4l2d.set_blocked(False)
        for fault in (signal.SIGKILL, signal.SIGSTOP):
            state_becomes(stream, "running")
            failing = until(lambda: lock_holder(media), timeout=60)
            os.kill(failing, fault)
            until(lambda: lock_holder(media) not in (None, failing), timeout=90)  # noqa: B023
            assert not Path(f"/proc/{failing}").exists()
            stream.poll(latest=True)
            assert is_rising(take_numbers(stream, 6))

        hardware.unplug()
        until(lambda: not helper_units())
        hardware.attach(0, "--serial", "L1", "--profile", profile_file(WEBCAM, tmp_path))
        until(v4l2d.devices, timeout=90)
        stream.poll(latest=True)
        assert is_rising(take_numbers(stream, 3))
