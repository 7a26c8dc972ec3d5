import errno
import itertools
import re
from dataclasses import replace

import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import COLOUR, MEDIA, METADATA, board, plain, webcam
from tests.support.waiting import until
from v4l2d.simulator.spec import NodeSpec


def ids_by_port():
    return {device.bus_info.rpartition("-")[2]: device.id for device in v4l2d.devices()}


def test_ids_are_spelled_as_released(rig):
    specs = (webcam(1), webcam(2, serial=""), webcam(3, serial="SN 7/b"), webcam(4), plain())
    assert [rig.plug(spec, place=str(number)).id for number, spec in enumerate(specs)] == [
        "usb_046d_0825_A1",
        "usb_046d_0825_at_0000_00_14_0_2",
        "usb_046d_0825_SN_7_b_ecad59e0",
        "usb_046d_0825_A1_at_0000_00_14_0_4",
        "board_at_platform_board",
    ]


def test_twins_keep_their_ids_in_any_order_alone_and_after_a_restart(rig):
    first, second = webcam(1, "200901010001"), webcam(2, "200901010001")
    rig.plug(first, place="a")
    rig.plug(second, place="b")
    ids = ids_by_port()
    assert len(set(ids.values())) == len({device.name for device in v4l2d.devices()}) == 2
    until((rig.directory / "state/state.json").exists)
    rig.restart(b=second)
    assert ids_by_port() == {"2": ids["2"]}
    rig.plug(first, place="a")
    assert ids_by_port() == ids


def test_equal_cameras_without_a_serial_go_by_port(rig):
    rig.plug(webcam(1, ""), place="a")
    rig.plug(webcam(2, ""), place="b")
    found = [(device.key_source, device.name) for device in v4l2d.devices()]
    assert found == [("bus_info", "HD Webcam (port 1)"), ("bus_info", "HD Webcam (port 2)")]
    with pytest.raises(v4l2d.Ambiguous, match=r"port 1.*port 2"):
        v4l2d.device("hd webcam")


def test_a_camera_returns_with_the_same_objects_on_another_port_and_number(rig):
    name = "The Rather Long Name Of Webcam№ 5"
    before = rig.plug(webcam(1, name=name))
    rig.unplug()
    after = rig.plug(webcam(5, name=name))
    assert after.capture_node.path != before.capture_node.path
    assert [node.object_path for node in after.nodes] == [node.object_path for node in before.nodes]
    assert (after.key_source, after.name, after.capture_node.card) == ("serial", name, "The Rather Long Name Of Webcam")


def test_a_name_keeps_its_symbols_and_loses_stray_bytes_and_controls(rig):
    spec = replace(plain(), card="Cam® ".encode() + b"\xf0 \x1b[2J")
    assert rig.plug(spec).name == "Cam® \ufffd \ufffd[2J"


@pytest.mark.parametrize("media_bus_info", ["platform:tegra-camrtc-ca", "platform: rkisp"])
def test_the_topology_joins_nodes_that_disagree(rig, media_bus_info):
    spec = board(replace(COLOUR, bus_info="platform:tegra-capture-vi:0"), replace(MEDIA, bus_info=media_bus_info))
    device = rig.plug(spec, own_parents=True)
    assert len(v4l2d.devices()) == 1 and [node.kind for node in device.nodes] == ["capture", "media"]
    assert re.fullmatch(r"\w+", device.id, re.ASCII)


@pytest.mark.parametrize(
    ("infrared", "marked_by_udev"),
    [(NodeSpec(formats=("GREY",)), None), (NodeSpec(), 0), (NodeSpec(card=b"IR Camera"), None)],
    ids=["grey", "marked by udev", "named so"],
)
def test_the_capture_node_is_the_colour_one_even_if_infrared_comes_first(rig, infrared, marked_by_udev):
    nodes = (infrared, METADATA, MEDIA, *(replace(node, interface=2) for node in (COLOUR, METADATA, MEDIA)))
    device = rig.plug(webcam(nodes=nodes), infrared=marked_by_udev)
    assert len(v4l2d.devices()) == 1 and len(device.nodes) == 6
    assert device.capture_node.name == "capture1"
    assert [node.name for node in device.nodes if node.infrared] == ["capture0"]


def test_nodes_get_the_same_objects_in_whatever_order_they_arrive(rig):
    kinds = itertools.product(range(3), (COLOUR, METADATA))
    spec = webcam(nodes=tuple(replace(node, interface=n, card=b"part %d" % n) for n, node in kinds))
    seen = set()
    for order in ([0, 1, 2, 3, 4, 5], [5, 4, 3, 2, 1, 0], [3, 0, 5, 2, 4, 1]):
        seen.add(tuple((node.name, node.card) for node in rig.plug(spec, order=order).nodes))
        rig.unplug()
    assert len(seen) == 1


def test_a_late_node_joins_its_device(rig):
    device = rig.plug(webcam(), order=[0])
    rig.tell("announce", "a", [2, 1])
    until(lambda: len(v4l2d.device(device.id).nodes) == 3)
    assert len(v4l2d.devices()) == 1


def test_a_metadata_node_is_never_captured_from(rig):
    device = rig.plug(webcam())
    metadata = next(node for node in device.nodes if node.kind == "metadata")
    assert "video-capture" in device.capabilities and "video-capture" not in metadata.capabilities
    with pytest.raises(v4l2d.NotSupported):
        metadata.capture()


def test_a_raspberry_pi_lists_everything_and_has_no_default(rig):
    isp = board(
        *[NodeSpec(flags=0x04200001, inputs=())] * 4, MEDIA, bus_info="platform:bcm2835-isp", driver="bcm2835-isp"
    )
    codec = board(*[NodeSpec(flags=0x04204000)] * 5, MEDIA, driver="bcm2835-codec", serial="0000")
    receiver = board(*[NodeSpec(flags=0x25200001)] * 2, MEDIA, bus_info="platform:fe801000.csi", driver="unicam")
    rig.restart(a=isp, b=isp, c=codec, d=receiver)
    devices = v4l2d.devices()
    assert len({device.id for device in devices}) == 4 and sum(len(device.nodes) for device in devices) == 19
    assert not any(device.is_default for device in devices)
    assert rig.plug(webcam(), place="e").is_default


def test_a_pipeline_that_needs_libcamera_is_one_device_and_says_so(rig):
    spec = board(*[NodeSpec(flags=0x24200001)] * 32, MEDIA, bus_info="PCI:0000:00:05.0", driver="isys")
    device = rig.plug(spec, (actions.fail, "streamon", errno.EPIPE))
    assert len(device.nodes) == 33 and not device.is_default
    with pytest.raises(v4l2d.NotSupported, match="libcamera"):
        device.capture()


def test_selectors(rig, tmp_path):
    device = rig.plug(webcam())
    with pytest.raises(v4l2d.NotFound):
        v4l2d.device(" ")
    device.set_alias("Стол")
    (tmp_path / "link").symlink_to(device.nodes[-1].path)
    for selector in (device.id, "сТОЛ", "hd WEBCAM", "A1", device.bus_info, tmp_path / "link", "default"):
        assert v4l2d.device(selector).id == device.id
    with pytest.raises(v4l2d.NotFound, match=f"nope.*{device.id}"):
        v4l2d.device("nope")


def test_the_daemon_waits_for_more_nodes_unless_it_has_the_last(rig):
    rig.tell("set_constants", _QUIET_AFTER_ARRIVAL=600)
    rig.tell("plug", "a", webcam(1, "A"), order=[0])
    whole = rig.plug(webcam(2, "B"), place="b")
    assert [each.id for each in v4l2d.devices()] == [whole.id] and len(whole.nodes) == 3
