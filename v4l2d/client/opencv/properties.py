"""OpenCV's `CAP_PROP_*` numbers, and how it writes their values."""

import numbers
from enum import IntEnum

from v4l2d import errors
from v4l2d.common.text import shown

_BIG_ENDIAN = 1 << 31
_LARGEST = 1 << 63


class Prop(IntEnum):
    """A property's number, and the camera control that it stands for, if any."""

    control: str

    def __new__(cls, number: int, control: str = "") -> "Prop":
        prop = int.__new__(cls, number)
        prop._value_, prop.control = number, control
        return prop

    POS_MSEC = 0
    POS_FRAMES = 1
    FRAME_WIDTH = 3
    FRAME_HEIGHT = 4
    FPS = 5
    FOURCC = 6
    BRIGHTNESS = 10, "brightness"
    CONTRAST = 11, "contrast"
    SATURATION = 12, "saturation"
    HUE = 13, "hue"
    GAIN = 14, "gain"
    EXPOSURE = 15, "exposure_time_absolute"
    CONVERT_RGB = 16
    WHITE_BALANCE_BLUE_U = 17, "blue_balance"
    SHARPNESS = 20, "sharpness"
    AUTO_EXPOSURE = 21, "auto_exposure"
    GAMMA = 22, "gamma"
    TEMPERATURE = 23, "white_balance_temperature"
    WHITE_BALANCE_RED_V = 26, "red_balance"
    ZOOM = 27, "zoom_absolute"
    FOCUS = 28, "focus_absolute"
    BACKLIGHT = 32, "backlight_compensation"
    PAN = 33, "pan_absolute"
    TILT = 34, "tilt_absolute"
    IRIS = 36, "iris_absolute"
    BUFFERSIZE = 38
    AUTOFOCUS = 39, "focus_automatic_continuous"
    SAR_NUM = 40
    SAR_DEN = 41
    CHANNEL = 43
    AUTO_WB = 44, "white_balance_automatic"
    WB_TEMPERATURE = 45, "white_balance_temperature"
    OPEN_TIMEOUT_MSEC = 53
    READ_TIMEOUT_MSEC = 54

    @property
    def label(self) -> str:
        return f"CAP_PROP_{self.name}"


# OpenCV 3 scaled every control to the range from 0 to 1, and these two values live on in many programs.
_SCALED_EXPOSURE_MODES = {0.25: 1, 0.75: 3}


def find_property(number: object) -> Prop:
    if isinstance(number, numbers.Integral) and int(number) in set(Prop):
        return Prop(int(number))
    known = ", ".join(prop.name for prop in Prop)
    raise errors.NotSupported(f"v4l2d has no property {shown(number)}. It has these of cv2's CAP_PROP_*: {known}.")


def checked_number(prop: Prop, value: object) -> float:
    if isinstance(value, numbers.Real) and value < _LARGEST and not value <= -_LARGEST:
        return float(value)
    raise errors.InvalidArgument(f"{prop.label} cannot be {shown(value)}. Give a number.")


def control_value(prop: Prop, value: float) -> int:
    return _SCALED_EXPOSURE_MODES.get(value, round(value)) if prop is Prop.AUTO_EXPOSURE else round(value)


def fourcc_code(fourcc: str) -> int:
    letters = fourcc.removesuffix("-BE")
    return int.from_bytes(letters.ljust(4).encode()[:4], "little") | (_BIG_ENDIAN if letters != fourcc else 0)


def fourcc_name(code: int) -> str:
    letters = (code & _BIG_ENDIAN - 1).to_bytes(4, "little").decode("latin-1")
    if not (0 <= code < 1 << 32 and letters.isascii() and letters.isprintable() and letters.strip()):
        raise errors.InvalidArgument(f'{code} is no FourCC. Give one such as cv2.VideoWriter_fourcc(*"MJPG").')
    return letters.rstrip() + ("-BE" if code & _BIG_ENDIAN else "")
