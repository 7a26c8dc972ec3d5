import re
import subprocess
from collections import Counter
from pathlib import Path

import pytest

import v4l2d
from tests.support.bus import running
from tests.support.commands import BIN, run
from tests.support.process import holdings, open_files, status, wake_ups
from tests.support.waiting import until
from v4l2d.common import names

from .machine import HDMI, TV, daemon_pid, service, v4l2_ctl


def printed(output, label):
    return re.search(rf"^\s*{label}[ \t:]*(.*)$", output, re.MULTILINE)[1].strip()


def assert_as_the_tools_print(device):
    for node in device.nodes:
        if node.kind == "media":
            output = run("media-ctl", "--device", node.path, "--print-topology").stdout
            labels = ("driver", "serial", "bus info", "hw revision", "driver version", "Media controller API version")
            facts = (device.driver, device.serial, device.bus_info, hex(device.hardware_revision))
            assert [printed(output, label) for label in labels] == [*facts, device.driver_version, device.media_version]
            assert printed(output, "model") == node.card
            continue
        output = v4l2_ctl(node, "--info")
        labels = ("Driver name", "Card type", "Bus info", "Driver version", "Capabilities", "Device Caps")
        flags = (f"{device.capability_flags:#010x}", f"{node.capability_flags:#010x}")
        assert [printed(output, label) for label in labels] == [
            node.driver,
            node.card,
            node.bus_info,
            node.version,
            *flags,
        ]
        assert len(node.capabilities) == node.capability_flags.bit_count() and "0x" not in str(node.capabilities)
        for kind, flag in (("capture", ""), ("output", "-output"), ("overlay", "-overlay")):
            if names.CROP in node.interfaces:
                command = ("v4l2-ctl", "--device", node.path, f"--get-cropcap{flag}")
                numbers = [int(number) for number in re.findall(r"-?\d+", run(*command, check=False).stdout)]
                limits = node.interfaces[names.CROP]["ByType"].get(kind, {})
                assert [number for part in limits.values() for number in part] == numbers[: 10 * (len(numbers) >= 10)]


@pytest.mark.core
def test_vivid_is_one_device_and_matches_the_tools(vivid):
    assert len(v4l2d.devices()) == 1 and (vivid.key_source, vivid.id) == ("bus_info", "vivid_at_platform_vivid_000")
    kinds = {"capture": 1, "output": 1, "metadata": 2, "radio": 2, "vbi": 2, "sdr": 1, "touch": 1, "media": 1}
    assert Counter(node.kind for node in vivid.nodes) == kinds
    assert_as_the_tools_print(vivid)
    for index, bounds in ((TV, (0, 0, 720, 576)), (HDMI, (0, 0, 1280, 720))):
        vivid.set_input(index)
        assert v4l2d.device().crop.bounds == bounds
        assert_as_the_tools_print(v4l2d.device())


def test_two_vivids_of_one_parent_are_two_devices(hardware):
    assert [len(device.nodes) for device in hardware.load_vivid("multiplanar=1,2", count=2)] == [11, 11]


@pytest.mark.core
def test_a_webcam_with_infrared_is_one_device_announced_once(hardware, recorder):
    name = "A Webcam With A Name Beyond 31 Bytes®"
    device = hardware.plug(0, "--serial", "IR1", "--ir", "--name", name)
    assert (device.id, device.key_source, device.name, device.vendor_id) == (
        "usb_1209_0001_IR1",
        "serial",
        name,
        "1209",
    )
    assert [entry["format"] for entry in device.formats()] == ["YUYV", "MJPG"]
    assert [node.name for node in device.nodes if node.infrared] == ["capture1"] and len(device.nodes) == 6
    assert (device.crop.available, device.crop.settable) == (True, False)
    assert_as_the_tools_print(device)
    hardware.unplug(0)
    once_each = Counter([device.object_path, *(node.object_path for node in device.nodes)])
    for signal in ("InterfacesAdded", "InterfacesRemoved"):
        assert Counter(path for path, _ in recorder.heard(signal, names.ROOT)) == once_each


@pytest.mark.core
def test_a_camera_keeps_its_id_settings_and_links_on_another_port_and_across_a_restart(hardware):
    before = hardware.plug(0, "--serial", "M1")
    before.set_controls(brightness=-20)
    before.set_alias("desk")
    hardware.unplug(0)
    assert not Path("/run/v4l2d/by-alias/desk").is_symlink()
    hardware.plug(0, "--serial", "other")
    after = hardware.plug(1, "--serial", "M1")
    assert (after.id, after.alias) == (before.id, "desk") and after.capture_node.path != before.capture_node.path
    assert "-20" in v4l2_ctl(after, "--get-ctrl", "brightness")
    run("systemctl", "stop", "v4l2d")
    v4l2_ctl(after, "--set-ctrl", "brightness=5")
    v4l2d.set_default("desk")
    assert "-20" in v4l2_ctl(after, "--get-ctrl", "brightness")
    for link in ("/dev/video", "/run/v4l2d/by-alias/desk", f"/run/v4l2d/by-id/{after.id}"):
        assert str(Path(link).resolve()) == after.capture_node.path and v4l2d.device(link).id == after.id


def test_twins_keep_their_ids_and_settings_in_either_order_and_across_a_restart(hardware):
    twin = ("--id", "046d:0825", "--serial", "200901010001")
    ids = [hardware.plug(port, *twin).id for port in (0, 1)]
    for port in (0, 1):
        v4l2d.device(ids[port]).set_controls(brightness=10 + port)
    for port in (0, 1):
        hardware.unplug(port)
    run("systemctl", "restart", "v4l2d")
    for port in (1, 0):
        device = hardware.plug(port, *twin)
        assert device.id == ids[port] and str(10 + port) in v4l2_ctl(device, "--get-ctrl", "brightness")
    assert len(set(ids)) == len({device.name for device in v4l2d.devices()}) == 2


def test_equal_cameras_without_a_serial_go_by_bus_info(hardware):
    hardware.plug(0)
    hardware.plug(1)
    found = [(device.key_source, device.name) for device in v4l2d.devices()]
    assert found == [("bus_info", "HD Webcam (port 1)"), ("bus_info", "HD Webcam (port 2)")]


def test_a_slow_camera_delays_no_call_about_another(hardware, tmp_path):
    slow = hardware.plug(0, "--serial", "S1", "--hang-if", tmp_path / "hang")
    quick = hardware.plug(1, "--serial", "Q1")
    (tmp_path / "hang").touch()
    with running(
        BIN / "v4l2dctl", "controls", slow.id, "brightness=1", "contrast=2", "power_line_frequency=2"
    ) as stuck:
        until(lambda: slow.capture_node.path in open_files(daemon_pid()))
        assert quick.set_controls(brightness=3) == {"brightness": 3} and stuck.poll() is None
        (tmp_path / "hang").unlink()


@pytest.mark.core
def test_udev_starts_the_service_and_the_driver_may_load_after_it(hardware):
    run("systemctl", "stop", "v4l2d")
    hardware.attach(0, "--serial", "U1")
    until(lambda: service("ActiveState") == "active")
    until(v4l2d.devices)
    hardware.unplug(0)
    run("systemctl", "stop", "v4l2d")
    run("modprobe", "--remove", "--remove-holders", "videodev")
    assert "video4linux" not in Path("/proc/devices").read_text()
    assert v4l2d.devices() == []
    assert not any(node.error for node in hardware.plug(0, "--serial", "U1").nodes)


def test_in_use_shows_a_direct_capture_and_no_passing_query(vivid, recorder):
    for _ in range(3):
        v4l2_ctl(vivid, "--info")
        vivid.refresh()
    with running(
        "v4l2-ctl", "-d", vivid.capture_node.path, "-c", "hue=9", "--stream-mmap", stderr=subprocess.DEVNULL
    ) as other:
        until(lambda: v4l2d.device().in_use == "other")
        assert f"v4l2-ctl (pid {other.pid})" in run(BIN / "v4l2dctl", "doctor", check=False).stdout
        assert re.search(rf"v4l2-ctl +{other.pid} +root", run(BIN / "v4l2dctl", "who").stdout)
    until(lambda: v4l2d.device().in_use == "no")
    assert recorder.changes(vivid.object_path, "InUse") == ["other", "no"]
    assert [{"hue": 9}] in recorder.heard("ControlsChanged", vivid.object_path)


def test_idle_it_holds_no_node_and_wakes_only_for_the_watchdog(hardware, vivid):
    hardware.plug(0, "--serial", "I1")
    run("systemctl", "restart", "v4l2d")
    pid, power = daemon_pid(), Path("/sys/bus/usb/devices/1-1/power")
    (power / "autosuspend_delay_ms").write_text("500")
    (power / "control").write_text("auto")

    def sleeps():
        before = wake_ups(pid)
        run("sleep", 10)
        return wake_ups(pid) - before <= 3  # One feed of the watchdog, with its round trip on the bus.

    until(sleeps, timeout=60)
    assert v4l2d.device("I1").formats() and (power / "runtime_status").read_text() == "suspended\n"
    assert holdings(pid)[1] == 1 and not [path for path in open_files(pid) if re.match("/dev/(?!null)", path)]
    assert status(pid, "VmRSS") < 32 << 10
