"""The formats, controls and requests of the USB Video Class that a profile can name."""

import struct
from enum import IntEnum
from fractions import Fraction
from typing import NamedTuple

TICKS = 10_000_000  # UVC counts frame intervals in units of 100 ns.
EXTENSION_UNIT, TERMINAL, PROCESSING_UNIT = 0, 1, 2
# What a profile can hold, so that it fits a webcam's descriptors.
MOST_FUNCTIONS, MOST_FORMATS, MOST_SIZES, MOST_RATES = 8, 32, 255, 50
SIDES = range(4, 8192 + 1)
SLOWEST, FASTEST = 0.01, 1000

Fields = tuple[int, ...]  # A control's value: one number for each field.


def interval_of(fps: float) -> int:
    return int(TICKS / fps)


def interval_fraction(interval: int) -> tuple[int, int]:
    """As the kernel does: at most 8 terms of the continued fraction, up to the first of 333 or more."""
    terms: list[int] = []
    numerator, denominator = interval, TICKS
    while denominator and len(terms) < 8 and (numerator // denominator < 333 or len(terms) < 2):
        terms.append(numerator // denominator)
        numerator, denominator = denominator, numerator % denominator
    value = Fraction(terms.pop())
    for term in reversed(terms):
        value = term + 1 / value
    return value.numerator, value.denominator


class UvcRequest(IntEnum):
    SET_CUR = 0x01
    GET_CUR = 0x81
    GET_MIN = 0x82
    GET_MAX = 0x83
    GET_RES = 0x84
    GET_INFO = 0x86
    GET_DEF = 0x87


class Fault(IntEnum):
    """Why a request fails: UVC's code for a stall, or below 0, a failure of the transfer."""

    TIMEOUT = -2
    PROTOCOL = -1
    BUSY = 1
    WRONG_STATE = 2
    POWER = 3
    OUT_OF_RANGE = 4
    STALL = 6  # "Invalid control"
    INVALID_VALUE = 8


class Encoding(NamedTuple):
    guid: bytes
    bits: int  # Of a pixel. For a compressed format, the most that it may take.
    description: bytes


def _guid(letters: bytes) -> bytes:
    return letters + bytes.fromhex("00001000800000aa00389b71")


FRAME_BASED = ("H264", "HEVC")
COMPRESSED = ("MJPG", *FRAME_BASED)
FORMATS = {
    "MJPG": Encoding(b"", 16, b"Motion-JPEG"),
    "H264": Encoding(_guid(b"H264"), 16, b"H.264"),
    "HEVC": Encoding(_guid(b"HEVC"), 16, b"HEVC"),
    "YUYV": Encoding(_guid(b"YUY2"), 16, b"YUYV 4:2:2"),
    "UYVY": Encoding(_guid(b"UYVY"), 16, b"UYVY 4:2:2"),
    "YVYU": Encoding(_guid(b"YVYU"), 16, b"YVYU 4:2:2"),  # The real uvcvideo lacks this one and the next two.
    "NV21": Encoding(_guid(b"NV21"), 12, b"Y/VU 4:2:0"),
    "RGB3": Encoding(_guid(b"RGB3"), 24, b"24-bit RGB 8-8-8"),
    "NV12": Encoding(_guid(b"NV12"), 12, b"Y/UV 4:2:0"),
    "YU12": Encoding(_guid(b"I420"), 12, b"Planar YUV 4:2:0"),
    "YV12": Encoding(_guid(b"YV12"), 12, b"Planar YVU 4:2:0"),
    "GREY": Encoding(_guid(b"Y800"), 8, b"8-bit Greyscale"),
    "Y10": Encoding(_guid(b"Y10 "), 16, b"10-bit Greyscale"),
    "Y12": Encoding(_guid(b"Y12 "), 16, b"12-bit Greyscale"),
    "Y16": Encoding(_guid(b"Y16 "), 16, b"16-bit Greyscale"),
    "Y8I": Encoding(_guid(b"Y8I "), 16, b"Interleaved 8-bit Greyscale"),
    "Y12I": Encoding(_guid(b"Y12I"), 24, b"Interleaved 12-bit Greyscale"),
    "Z16": Encoding(_guid(b"Z16 "), 16, b"16-bit Depth"),
    "GRBG": Encoding(_guid(b"GRBG"), 8, b"8-bit Bayer GRGR/BGBG"),
    "BA81": Encoding(_guid(b"BA81"), 8, b"8-bit Bayer BGBG/GRGR"),
    "GBRG": Encoding(_guid(b"GBRG"), 8, b"8-bit Bayer GBGB/RGRG"),
    "RGGB": Encoding(_guid(b"RGGB"), 8, b"8-bit Bayer RGRG/GBGB"),
    "RGBP": Encoding(_guid(b"RGBP"), 16, b"16-bit RGB 5-6-5"),
    "BGR3": Encoding(bytes.fromhex("7deb36e44f52ce119f530020af0ba770"), 24, b"24-bit BGR 8-8-8"),
    "XR24": Encoding(bytes.fromhex("7eeb36e44f52ce119f530020af0ba770"), 32, b"32-bit BGRX 8-8-8-8"),
}


class Wiring(NamedTuple):
    unit: int
    selector: int
    bit: int  # In the unit's bmControls.
    layout: str  # For `struct`: one letter for each field.
    checks_range: bool = True
    is_readable: bool = True

    @property
    def field_count(self) -> int:
        return len(self.layout) - 1

    def holds(self, fields: Fields) -> bool:
        try:
            struct.pack(self.layout, *fields)
        except struct.error:
            return False
        return True


CONTROLS = {
    "brightness": Wiring(PROCESSING_UNIT, 2, 0, "<h"),
    "contrast": Wiring(PROCESSING_UNIT, 3, 1, "<H"),
    "hue": Wiring(PROCESSING_UNIT, 6, 2, "<h"),
    "saturation": Wiring(PROCESSING_UNIT, 7, 3, "<H"),
    "sharpness": Wiring(PROCESSING_UNIT, 8, 4, "<H"),
    "gamma": Wiring(PROCESSING_UNIT, 9, 5, "<H"),
    "white_balance_temperature": Wiring(PROCESSING_UNIT, 10, 6, "<H"),
    "blue_red_balance": Wiring(PROCESSING_UNIT, 12, 7, "<hh"),
    "backlight_compensation": Wiring(PROCESSING_UNIT, 1, 8, "<H"),
    "gain": Wiring(PROCESSING_UNIT, 4, 9, "<H"),
    "power_line_frequency": Wiring(PROCESSING_UNIT, 5, 10, "<B"),
    "hue_automatic": Wiring(PROCESSING_UNIT, 16, 11, "<B"),
    "white_balance_automatic": Wiring(PROCESSING_UNIT, 11, 12, "<B"),
    # One bit a mode: 1 manual, 2 auto, 4 shutter priority, 8 aperture priority. `step` has those on offer.
    "auto_exposure": Wiring(TERMINAL, 2, 1, "<B", checks_range=False),
    "exposure_dynamic_framerate": Wiring(TERMINAL, 3, 2, "<B"),
    "exposure_time_absolute": Wiring(TERMINAL, 4, 3, "<I"),
    "focus_absolute": Wiring(TERMINAL, 6, 5, "<H"),
    "focus_automatic_continuous": Wiring(TERMINAL, 8, 17, "<B"),
    "iris_absolute": Wiring(TERMINAL, 9, 7, "<H"),
    "iris_relative": Wiring(TERMINAL, 10, 8, "<b", checks_range=False),
    "zoom_absolute": Wiring(TERMINAL, 11, 9, "<H"),
    "zoom_continuous": Wiring(TERMINAL, 12, 10, "<bBB", checks_range=False),  # direction, digital, speed
    "pan_tilt_absolute": Wiring(TERMINAL, 13, 11, "<ii"),
    "pan_tilt_speed": Wiring(TERMINAL, 14, 12, "<bBbB", checks_range=False),  # direction and speed, twice
    "privacy": Wiring(TERMINAL, 17, 18, "<B"),
    # uvcvideo has these only where a program such as uvcdynctrl has mapped a vendor's extension unit.
    "pan_tilt_relative": Wiring(EXTENSION_UNIT, 1, 0, "<hh"),
    "pan_reset": Wiring(EXTENSION_UNIT, 2, 1, "<B", is_readable=False),
    "focus_relative": Wiring(EXTENSION_UNIT, 3, 2, "<h"),
    "zoom_relative": Wiring(EXTENSION_UNIT, 4, 3, "<h"),
}
