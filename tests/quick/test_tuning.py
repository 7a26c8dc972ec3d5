import numpy
import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import TV_CARD, webcam
from tests.support.frames import assert_bars
from v4l2d.common import names


def test_a_standard_moves_the_crop_limits_in_one_signal(demo, recorder):
    demo.set_input(1)
    assert recorder.heard("FormatsChanged", demo.object_path) == [[]]
    recorder.clear()
    demo.set_standard(" ntsc ")
    [changed] = [
        values for name, values, _ in recorder.heard("PropertiesChanged", demo.object_path) if name == names.CROP
    ]
    assert (changed["Bounds"], changed["PixelAspect"]) == ([0, 0, 720, 480], [11, 10])
    assert changed["ByType"]["capture"]["pixel-aspect"] == [11, 10]
    demo.set_standard("auto")
    with demo.capture() as stream:
        assert (stream.format.height, stream.format.fps, v4l2d.device().standard) == (480, 29.97, "NTSC")


def test_audio_inputs_timings_and_tuners(demo):
    demo.set_input(1)
    demo.set_audio_input(1)
    assert v4l2d.device().audio_input == 1
    radio = next(node for node in demo.nodes if node.kind == "radio")
    assert (demo.set_frequency(175_260_000), radio.set_frequency(95_000_000)) == (175_250_000, 95_000_000)
    assert demo.tuner()["signal"] == radio.tuner()["signal"] == 1
    demo.set_input(3)
    demo.set_timings(demo.list_timings()[2]["name"])
    assert v4l2d.device().crop.bounds == (0, 0, 1920, 1080)


def test_wrong_choices_name_the_right_ones(demo):
    demo.set_input(1)
    for change, mentions in (
        (lambda: demo.set_input(9), '3 \\("HDMI"\\)'),
        (lambda: demo.set_audio_input(9), "Line-In"),
        (lambda: demo.set_standard("SECAM"), "auto, NTSC, PAL"),
        (lambda: demo.set_frequency(1), "44000000 to 958000000"),
        (lambda: demo.set_crop(0, 0, 0, 10), "720x576"),
        (lambda: demo.set_crop(720, 0, 10, 10), "720x576"),
        (lambda: demo.set_crop(0, 0, -1, 10), "in range"),
    ):
        with pytest.raises(v4l2d.InvalidArgument, match=mentions):
            change()
    assert (v4l2d.device().input, v4l2d.device().crop.current) == (1, (0, 0, 720, 576))


def test_an_input_is_busy_during_a_stream_and_free_right_after(demo):
    for index in (1, 0, 2):
        with demo.capture(), pytest.raises(v4l2d.Busy, match="Stop the capture"):
            demo.set_input(index)
        demo.set_input(index)
        assert v4l2d.device().input == index


@pytest.mark.parametrize("faults", [[], [(actions.have_only_old_crop_calls,)]], ids=["selection", "old calls"])
def test_a_crop_shapes_the_capture_and_another_programs_never_does(rig, faults):
    device = rig.plug(TV_CARD, *faults)
    assert device.set_crop(90, 0, 90, 100) == (90, 0, 90, 100)
    rig.apply(actions.leave_crop, (0, 0, 64, 64))
    with device.capture(format="rgb24") as stream:
        image = numpy.asarray(stream.read())
        assert image.shape == (100, 90, 3) and numpy.abs(image.astype(int) - (191, 191, 0)).max() < 8
    device.reset_crop()
    rig.apply(actions.leave_crop, (0, 0, 64, 64))
    with device.capture(format="rgb24") as stream:
        assert stream.format.width == 720
        assert_bars(numpy.asarray(stream.read()))


def test_a_webcam_cannot_crop(rig):
    with pytest.raises(v4l2d.NotSupported, match="cannot crop"):
        rig.plug(webcam()).set_crop(0, 0, 10, 10)
