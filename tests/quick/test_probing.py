import errno
from concurrent.futures import ThreadPoolExecutor

import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import MULTI_PLANAR, TV_CARD, board, plain, webcam
from tests.support.frames import take
from tests.support.waiting import until
from v4l2d.simulator.spec import TV, NodeSpec


def test_an_old_driver_has_no_device_caps_and_no_bus_info(rig):
    device = rig.plug(plain(), (actions.omit_device_caps,))
    expected = ["video-capture", "ext-pix-format", "readwrite", "streaming", "0x40000000"]
    assert (device.capture_node.capabilities, device.bus_info, device.id) == (expected, "", "board_at_a")


def test_an_old_driver_takes_one_spelling_of_the_crop_type(rig):
    spec = board(NodeSpec(flags=MULTI_PLANAR, inputs=(TV,)))
    crop = rig.plug(spec, (actions.take_only_multi_planar_crop_type,)).crop
    assert (crop.bounds, crop.pixel_aspect, crop.settable) == ((0, 0, 720, 576), (54, 59), True)


@pytest.mark.parametrize("code", [errno.ENODATA, errno.ENOTTY, errno.EINVAL])
def test_no_crop_limits_is_no_failure(rig, code):
    device = rig.plug(TV_CARD, (actions.fail, "cropcap", code))
    assert (device.crop.available, device.crop.bounds, device.capture_node.error) == (False, (0, 0, 0, 0), "")
    with device.capture() as stream:
        assert take(stream, 1) == [0]


def test_a_node_that_is_no_v4l2_device_shows_its_error_and_harms_no_other(rig):
    device = rig.plug(webcam(), (actions.fail, "querycap", errno.ENOTTY))
    assert {node.kind: "not a V4L2 device" in node.error for node in device.nodes} == {
        "other": True,
        "metadata": False,
        "media": False,
    }


def test_permission_that_comes_late_is_waited_for(rig):
    assert rig.plug(webcam(), (actions.fail, "open", errno.EACCES, 3)).capture_node.error == ""


def test_permission_that_never_comes_is_explained_and_refresh_recovers(rig):
    device = rig.plug(webcam(), (actions.fail, "open", errno.EACCES))
    assert any("`video` group" in node.error for node in device.nodes)
    rig.apply(actions.mend)
    device.refresh()
    assert v4l2d.device(device.id).capture_node.error == ""


def test_no_node_is_open_while_idle(rig):
    device = rig.plug(webcam())
    device.controls()
    device.snapshot()
    until(lambda: rig.apply(actions.count_handles) == 0)


def test_a_hung_camera_times_out_and_delays_no_other(rig):
    hung, healthy = rig.plug(webcam(1, "A"), place="a"), rig.plug(webcam(2, "B"), place="b")
    rig.apply(actions.hang, "query_ext_ctrl")
    with ThreadPoolExecutor() as pool:
        stuck = pool.submit(hung.controls)
        until(lambda: rig.apply(actions.count_handles))
        with healthy.capture() as stream:
            assert healthy.get_controls("brightness") == {"brightness": 0} and take(stream, 3)
        assert not stuck.done()
        with pytest.raises(v4l2d.Timeout, match="does not answer"):
            stuck.result()


def test_a_loopback_node_that_turns_into_a_camera_is_seen_at_refresh(rig):
    device = rig.plug(plain(flags=0x85200002))
    assert [node.kind for node in device.nodes] == ["output"] and not device.can_capture
    rig.apply(actions.become, 0x85200001)
    device.refresh()
    assert v4l2d.device().id == device.id and v4l2d.device().capture_node.name == "capture0"


def test_a_loopback_node_is_seen_when_its_feeder_opens_and_closes_it(rig):
    device = rig.plug(plain(flags=0x85200002))
    rig.apply(actions.become, 0x85200001)
    rig.apply(actions.open_as_another_program)
    until(lambda: v4l2d.device(device.id).can_capture)
    rig.apply(actions.become, 0x85200002)
    rig.apply(actions.close_as_another_program)
    until(lambda: not v4l2d.device(device.id).can_capture)


def test_in_use_shows_another_program_and_its_changes_but_not_passing_queries(rig, recorder):
    device = rig.plug(webcam())
    for _ in range(5):
        rig.apply(actions.open_as_another_program)
        device.controls()
        rig.apply(actions.close_as_another_program)
    rig.apply(actions.open_as_another_program)
    until(lambda: v4l2d.device().in_use == "other")
    rig.apply(actions.set_control, "BRIGHTNESS", 9)
    rig.apply(actions.close_as_another_program)
    until(lambda: v4l2d.device().in_use == "no")
    with device.capture() as stream:
        take(stream, 1)
    until(lambda: v4l2d.device().in_use == "no")
    assert recorder.changes(device.object_path, "InUse") == ["other", "no", "daemon", "no"]
    assert recorder.heard("ControlsChanged", device.object_path) == [[{"brightness": 9}]]
