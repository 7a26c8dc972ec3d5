"""The V4L2 controls that uvcvideo makes of each UVC control."""

from typing import NamedTuple

from v4l2d.kernel.constants import ControlType

from .tables import Fields, UvcRequest

_USER, _CAMERA = 0x980900, 0x9A0900
CLASSES = {0x980001: b"User Controls", 0x9A0001: b"Camera Controls"}
EXPOSURE_MODES = (2, 1, 4, 8)  # UVC's bit for each item of V4L2's menu.
_EXPOSURE_MENU = (b"Auto Mode", b"Manual Mode", b"Shutter Priority Mode", b"Aperture Priority Mode")
_POWER_LINE_MENU = (b"Disabled", b"50 Hz", b"60 Hz", b"Auto")
_BOOLEAN, _MENU = ControlType.BOOLEAN, ControlType.MENU


class Mapping(NamedTuple):
    id: int
    label: bytes
    control: str
    type: ControlType = ControlType.INTEGER
    field: int = 0
    direction: int | None = None  # The field with the sign of a speed.
    master: tuple[int, int] | None = None  # The id of the automatic mode, and its value for "manual".
    menu: tuple[bytes, ...] = ()

    def get(self, request: UvcRequest, fields: Fields) -> int:
        number = fields[self.field]
        if self.control == "auto_exposure" and number in EXPOSURE_MODES:
            return EXPOSURE_MODES.index(number)
        if self.direction is not None and request == UvcRequest.GET_CUR:
            return number * _sign(fields[self.direction])
        return -number if self.control == "pan_tilt_speed" and request == UvcRequest.GET_MIN else number

    def put(self, value: int, fields: Fields) -> Fields:
        changed = list(fields)
        changed[self.field] = EXPOSURE_MODES[value] if self.control == "auto_exposure" else value
        if self.direction is not None:
            changed[self.direction], changed[self.field] = _sign(value), min(abs(value), 255)
        return tuple(changed)


def _sign(number: int) -> int:
    return (number > 0) - (number < 0)


MAPPINGS = (
    Mapping(_USER, b"Brightness", "brightness"),
    Mapping(_USER + 1, b"Contrast", "contrast"),
    Mapping(_USER + 2, b"Saturation", "saturation"),
    Mapping(_USER + 3, b"Hue", "hue", master=(_USER + 25, 0)),
    Mapping(_USER + 12, b"White Balance, Automatic", "white_balance_automatic", _BOOLEAN),
    Mapping(_USER + 14, b"Red Balance", "blue_red_balance", field=1, master=(_USER + 12, 0)),
    Mapping(_USER + 15, b"Blue Balance", "blue_red_balance", master=(_USER + 12, 0)),
    Mapping(_USER + 16, b"Gamma", "gamma"),
    Mapping(_USER + 19, b"Gain", "gain"),
    Mapping(_USER + 24, b"Power Line Frequency", "power_line_frequency", _MENU, menu=_POWER_LINE_MENU),
    Mapping(_USER + 25, b"Hue, Automatic", "hue_automatic", _BOOLEAN),
    Mapping(_USER + 26, b"White Balance Temperature", "white_balance_temperature", master=(_USER + 12, 0)),
    Mapping(_USER + 27, b"Sharpness", "sharpness"),
    Mapping(_USER + 28, b"Backlight Compensation", "backlight_compensation"),
    Mapping(_CAMERA + 1, b"Auto Exposure", "auto_exposure", _MENU, menu=_EXPOSURE_MENU),
    Mapping(_CAMERA + 2, b"Exposure Time, Absolute", "exposure_time_absolute", master=(_CAMERA + 1, 1)),
    Mapping(_CAMERA + 3, b"Exposure, Dynamic Framerate", "exposure_dynamic_framerate", _BOOLEAN),
    Mapping(_CAMERA + 4, b"Pan, Relative", "pan_tilt_relative"),
    Mapping(_CAMERA + 5, b"Tilt, Relative", "pan_tilt_relative", field=1),
    Mapping(_CAMERA + 6, b"Pan, Reset", "pan_reset", ControlType.BUTTON),
    Mapping(_CAMERA + 8, b"Pan, Absolute", "pan_tilt_absolute"),
    Mapping(_CAMERA + 9, b"Tilt, Absolute", "pan_tilt_absolute", field=1),
    Mapping(_CAMERA + 10, b"Focus, Absolute", "focus_absolute", master=(_CAMERA + 12, 0)),
    Mapping(_CAMERA + 11, b"Focus, Relative", "focus_relative"),
    Mapping(_CAMERA + 12, b"Focus, Automatic Continuous", "focus_automatic_continuous", _BOOLEAN),
    Mapping(_CAMERA + 13, b"Zoom, Absolute", "zoom_absolute"),
    Mapping(_CAMERA + 14, b"Zoom, Relative", "zoom_relative"),
    Mapping(_CAMERA + 15, b"Zoom, Continuous", "zoom_continuous", field=2, direction=0),
    Mapping(_CAMERA + 16, b"Privacy", "privacy", _BOOLEAN),
    Mapping(_CAMERA + 17, b"Iris, Absolute", "iris_absolute"),
    Mapping(_CAMERA + 18, b"Iris, Relative", "iris_relative"),
    Mapping(_CAMERA + 32, b"Pan, Speed", "pan_tilt_speed", field=1, direction=0),
    Mapping(_CAMERA + 33, b"Tilt, Speed", "pan_tilt_speed", field=3, direction=2),
)
_RANGE = (UvcRequest.GET_DEF, UvcRequest.GET_MIN, UvcRequest.GET_MAX, UvcRequest.GET_RES)
_LIMITS = {
    "auto_exposure": (UvcRequest.GET_DEF, UvcRequest.GET_RES),
    **dict.fromkeys(("exposure_dynamic_framerate", "privacy", "iris_relative"), ()),
}


def power_line_items(minimum: int, maximum: int) -> range:
    """While it binds, the driver tries whether the camera takes "Disabled" and, with UVC 1.5, "Auto"."""
    return range(1, 3) if minimum else range(4 if maximum == 3 else 3)


def limit_requests(mapping: Mapping) -> tuple[UvcRequest, ...]:
    """What the driver asks the camera for, once, to describe the control."""
    return _LIMITS.get(mapping.control, _RANGE if mapping.type == ControlType.INTEGER else (UvcRequest.GET_DEF,))
