import errno

import numpy
import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import GRABBER, webcam
from tests.support.frames import assert_bars, is_rising, state_becomes, take
from tests.support.waiting import until

VGA, NO_SIGNAL, OUT_OF_RANGE = 1, 3, 4


@pytest.mark.parametrize("first_sign", [None, errno.ENODEV, errno.ENOTTY, errno.EIO, errno.EINVAL])
def test_an_unplug_ends_a_stream_unless_it_reconnects(rig, first_sign):
    device = rig.plug(webcam(1))
    with device.capture(width=320) as plain, device.capture(reconnect=True) as patient:
        before = take(patient, 2)
        if first_sign:  # The driver notices before udev does.
            rig.apply(actions.fail, "dqbuf", first_sign)
            rig.apply(actions.fail, "reqbufs", errno.ENOTTY)
            state_becomes(patient, "waiting")
        rig.unplug()
        with pytest.raises(v4l2d.Disconnected):
            list(plain)
        state_becomes(patient, "waiting")
        until(lambda: [stream.device_id for stream in v4l2d.active_streams()] == [""])
        rig.plug(webcam(2))
        state_becomes(patient, "running")
        assert is_rising(before + take(patient, 3)) and patient.read().size == 320 * 240 * 2


def test_a_camera_that_stops_sending_is_restarted(rig):
    with rig.plug(webcam(), (actions.freeze_after, 3)).capture() as stream:
        assert is_rising(take(stream, 7))
    assert rig.log.count("sends no usable frames") == 2


def test_the_camera_is_closed_before_sleep_and_resumes_after(logind, rig):
    until(lambda: logind.locks() == [["sleep", "v4l2d", "delay"]])
    with rig.plug(webcam()).capture() as stream:
        take(stream, 1)
        logind.announce_sleep(True)
        until(lambda: not logind.locks())
        assert rig.apply(actions.count_handles) == 0
        state_becomes(stream, "waiting")
        logind.announce_sleep(False)
        state_becomes(stream, "running")
        assert take(stream, 2) and until(logind.locks)


@pytest.mark.parametrize("signal", [NO_SIGNAL, OUT_OF_RANGE])
def test_a_dark_hdmi_input_gives_no_signal(rig, signal):
    device = rig.plug(GRABBER, (actions.set_control, "SIGNAL", signal))
    with pytest.raises(v4l2d.NoSignal):
        device.capture()


@pytest.mark.parametrize("faults", [[], [(actions.fail, "subscribe_event", errno.EINVAL)]], ids=["events", "no events"])
def test_a_stream_follows_its_hdmi_source_in_its_own_format(rig, faults):
    with rig.plug(GRABBER, *faults).capture(format="rgb24") as stream:
        take(stream, 3)
        rig.apply(actions.set_control, "SIGNAL", NO_SIGNAL)
        state_becomes(stream, "waiting")
        until(lambda: v4l2d.device().inputs[0]["status"] == ["no-signal"])
        rig.apply(actions.set_control, "SIGNAL", VGA)
        state_becomes(stream, "running")
        image = numpy.asarray(stream.read())
        assert image.shape == (720, 1280, 3)
        assert_bars(image)
        until(lambda: (v4l2d.device().timings["name"], v4l2d.device().inputs[0]["status"]) == ("640x480p60", []))
