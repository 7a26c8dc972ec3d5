"""libcamera's controls under V4L2's names, as whole numbers. Nothing here calls libcamera."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from v4l2d.common.source.wire import ControlDescription
from v4l2d.kernel.constants import ControlFlag, ControlType
from v4l2d.kernel.control_ids import EXPOSURE_MANUAL, IDS_BY_NAME

Setting = bool | int | float | tuple[float, ...]
Limits = Mapping[str, "ControlLimits"]  # By libcamera's name.

_LONGEST_EXPOSURE = 1_000_000  # In microseconds. The daemon gives up on a camera that is silent for long.
_AUTOMATIC, _MANUAL = 0, 1  # Of ExposureTimeMode and AnalogueGainMode.
_FOCUS_MANUAL, _FOCUS_CONTINUOUS = 0, 2


class ControlLimits(NamedTuple):
    minimum: float
    maximum: float
    default: float | None


class _Number(NamedTuple):
    name: str
    label: str
    target: str
    scale: float  # V4L2's units in one of libcamera's.
    neutral: float  # In libcamera's units, for where it gives no default.


_NUMBERS = (
    _Number("brightness", "Brightness", "Brightness", 100, 0),
    _Number("contrast", "Contrast", "Contrast", 100, 1),
    _Number("saturation", "Saturation", "Saturation", 100, 1),
    _Number("red_balance", "Red Balance", "ColourGains", 100, 1),
    _Number("blue_balance", "Blue Balance", "ColourGains", 100, 1),
    _Number("gamma", "Gamma", "Gamma", 100, 2.2),
    _Number("gain", "Gain", "AnalogueGain", 100, 1),
    _Number("white_balance_temperature", "White Balance Temperature", "ColourTemperature", 1, 5000),
    _Number("sharpness", "Sharpness", "Sharpness", 100, 1),
    _Number("exposure_time_absolute", "Exposure Time, Absolute", "ExposureTime", 0.01, 20_000),
    _Number("focus_absolute", "Focus, Absolute", "LensPosition", 100, 1),
)
_WHOLE = {"ExposureTime", "ColourTemperature"}


def describe_controls(limits: Limits) -> list[ControlDescription]:
    return sorted((*_modes(limits), *_numbers(limits)), key=lambda control: control.id)


def automatic_modes(values: Mapping[str, int], limits: Limits) -> dict[str, Setting]:
    settings: dict[str, Setting] = {}
    if "auto_exposure" in values:
        is_manual = values["auto_exposure"] == EXPOSURE_MANUAL
        mode = _MANUAL if is_manual else _AUTOMATIC
        settings |= {"AeEnable": not is_manual, "ExposureTimeMode": mode, "AnalogueGainMode": mode}
    if "white_balance_automatic" in values:
        settings["AwbEnable"] = bool(values["white_balance_automatic"])
    if "focus_automatic_continuous" in values:
        settings["AfMode"] = _FOCUS_CONTINUOUS if values["focus_automatic_continuous"] else _FOCUS_MANUAL
    return {name: setting for name, setting in settings.items() if name in limits}


def numbers(values: Mapping[str, int], limits: Limits, fps: float) -> dict[str, Setting]:
    """The limits are those of the running mode, which may be narrower than the ones that were described."""
    found: dict[str, list[float]] = {}
    for control in _NUMBERS:
        if control.name in values and (span := limits.get(control.target)):
            value = _clamped(values[control.name] / control.scale, span)
            found.setdefault(control.target, []).append(round(value) if control.target in _WHOLE else value)
    settings: dict[str, Setting] = {name: each[0] if len(each) == 1 else tuple(each) for name, each in found.items()}
    if fps and (span := limits.get("FrameDurationLimits")):
        # As with a webcam, an exposure that is set longer than a frame lowers the rate.
        periods = 1e6 / fps, max([1e6 / fps, *found.get("ExposureTime", ())])
        settings["FrameDurationLimits"] = tuple(round(_clamped(period, span)) for period in periods)
    return settings


def _modes(limits: Limits) -> Iterator[ControlDescription]:
    def mode(name: str, label: str, default: int, menu: tuple[tuple[int, str], ...] = ()) -> ControlDescription:
        kind = ControlType.MENU if menu else ControlType.BOOLEAN
        return ControlDescription(IDS_BY_NAME[name], name, label, kind, 0, 1, 1, default, ControlFlag.UPDATE, menu)

    if "AeEnable" in limits or "ExposureTimeMode" in limits:
        yield mode("auto_exposure", "Auto Exposure", 0, ((0, "Auto Mode"), (EXPOSURE_MANUAL, "Manual Mode")))
    if "AwbEnable" in limits:
        yield mode("white_balance_automatic", "White Balance, Automatic", 1)
    if "AfMode" in limits:
        yield mode("focus_automatic_continuous", "Focus, Automatic Continuous", 1)


def _numbers(limits: Limits) -> Iterator[ControlDescription]:
    for control in _NUMBERS:
        span = limits.get(control.target)
        if not span or (control.target == "ColourGains" and "ColourTemperature" in limits):  # Each sets the other.
            continue
        highest = min(span.maximum, _LONGEST_EXPOSURE) if control.target == "ExposureTime" else span.maximum
        # Rounded first, since libcamera's floats are a little off.
        minimum, maximum = math.ceil(round(span.minimum * control.scale, 3)), int(round(highest * control.scale, 3))
        if control.target == "ColourGains":  # To a Raspberry Pi, 0 means automatic.
            minimum = max(minimum, 1)
        default = round((control.neutral if span.default is None else span.default) * control.scale)
        if minimum < maximum:
            number, default = IDS_BY_NAME[control.name], min(max(default, minimum), maximum)
            yield ControlDescription(
                number,
                control.name,
                control.label,
                ControlType.INTEGER,
                minimum,
                maximum,
                1,
                default,
                ControlFlag.SLIDER,
            )


def _clamped(value: float, span: ControlLimits) -> float:
    return min(max(value, span.minimum), span.maximum)
