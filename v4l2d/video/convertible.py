"""The formats that conversion reads and writes, with FFmpeg's names for them. Loads no PyAV."""

from . import h264, pixels

_FORMATS_BY_FFMPEG_NAME = {  # The most useful first: this is also the order in which modes are preferred.
    "yuyv422": "YUYV",
    "nv12": "NV12 NM12",
    "uyvy422": "UYVY",
    "yuv420p": "YU12 YM12 YV12 YM21",
    "yvyu422": "YVYU",
    "nv21": "NV21 NM21",
    "nv16": "NV16 NM16",
    "yuv422p": "422P YM16 YM61",
    "nv24": "NV24",
    "nv42": "NV42",
    "yuv444p": "YM24 YM42",
    "rgb24": "RGB3",
    "bgr24": "BGR3",
    "bgr0": "XR24 AR24 BGR4",
    "rgb0": "XB24 AB24",
    "0rgb": "BX24 BA24 RGB4",
    "rgb565le": "RGBP",
    "bayer_bggr8": "BA81",
    "bayer_gbrg8": "GBRG",
    "bayer_grbg8": "GRBG",
    "bayer_rggb8": "RGGB",
    "gray": "GREY",
    "ya8": "Y8I",  # The right image takes the place of alpha, which conversion drops.
    "gray10le": "Y10 Y10P",
    "gray12le": "Y12",
    "gray14le": "Y14",
    "gray16le": "Y16 Z16",
    "gray16be": "Y16-BE",
}
FFMPEG_NAMES = {fourcc: name for name, fourccs in _FORMATS_BY_FFMPEG_NAME.items() for fourcc in fourccs.split()}
RED_PLANE_FIRST = frozenset({"YV12", "YM21", "YM61", "YM42"})
INPUTS = (*FFMPEG_NAMES, *sorted(pixels.JPEG, reverse=True), *h264.FORMATS)
DEEP = frozenset({"Y10", "Y10P", "Y12", "Y14", "Y16", "Y16-BE", "Z16"})  # Y16 and PNG keep the values of these.
WITH_ALPHA = {"AR24": "bgra", "AB24": "rgba"}  # As outputs. A driver may leave the alpha byte undefined.
OUTPUTS = ("RGB3", "BGR3", "XR24", "AR24", "AB24", "GREY", "NV12", "YU12", "YUYV", "UYVY", "MJPG", "Y16")
# What the producer of a virtual camera may send: ordinary pictures of 8 bits.
FEEDABLE = tuple(
    fourcc for fourcc, name in FFMPEG_NAMES.items() if fourcc not in DEEP and not name.startswith(("bayer", "ya"))
)
PNG = "PNG"  # An output for snapshots only.


def is_yuv(fourcc: str) -> bool:
    return FFMPEG_NAMES.get(fourcc, "").startswith(("yu", "yv", "u", "nv"))
