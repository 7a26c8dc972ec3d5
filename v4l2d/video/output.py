"""The pictures that a client gets: the camera's own, or a conversion of them."""

from dataclasses import dataclass, replace

from v4l2d.kernel.constants import Colorspace, Quantization, YcbcrEncoding
from v4l2d.kernel.formats import ImageFormat

from . import convertible, pixels
from .layout import Layout, packed_image
from .view import PLAIN, Rectangle, Turn, View

_ENCODINGS_BY_COLORSPACE: dict[int, YcbcrEncoding] = {
    Colorspace.REC709: YcbcrEncoding._709,
    Colorspace.DCI_P3: YcbcrEncoding._709,
    Colorspace.BT2020: YcbcrEncoding.BT2020,
    Colorspace.SMPTE240M: YcbcrEncoding.SMPTE240M,
}
_MATRICES: dict[int, str] = {
    YcbcrEncoding._709: "bt709",
    YcbcrEncoding.XV709: "bt709",
    YcbcrEncoding.BT2020: "bt2020",
    YcbcrEncoding.BT2020_CONST_LUM: "bt2020",
    YcbcrEncoding.SMPTE240M: "smpte240m",
}


@dataclass(frozen=True)
class Output:
    fourcc: str
    width: int
    height: int
    encoding: str = ""  # The Y'CbCr matrix.
    range: str = "full"
    padding: int = 0  # The bytes after each row of the first plane.
    flip: str = ""
    rotate: int = 0
    stretch: bool = False  # Spread the values of a source of more than 8 bits from black to white.
    quality: int = 80  # Of a JPEG, on libjpeg's scale.
    view: View = PLAIN  # The camera's software controls. They come before `flip` and `rotate`.

    @classmethod
    def of(cls, layout: Layout) -> "Output":
        """Frames as the camera gives them."""
        image = layout.image
        padding = max(layout.planes[0].stride - layout.planes[0].row_bytes, 0) if layout.planes else 0
        return cls(image.fourcc, image.width, image.height, *colour_encoding(image), padding)

    @classmethod
    def converted(
        cls, fourcc: str, width: int, height: int, flip: str = "", rotate: int = 0, stretch: bool = False
    ) -> "Output":
        colours = colour_encoding(packed_image(fourcc, width, height))
        return cls(fourcc, width, height, *colours, 0, flip, rotate, stretch)

    @property
    def turn(self) -> Turn:
        """From the camera's frame to this output."""
        across, down = self.flip in ("horizontal", "both"), self.flip in ("vertical", "both")
        return self.view.turn.then(Turn.of(across, down, self.rotate))

    @property
    def upright_size(self) -> tuple[int, int]:
        """The size before any rotation."""
        return self.turn.size(self.width, self.height)

    def crop(self, width: int, height: int) -> Rectangle:
        """The part of a camera's frame that this output shows."""
        left, top, *window = self.view.window(width, height)
        inner_left, inner_top, kept_width, kept_height = centre_crop(window[0], window[1], *self.upright_size)
        return left + inner_left, top + inner_top, kept_width, kept_height

    @property
    def can_be_made(self) -> bool:
        """swscale can give limited range only in Y'CbCr formats."""
        return self.fourcc in convertible.OUTPUTS and (self.range == "full" or convertible.is_yuv(self.fourcc))

    def without_padding(self) -> "Output":
        return replace(self, padding=0)

    def layout(self) -> Layout:
        """The layout of the converted frames."""
        image = packed_image(self.fourcc, self.width, self.height, self.padding)
        return Layout(image, self.fourcc not in pixels.SHAPES)


def colour_encoding(image: ImageFormat) -> tuple[str, str]:
    """The Y'CbCr matrix and the range, with the kernel's defaults filled in."""
    if image.fourcc in pixels.JPEG:  # A JPEG says so itself, whatever the driver reports.
        return "bt601", "full"
    if image.fourcc in convertible.FFMPEG_NAMES and not convertible.is_yuv(image.fourcc):
        return "", "limited" if image.quantization == Quantization.LIM_RANGE else "full"
    matrix = _MATRICES.get(image.encoding or _ENCODINGS_BY_COLORSPACE.get(image.colorspace, 0), "bt601")
    by_default = Quantization.FULL_RANGE if image.colorspace == Colorspace.JPEG else Quantization.LIM_RANGE
    return matrix, "full" if (image.quantization or by_default) == Quantization.FULL_RANGE else "limited"


def centre_crop(width: int, height: int, to_width: int, to_height: int) -> Rectangle:
    """The largest part of a picture that has another's aspect ratio: its left, top, width and height.

    The margins are even, so that subsampled and Bayer formats keep their pattern.
    """
    left = max(int((width - height * to_width / to_height) / 4), 0) * 2
    top = max(int((height - width * to_height / to_width) / 4), 0) * 2
    return left, top, width - 2 * left, height - 2 * top
