"""What the ids of linux/v4l2-controls.h mean, where a driver's flags do not say it."""

_USER, _CAMERA = 0x980900, 0x9A0900
RED_BALANCE, BLUE_BALANCE, GAIN = _USER + 14, _USER + 15, _USER + 19
HFLIP, VFLIP, ROTATE = _USER + 20, _USER + 21, _USER + 34
DIGITAL_ZOOM, DIGITAL_PAN, DIGITAL_TILT = range(_USER + 0xE000, _USER + 0xE003)  # Our own, in the private range.
EXPOSURE_AUTO, EXPOSURE_MANUAL = _CAMERA + 1, 1
PAN_RELATIVE, TILT_RELATIVE, PAN_RESET, TILT_RESET, PAN_ABSOLUTE, TILT_ABSOLUTE = range(_CAMERA + 4, _CAMERA + 10)
FOCUS_ABSOLUTE, FOCUS_RELATIVE = _CAMERA + 10, _CAMERA + 11
ZOOM_ABSOLUTE, ZOOM_RELATIVE, ZOOM_CONTINUOUS = range(_CAMERA + 13, _CAMERA + 16)
PRIVACY = _CAMERA + 16
IRIS_ABSOLUTE, IRIS_RELATIVE = _CAMERA + 17, _CAMERA + 18
PAN_SPEED, TILT_SPEED = _CAMERA + 32, _CAMERA + 33

POSITIONS = frozenset({PAN_ABSOLUTE, TILT_ABSOLUTE, ZOOM_ABSOLUTE, FOCUS_ABSOLUTE, IRIS_ABSOLUTE})
SPEEDS = frozenset({PAN_SPEED, TILT_SPEED, ZOOM_CONTINUOUS})
MOVES = frozenset({PAN_RELATIVE, TILT_RELATIVE, PAN_RESET, TILT_RESET, FOCUS_RELATIVE, ZOOM_RELATIVE, IRIS_RELATIVE})
# Each is one UVC control. To write one half, uvcvideo reads the other from the camera and writes that back.
_PAIRS = (
    (RED_BALANCE, BLUE_BALANCE),
    (PAN_RELATIVE, TILT_RELATIVE),
    (PAN_ABSOLUTE, TILT_ABSOLUTE),
    (PAN_SPEED, TILT_SPEED),
)

# Today's name, and then those that uvcvideo had in older kernels.
_NAMES = {
    _USER: "brightness",
    _USER + 1: "contrast",
    _USER + 2: "saturation",
    _USER + 3: "hue",
    _USER + 12: "white_balance_automatic white_balance_temperature_auto white_balance_component_auto",
    RED_BALANCE: "red_balance white_balance_red_component",
    BLUE_BALANCE: "blue_balance white_balance_blue_component",
    _USER + 16: "gamma",
    GAIN: "gain",
    HFLIP: "horizontal_flip",
    VFLIP: "vertical_flip",
    _USER + 24: "power_line_frequency",
    _USER + 25: "hue_automatic hue_auto",
    _USER + 26: "white_balance_temperature",
    _USER + 27: "sharpness",
    _USER + 28: "backlight_compensation",
    ROTATE: "rotate",
    DIGITAL_ZOOM: "digital_zoom",
    DIGITAL_PAN: "digital_pan",
    DIGITAL_TILT: "digital_tilt",
    EXPOSURE_AUTO: "auto_exposure exposure_auto",
    _CAMERA + 2: "exposure_time_absolute exposure_absolute",
    _CAMERA + 3: "exposure_dynamic_framerate exposure_auto_priority",
    PAN_RELATIVE: "pan_relative",
    TILT_RELATIVE: "tilt_relative",
    PAN_ABSOLUTE: "pan_absolute",
    TILT_ABSOLUTE: "tilt_absolute",
    FOCUS_ABSOLUTE: "focus_absolute",
    FOCUS_RELATIVE: "focus_relative",
    _CAMERA + 12: "focus_automatic_continuous focus_auto",
    ZOOM_ABSOLUTE: "zoom_absolute",
    ZOOM_RELATIVE: "zoom_relative",
    ZOOM_CONTINUOUS: "zoom_continuous",
    PRIVACY: "privacy",
    IRIS_ABSOLUTE: "iris_absolute",
    IRIS_RELATIVE: "iris_relative",
    PAN_SPEED: "pan_speed",
    TILT_SPEED: "tilt_speed",
}
IDS_BY_NAME = {name: control_id for control_id, names in _NAMES.items() for name in names.split()}


def usual_name(control_id: int) -> str:
    """A name for a control that the driver could not describe."""
    return _NAMES[control_id].split()[0] if control_id in _NAMES else f"control {control_id:#010x}"


def group_of(control_id: int) -> tuple[int, ...]:
    """The ids that a USB camera reads and writes as one."""
    return next((pair for pair in _PAIRS if control_id in pair), (control_id,))
