"""Video formats: their names, how each one lies in memory, and their rates."""

from collections.abc import Collection
from fractions import Fraction
from typing import NamedTuple


class PlaneShape(NamedTuple):
    """One colour plane: its bits for each column of the picture, and picture rows for each of its rows."""

    bits: int
    row_divisor: int = 1

    def row_bytes(self, width: int) -> int:
        return -(-width * self.bits // 8)

    def rows(self, height: int) -> int:
        return -(-height // self.row_divisor)


_LUMA = PlaneShape(8)
_FORMATS_BY_SHAPE = {
    (PlaneShape(8),): "GREY RGB1 BA81 GBRG GRBG RGGB",
    (PlaneShape(10),): "Y10P pBAA pGAA pgAA pRAA",
    (PlaneShape(12),): "pBCC pGCC pgCC pRCC",
    (PlaneShape(16),): """YUYV UYVY YVYU VYUY YUVO YUVP Y444 Y10 Y12 Y14 Y16 Y16-BE Z16 Y8I RGBP RGBR
        R444 XR12 AR12 RX12 RA12 XB12 AB12 BX12 GA12 RGBO XR15 AR15 RX15 RA15 XB15 AB15 BX15 BA15 RGBQ
        XR15-BE AR15-BE BG10 GB10 BA10 RG10 BG12 GB12 BA12 RG12 BYR2 GB16 GR16 RG16""",
    (PlaneShape(24),): "RGB3 BGR3 HSV3 YUV3",
    (PlaneShape(32),): """RGB4 BGR4 BGRH BX24 XR24 BA24 AR24 XB24 RX24 AB24 RA24 YUV4 AYUV XYUV
        VUYA VUYX YUVA YUVX HSV4""",
    (_LUMA, PlaneShape(8, 2)): "NV12 NV21 NM12 NM21",
    (_LUMA, PlaneShape(8)): "NV16 NV61 NM16 NM61",
    (_LUMA, PlaneShape(16)): "NV24 NV42",
    (PlaneShape(16), PlaneShape(16, 2)): "P010",
    (_LUMA, PlaneShape(4, 2), PlaneShape(4, 2)): "YU12 YV12 YM12 YM21",
    (_LUMA, PlaneShape(4), PlaneShape(4)): "422P YM16 YM61",
    (_LUMA, _LUMA, _LUMA): "YM24 YM42",
}
SHAPES: dict[str, tuple[PlaneShape, ...]] = {
    fourcc: shape for shape, names in _FORMATS_BY_SHAPE.items() for fourcc in names.split()
}
JPEG = frozenset({"MJPG", "JPEG"})
COLOURLESS = frozenset({"GREY", "Y10", "Y10P", "Y12", "Y14", "Y16", "Y16-BE", "Y8I", "Y12I", "Z16", "INZI"})
COMMON_NAMES = {
    "mjpeg": "MJPG",
    "jpeg": "MJPG",
    "rgba": "AB24",
    "bgra": "AR24",
    "gray16": "Y16",
    "rgb": "RGB3",
    "rgb24": "RGB3",
    "bgr": "BGR3",
    "bgr24": "BGR3",
    "gray": "GREY",
    "gray8": "GREY",
    "i420": "YU12",
    "yuv420p": "YU12",
    "yuy2": "YUYV",
    "yuyv422": "YUYV",
    "uyvy422": "UYVY",
}


def find_fourcc(name: str, known: Collection[str]) -> str | None:
    """Resolve a FourCC or a common name. Letter case decides only where two FourCCs differ by it."""
    name = name.strip()
    if name in known:
        return name
    for spelling in (name, COMMON_NAMES.get(name.lower(), name)):  # "jpeg" is the FourCC JPEG where there is one.
        if found := next((fourcc for fourcc in known if fourcc.lower() == spelling.lower()), None):
            return found
    return None


def exact_rate(fps: float) -> Fraction:
    """The fraction that a rounded frame rate stands for: 29.97 is 30000/1001."""
    is_ntsc = abs(fps - round(fps)) > 0.01 and abs(fps * 1.001 - round(fps * 1.001)) < 0.002
    return Fraction(round(fps * 1.001) * 1000, 1001) if is_ntsc else Fraction(fps).limit_denominator(100)
