"""Machines that need libcamera: simulated media graphs, and real libcamera whose cameras pass for their sensors."""

import fcntl
import json
import os
import signal
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import av
import numpy
import pytest

import v4l2d
from tests.libcamera import boards
from tests.libcamera.boards import IPU6, PI_4, PI_5, PI_CONTROLS, system_devices
from tests.libcamera.installation import Sensor, assert_moving_bars, helpers
from tests.rig.hardware import webcam
from tests.support.commands import ctl, ctl_json, run
from tests.support.frames import state_becomes
from tests.support.waiting import until
from v4l2d.kernel.locks import lock_holder

from .test_pipewire import bridge, pipewire, stopped_pipewire  # noqa: F401

pytestmark = pytest.mark.timeout(1000)  # The first test may have to build the root.
UNICAM, IPU = "unicam_at_platform_fe801000_csi", "intel_ipu6_at_PCI_0000_00_05_0"
MODULE, FRONT, BACK = "/base/soc/i2c0mux/i2c@1/imx708@1a", r"\_SB_.PC00.LNK1", r"\_SB_.PC00.LNK0"
MEDIA = "dev/media100"


def module(**changes):
    devices = system_devices(PI_4["unicam"], PI_4["isp"])
    return Sensor(**{"model": "imx708", "devices": devices, "media": str(Path(MEDIA).absolute())} | changes)


def laptop():
    shared = {"devices": system_devices(IPU6), "hides_when_busy": True}
    return {FRONT: module(model="ov2740", location=0, **shared), BACK: module(model="ov8865", location=1, **shared)}


@pytest.fixture
def boot(rig, libcamera):
    def boot(machine, sensors, *mounts, fault=""):
        """Returns the cameras."""
        libcamera.offer_sensors(sensors, *mounts, fault=fault)
        rig.restart(**machine)
        until(lambda: any(device.kind == "libcamera" or device.problem for device in v4l2d.devices()))
        return cameras()

    return boot


def cameras():
    return sorted((device for device in v4l2d.devices() if device.kind == "libcamera"), key=lambda device: device.id)


@contextmanager
def another_program():
    with Path(MEDIA).open("r+") as media:
        fcntl.lockf(media, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield


def problem_of(device_id):
    """`list` and `doctor` say it in the same one line."""
    problem = until(lambda: v4l2d.device(device_id).problem)
    assert ctl("list").stdout.splitlines().count(problem) == 1
    findings = ctl_json("doctor", device_id, check=False)
    assert [(each["check"], each["message"]) for each in findings if not each["ok"]] == [("libcamera", problem)]
    return problem


def test_a_raspberry_pi_4_has_one_camera_to_which_the_ids_and_settings_of_its_devices_lead(rig, boot, monkeypatch):
    monkeypatch.setenv("V4L2D_LIBCAMERA_PIPELINES", "")
    rig.restart(**PI_4)
    before = {device.id: device for device in v4l2d.devices()}
    assert len(before) == 4 and not any(device.problem for device in before.values())
    before[UNICAM].set_alias("garden")
    monkeypatch.delenv("V4L2D_LIBCAMERA_PIPELINES")

    [camera] = boot(PI_4, {MODULE: module()})
    [codec] = (device for device in v4l2d.devices() if device.id != UNICAM)
    assert (camera.id, camera.name, camera.alias, camera.is_default) == (UNICAM, "Camera imx708", "garden", True)
    assert (camera.libcamera_id, codec.driver) == (MODULE, "bcm2835-codec")
    for fact in ("driver", "model", "serial", "bus_info", "driver_version", "media_version", "capability_flags"):
        assert getattr(camera, fact) == getattr(before[UNICAM], fact)
    assert (camera.crop.bounds, camera.crop.pixel_aspect) == ((0, 0, 640, 480), (1, 1))
    with pytest.raises(v4l2d.NotSupported, match="digital_zoom"):
        camera.set_crop(0, 0, 320, 240)

    absorbed = [device for device in before.values() if device.id != codec.id]
    assert {node.path for node in camera.nodes} == {"", *(node.path for each in absorbed for node in each.nodes)}
    assert [node.name for node in camera.nodes if node.can_capture] == ["capture0"]
    for old in before[UNICAM].nodes:
        [new] = (node for node in camera.nodes if node.path == old.path)
        assert new.interfaces["org.v4l2d.Node1"] == old.interfaces["org.v4l2d.Node1"]
        assert new.interfaces.get("org.v4l2d.Crop1") == old.interfaces.get("org.v4l2d.Crop1")
    for old in absorbed:
        assert v4l2d.device(old.id).id == v4l2d.device(old.nodes[1].path).id == UNICAM
        with v4l2d.capture(old.id, format="rgb24", width=320) as stream:
            assert_moving_bars(numpy.array(stream.read(30))[100])

    [other] = boot(PI_4, {"/base/soc/i2c0mux/i2c@1/imx219@10": module(model="imx219")})
    assert (other.id, other.name) == (UNICAM, "Camera imx219")


def test_a_raspberry_pi_5_runs_its_two_cameras_at_once_and_a_webcam_stays_with_v4l2(boot):
    sensors = {
        f"/base/axi/pcie@120000/rp1/i2c@8{number}000/imx219@10": module(
            model="imx219",
            devices=system_devices(PI_5[f"cfe{number}"], PI_5[f"be{1 - number}"]),
            media=str(Path(f"dev/media{100 + 10 * number}").absolute()),
        )
        for number in (0, 1)
    }
    first, second = boot(PI_5 | {"usb": webcam()}, sensors)
    assert [each.name for each in (first, second)] == [f"Camera imx219 (1f001{end}.csi)" for end in (10000, 28000)]
    assert [(each.kind, each.is_default) for each in v4l2d.devices() if each.vendor_id] == [("v4l2", True)]
    assert len(v4l2d.devices()) == 3
    assert [Path(node.path).name for node in first.nodes if node.kind == "media"] == ["media100", "media130"]
    with first.capture(width=320) as one, second.capture(width=320) as two:
        assert one.read(30) and two.read(30)


def test_each_sensor_of_an_ipu_keeps_its_id_whichever_came_first(boot):
    front, back = boot({"ipu": IPU6}, laptop())
    assert [(each.id, each.name, each.is_default) for each in (front, back)] == [
        (IPU, "Front Camera ov2740", True),
        (f"{IPU}_at_SB_PC00_LNK0", "Back Camera ov8865", False),
    ]
    assert len(v4l2d.devices()) == 2 and len(front.nodes) == 11
    assert [node.card for node in back.nodes if node.path] == ["ov8865 3-0010"]
    with front.capture(width=320) as stream:
        stream.read(30)
        with pytest.raises(v4l2d.Busy, match="another camera on the same receiver"):
            back.capture()
        assert [each["id"] for each in ctl_json("who")] == [IPU]
    with back.capture(width=320) as stream:
        assert stream.read(30)
    assert [each.id for each in boot({"ipu": IPU6}, {BACK: laptop()[BACK]})] == [back.id]

    Path("state/libcamera.json").unlink()
    assert [each.id for each in boot({"ipu": IPU6}, {BACK: laptop()[BACK]})] == [IPU]
    until(Path("state/libcamera.json").exists)
    assert [each.libcamera_id for each in boot({"ipu": IPU6}, laptop())] == [BACK, FRONT]


def test_the_helper_starts_only_once_a_sensor_is_there(rig, libcamera):
    libcamera.python.write_text("#!/bin/sh\ntouch started\n")
    libcamera.python.chmod(0o755)
    rig.restart(usb=webcam(), **{place: PI_4[place] for place in ("spare", "codec")})
    unbound = replace(IPU6, nodes=(replace(IPU6.nodes[0], has_sensor=False), *IPU6.nodes[1:]))
    rig.tell("plug", "ipu", unbound, order=range(9), own_parents=True)
    device = until(lambda: [each for each in v4l2d.devices() if each.id == IPU])[0]
    device.refresh()
    assert not Path("started").exists() and not device.problem

    # The sensor's driver is loaded late. Its subdevice has another parent, and the media node gets no event.
    libcamera.offer_sensors({FRONT: laptop()[FRONT]})
    rig.apply(boards.bind_sensor, place="ipu")
    rig.tell("announce", "ipu", [9])
    [camera] = until(cameras)
    assert (camera.id, len(camera.nodes)) == (IPU, 11)

    with camera.capture(width=320, reconnect=True) as stream:
        stream.read(30)
        rig.unplug("ipu")
        until(lambda: not helpers(rig.process.pid))
        state_becomes(stream, "waiting")
        with v4l2d.monitor() as monitor:
            rig.tell("plug", "ipu", IPU6, own_parents=True)
            added = until(lambda: (event := monitor.read(30)).kind == "added" and event)
        assert (added.device, added.name) == (IPU, "Front Camera ov2740")
        state_becomes(stream, "running")


def test_rates_are_learnt_at_the_first_capture_and_remembered(boot, libcamera):
    def listed():
        return {size["width"]: size["rates"][:2] for size in cameras()[0].formats()[0]["sizes"]}

    sizes, shortest = ((320, 240), (640, 480), (2400, 1600)), {320: 8333, 640: 16666, 2400: 69669}
    sensors = {MODULE: module(sizes=sizes, shortest_frames=shortest)}
    [camera] = boot(PI_4, sensors)
    assert listed() == {320: [30, 25], 640: [30, 25]} and not libcamera.calls("acquire")
    with camera.capture(width=640, fps=60) as stream:
        assert stream.format.fps == 60 and stream.read(30)
    assert libcamera.calls("start") == [{"FrameDurationLimits": [16667, 16667]}]
    measured = {320: [120, 60], 640: [60, 50], 2400: [14.35, 10]}
    assert listed() == measured
    until(lambda: json.loads(Path("state/libcamera.json").read_text())["measured"])
    acquired = len(libcamera.calls("acquire"))
    boot(PI_4, sensors)
    assert listed() == measured and len(libcamera.calls("acquire")) == acquired

    stored = json.loads(Path("state/libcamera.json").read_text())
    stored["measured"][MODULE]["modes"][0]["width"] = "wide"
    for damaged in (json.dumps(stored), '{"order": []'):
        Path("state/libcamera.json").write_text(damaged)
        assert boot(PI_4, sensors)[0].id == UNICAM and len(listed()) == 2


def test_a_size_at_which_libcamera_aborts_costs_only_the_measuring(boot):
    fault = "Camera.configure = lambda *given: os._exit(1) if given[1].at(0).size.width > 320 else configure(*given)"
    [camera] = boot(PI_4, {MODULE: module(shortest_frames={320: 8333})}, fault=fault)
    with camera.capture(width=320) as stream:
        assert stream.read(30) and stream.format.fps == 30


def test_the_commands_treat_it_as_any_camera_although_it_tells_no_rate(rig, boot):
    [camera] = boot(PI_4, {MODULE: module(controls=PI_CONTROLS)})
    raw = camera.nodes[1]
    assert raw.kind == "capture" and ctl("controls", raw.path, "contrast=150").stdout == "contrast=150\n"
    with v4l2d.capture(raw.path, format="rgb24") as stream:
        assert_moving_bars(numpy.array(stream.read(30))[100])
    ctl("capture", "--frames", 10, "--size", "320x240", "-o", "clip.mkv")
    with av.open("clip.mkv") as clip:
        assert len(list(clip.decode())) == 10
    assert all(each["ok"] for each in ctl_json("doctor"))
    assert MODULE in ctl("info").stdout and "imx708" in ctl("profile").stdout
    ctl("export", "-o", "settings.json")
    ctl("forget", UNICAM)
    rig.restart()
    ctl("import", "settings.json")
    assert boot(PI_4, {MODULE: module(controls=PI_CONTROLS)})[0].get_controls("contrast") == {"contrast": 150}


def test_no_raw_node_gives_frames_past_the_rules_of_another_camera(boot):
    front, _ = boot({"ipu": IPU6}, laptop())
    raw = next(node for node in front.nodes if node.kind == "capture" and node.path)
    with pytest.raises(v4l2d.NotSupported):
        raw.capture()


def test_controls_have_their_usual_names_reach_libcamera_and_are_remembered(boot, libcamera):
    sensors = {MODULE: module(controls=PI_CONTROLS, shortest_frames={320: 33333})}
    [camera] = boot(PI_4, sensors)
    own = {each.name: each for each in camera.controls() if "software" not in each.flags}
    assert {name: (each.minimum, each.maximum, each.value) for name, each in own.items()} == {
        "brightness": (-100, 100, 0),
        "contrast": (0, 3200, 100),
        "saturation": (0, 3200, 100),
        "white_balance_automatic": (0, 1, True),
        "gain": (113, 1600, 113),
        "white_balance_temperature": (100, 100000, 5000),
        "sharpness": (0, 1600, 100),
        "auto_exposure": (0, 1, 0),
        "exposure_time_absolute": (1, 10000, 200),
        "focus_absolute": (0, 1500, 100),
        "focus_automatic_continuous": (0, 1, True),
    }
    with pytest.raises(v4l2d.InvalidArgument, match="inactive"):
        camera.set_controls(gain=400)
    ctl("controls", "brightness=25", "auto_exposure=Manual Mode", "exposure_time_absolute=500", "gain=400")

    [camera] = boot(PI_4, sensors)
    with camera.capture(width=320) as stream:
        stream.read(30)
        assert libcamera.calls("start") == [
            {
                **{"AeEnable": False, "ExposureTimeMode": 1, "AnalogueGainMode": 1, "AwbEnable": True, "AfMode": 2},
                **{"Brightness": 0.25, "Contrast": 1, "Saturation": 1, "Sharpness": 1},
                **{"AnalogueGain": 4, "ExposureTime": 50000, "FrameDurationLimits": [33333, 50000]},
            }
        ]
        camera.set_controls(focus_automatic_continuous=False, focus_absolute=250, auto_exposure=0)
        camera.set_controls(white_balance_automatic=False, white_balance_temperature=3200, saturation=150)
        wanted = {"AfMode": 0, "LensPosition": 2.5, "AwbEnable": False, "ColourTemperature": 3200, "Saturation": 1.5}
        wanted |= {"AeEnable": True, "ExposureTimeMode": 0, "FrameDurationLimits": [33333, 33333]}
        until(lambda: wanted.items() <= libcamera.controls().items())
        assert stream.read(30, latest=True) and len(libcamera.calls("start")) == 1


@pytest.mark.parametrize(("rotation", "quarter_turns"), [(180, 2), (90, 1)])
def test_a_turned_sensor_that_cannot_flip_comes_out_upright(boot, rotation, quarter_turns):
    """libcamera's orientation says how far the frames are turned clockwise. NumPy turns the other way."""
    [camera] = boot(PI_4, {MODULE: module(rotation=rotation, sizes=((320, 240),))})
    assert camera.get_controls("rotate") == {"rotate": 0}
    with camera.capture(format="rgb24") as stream:
        as_sensed = numpy.rot90(numpy.array(stream.read(30)), -quarter_turns)
    assert as_sensed.shape == (240, 320, 3)
    assert_moving_bars(as_sensed[100])
    camera.set_controls(rotate=rotation)
    with camera.capture(format="rgb24") as stream:
        assert_moving_bars(numpy.array(stream.read(30))[100])


def test_the_camera_is_acquired_only_while_someone_streams(logind, rig, boot):
    [camera] = boot(PI_4, {MODULE: module()})
    with another_program():
        with pytest.raises(v4l2d.Busy, match=rf"Camera imx708 is in use by .* \(pid {os.getpid()}\)"):
            camera.capture()
        assert [each["pid"] for each in ctl_json("who")] == [os.getpid()]
    with camera.capture(width=320, reconnect=True) as stream:
        stream.read(30)
        assert lock_holder(MEDIA) in helpers(rig.process.pid)
        v4l2d.set_blocked(True)
        assert lock_holder(MEDIA) is None
        with another_program():
            v4l2d.set_blocked(False)
            state_becomes(stream, "waiting")
        state_becomes(stream, "running")

        logind.announce_sleep(True)
        until(lambda: lock_holder(MEDIA) is None)
        logind.announce_sleep(False)
        helper = until(lambda: lock_holder(MEDIA))
        state_becomes(stream, "running")

        os.kill(helper, signal.SIGSTOP)
        camera.set_blocked(True)
        assert lock_holder(MEDIA) is None
        camera.set_blocked(False)
        state_becomes(stream, "running")
    until(lambda: lock_holder(MEDIA) is None)


def test_a_program_that_wins_the_race_for_the_lock_also_gives_busy(boot):
    busy = "RuntimeError('Failed to acquire camera: Device or resource busy')"
    [camera] = boot(PI_4, {MODULE: module()}, fault=f"def refuse(_): raise {busy}\nCamera.acquire = refuse")
    with pytest.raises(v4l2d.Busy, match="Another program"):
        camera.capture()


def test_an_ipu_that_is_in_use_at_the_start_is_listed_once_it_is_free(boot):
    Path(MEDIA).touch()
    with another_program():
        assert not boot({"ipu": IPU6}, laptop())
        assert f"(pid {os.getpid()})" in problem_of(IPU)
    until(lambda: len(cameras()) == 2)


def test_sharing_all_in_place_leaves_its_nodes_to_libcameras_own_programs(boot, sandbox):
    boot(PI_4, {MODULE: module()})
    sandbox.start_bridge()
    ctl("share", "--all", "--in-place")
    assert (cameras()[0].sharing, cameras()[0].shared_path) == ("on", "/dev/video60")


def test_pipewire_loses_its_nodes_for_the_raw_devices_and_no_others(boot, pipewire, bridge):  # noqa: F811
    [camera] = boot(PI_4, {MODULE: module()})
    camera.set_sharing("on")
    until(pipewire.cameras)
    for name, path in (("raw", camera.nodes[1].path), ("webcam", "/dev/video7")):
        properties = {"factory.name": "support.node.driver", "object.path": f"v4l2:{path}", "node.name": name}
        made = json.dumps(properties | {"media.role": "Camera", "object.linger": True})
        run("pw-cli", "create-node", "spa-node-factory", made, check=False)  # Its node may be gone before it looks.
    until(lambda: sorted(pipewire.cameras()) == [f"v4l2d.{UNICAM}", "webcam"])


def test_without_the_bindings_all_else_works_and_a_refresh_finds_them(rig, libcamera):
    libcamera.offer({}, "--tmpfs", "/usr/lib/python3/dist-packages")
    rig.restart(usb=webcam(), **PI_4)
    assert "Install the packages python3-libcamera and libcamera-ipa" in problem_of(UNICAM)
    assert len(v4l2d.devices()) == 5 and v4l2d.device().snapshot()
    libcamera.offer_sensors({MODULE: module()})
    ctl("refresh", UNICAM)
    [camera] = until(cameras)
    assert (camera.id, camera.problem, len(v4l2d.devices())) == (UNICAM, "", 3)


@pytest.mark.parametrize(
    ("machine", "mounts", "fault", "advice"),
    [
        (PI_4, (), "del libcamera.Orientation", "too old. Install python3-libcamera 0.2 or later"),
        ({"ipu": IPU6}, (), "libcamera.CameraManager.singleton = lambda: OLD", "Install python3-libcamera 0.3.1"),
        ({"ipu": IPU6}, (), "", "the kernel has none. Boot a kernel with CONFIG_DMABUF_HEAPS_SYSTEM"),
        ({"ipu": IPU6}, ("--dir", "/dev/udmabuf"), "", "Run `sudo setfacl -m u:$USER:rw /dev/udmabuf`"),
        (PI_4, ("--dev-bind", "/dev/null", "/dev/udmabuf"), "", "Boot a kernel with CONFIG_DMABUF_HEAPS_CMA"),
        ({"ipu": IPU6}, ("--dev-bind", "/dev/null", "/dev/udmabuf"), "", "Check that the package libcamera-ipa"),
    ],
    ids=["before 0.2", "before IPU6", "no heap", "closed heap", "no CMA heap", "no cause"],
)
def test_list_and_doctor_name_the_fix(boot, machine, mounts, fault, advice):
    old = "SimpleNamespace(version='v0.2.0', cameras=[])"
    assert not boot(machine, {}, *mounts, fault=fault.replace("OLD", old))
    assert advice in problem_of(UNICAM if machine is PI_4 else IPU)


def test_a_helper_that_dies_while_it_lists_is_started_again(boot):
    once = "if not (mark := Path(settings['log'] + '.died')).exists(): mark.touch(); os._exit(1)"
    boot(PI_4, {MODULE: module()}, fault=once)
    assert until(cameras)[0].snapshot(width=320)


def test_the_system_daemon_starts_no_child_and_names_the_socket_unit(system_rig, libcamera):
    libcamera.offer_sensors({MODULE: module()})
    system_rig.restart(constants={"HELPER_SOCKET": str(Path("absent.socket").absolute())}, **PI_4)
    assert "systemctl restart v4l2d-libcamera.socket" in until(lambda: v4l2d.device(UNICAM).problem)
