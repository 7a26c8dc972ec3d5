"""The sizes, rates and controls that the helper makes of what libcamera says."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from v4l2d.libcamera import controls, modes
from v4l2d.libcamera.controls import ControlLimits

SIDES = st.integers(16, 2048).map(lambda quarter: 4 * quarter)
TARGETS = ("Brightness", "Contrast", "Saturation", "AnalogueGain", "ExposureTime", "ColourGains", "LensPosition")


@pytest.mark.parametrize(
    ("largest", "offered"),
    [
        ((1924, 1092), [(1920, 1080)]),
        ((1276, 800), [(1276, 800)]),
        ((2584, 1944), [(1280, 960), (2584, 1944)]),
    ],
)
def test_the_software_isp_is_asked_only_for_sizes_with_the_whole_field_of_view(largest, offered):
    assert modes.uncropped_sizes(largest) == offered


def test_a_scaling_isp_offers_the_usual_sizes_and_the_sensors_whole_and_binned_ones():
    sizes = modes.scaled_sizes((64, 64), (3280, 2464))
    assert {(640, 480), (1280, 720), (1920, 1080), (1640, 1232), (3280, 2464)} <= set(sizes)
    assert (64, 64) not in sizes and (3840, 2160) not in sizes


@given(SIDES, SIDES)
def test_no_size_is_odd_or_larger_than_the_sensor(width, height):
    for sizes in (modes.scaled_sizes((64, 64), (width, height)), modes.uncropped_sizes((width, height))):
        assert sizes and all(0 < w <= width and 0 < h <= height and not (w | h) & 1 for w, h in sizes)


@given(st.integers(1000, 10**7), st.integers(0, 10**8))
def test_every_rate_is_one_that_the_sensor_reaches(shortest, more):
    rates = modes.rates_within(shortest, shortest + more)
    assert rates == tuple(sorted(set(rates), reverse=True))
    assert min(1e6 / shortest, 30) * 0.9 <= rates[0] <= 1e6 / shortest * 1.01


@given(st.sampled_from(TARGETS), st.floats(0, 1000), st.floats(0.05, 1e7), st.none() | st.floats(-1e3, 1e7), st.data())
def test_every_value_of_a_control_lies_within_libcameras_limits(target, low, more, default, data):
    if target == "ExposureTime":
        low, more = int(low), int(more)
    limits = {target: ControlLimits(low, low + more, default)}
    described = controls.describe_controls(limits)
    assert all(each.minimum <= each.default <= each.maximum for each in described)
    values = {each.name: data.draw(st.integers(each.minimum, each.maximum)) for each in described}
    for setting in controls.numbers(values, limits, 30).values():
        assert all(low <= part <= low + more for part in (setting if isinstance(setting, tuple) else [setting]))


def test_before_libcamera_0_5_manual_exposure_and_white_balance_use_its_older_controls():
    switch, gains = ControlLimits(False, True, None), ControlLimits(0.0, 32.0, None)
    limits = {"AeEnable": switch, "AwbEnable": switch, "ColourGains": gains}
    described = {each.name: each.minimum for each in controls.describe_controls(limits)}
    assert described == {"auto_exposure": 0, "white_balance_automatic": 0, "red_balance": 1, "blue_balance": 1}
    values = {"auto_exposure": 1, "white_balance_automatic": 0, "blue_balance": 250, "red_balance": 150}
    assert controls.automatic_modes(values, limits) == {"AeEnable": False, "AwbEnable": False}
    assert controls.numbers(values, limits, 30) == {"ColourGains": (1.5, 2.5)}
