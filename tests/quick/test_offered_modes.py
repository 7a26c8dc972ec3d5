"""The list of modes that camera files, PipeWire and the viewer share."""

from fractions import Fraction

import v4l2d


def size_range(width, height, step=2):
    sides = {"min-width": 32, "min-height": 32, "max-width": width, "max-height": height}
    return sides | {"step-width": step, "step-height": step, "min-fps": 2.0, "max-fps": 30.0}


def sizes(modes):
    return [(mode.width, mode.height) for mode in modes]


def camera(crop=None):
    interfaces = {}
    if crop:
        area = [0, 0, *crop]
        rectangles = {"Bounds": area, "Default": area, "Current": area}
        interfaces["org.v4l2d.Crop1"] = rectangles | {"Available": True, "Settable": True, "PixelAspect": [1, 1]}
    return v4l2d.Node("session", "/node", {"/node": interfaces})


def test_a_stepwise_camera_is_offered_up_to_its_largest_size():
    modes = camera().offered_modes([{"format": "YUYV", "sizes": [size_range(1920, 1080)]}])
    assert sizes(modes)[0] == (1920, 1080) and {(1280, 720), (640, 480)} < {*sizes(modes)}
    assert (modes[0].rates, modes[0].rate_range) == ((30, 25, 24, 20, 15, 10, 5, 2), (2, 30))
    assert not any(mode.is_upscaled for mode in modes)


def test_a_scaler_offers_the_picture_s_own_size_and_not_its_limit():
    modes = camera((720, 576)).offered_modes([{"format": "YUYV", "sizes": [size_range(16384, 8640)]}])
    assert sizes(modes)[0] == (3840, 2160)
    assert sizes(mode for mode in modes if not mode.is_upscaled)[0] == (720, 576)


def test_formats_share_their_sizes_and_grey_counts_only_alone():
    formats = [
        {"format": "YUYV", "sizes": [{"width": 1280, "height": 720, "rates": [10.0]}]},
        {"format": "MJPG", "sizes": [{"width": 1280, "height": 720, "rates": [29.97]}]},
        {"format": "GREY", "sizes": [{"width": 341, "height": 341, "rates": []}]},
        {"format": "ODD!", "sizes": [{"width": 800, "height": 600, "rates": [30.0]}]},
    ]
    ntsc = Fraction(30000, 1001)
    by_format = {"YUYV": (10,), "MJPG": (ntsc,)}
    assert camera().offered_modes(formats) == [v4l2d.OfferedMode(1280, 720, (ntsc, 10), by_format, None, False)]
    assert camera().offered_modes(formats[2:]) == [v4l2d.OfferedMode(340, 340, (30,), {"GREY": (30,)}, None, False)]


def test_a_camera_gives_each_mode_that_it_offers(demo):
    modes = demo.offered_modes()
    assert len(modes) > 1
    for mode in modes:
        given = demo.try_format(width=mode.width, height=mode.height, fps=float(mode.rates[0]))
        assert (given.width, given.height, given.fps) == (mode.width, mode.height, float(mode.rates[0]))
