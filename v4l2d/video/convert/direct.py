"""A JPEG decoded straight into its clients' buffer, when no other output needs the picture. Loads no PyAV."""

import mmap
from typing import TYPE_CHECKING

from v4l2d.kernel.formats import ImageFormat
from v4l2d.video import pixels
from v4l2d.video.layout import Placement
from v4l2d.video.output import Output

from . import optional

if TYPE_CHECKING:
    from .renderer import Renderer

_PIXEL_FORMATS = {"RGB3": "RGB", "BGR3": "BGR", "XR24": "BGRA", "AR24": "BGRA", "AB24": "RGBA", "GREY": "GRAY"}


def direct_reduction(image: ImageFormat, output: Output) -> int | None:
    """How often the decoder halves the sides to give just this output. None if it cannot."""
    is_plain = output.fourcc in _PIXEL_FORMATS and not (output.flip or output.rotate or output.padding)
    sizes = [(image.width / 2**reduction, image.height / 2**reduction) for reduction in range(4)]
    size = output.width, output.height
    return sizes.index(size) if image.fourcc in pixels.JPEG and is_plain and size in sizes else None


class DirectRenderer:
    """What libjpeg-turbo refuses goes the usual way, through FFmpeg and `renderer`."""

    def __init__(self, image: ImageFormat, output: Output, renderer: "Renderer") -> None:
        from .decoders import JpegDecoder

        reduction = direct_reduction(image, output)
        assert reduction is not None
        self._pixel_format = _PIXEL_FORMATS[output.fourcc]
        self._renderer = renderer
        self._fallback = JpegDecoder(image, reduction, tries_turbo=False)
        self._turbo = None
        if optional.load_turbo():
            from .turbo import TurboDecoder

            self._turbo = TurboDecoder(image.width, image.height, reduction)

    def render(self, data: memoryview, memory: mmap.mmap) -> Placement | None:
        """None if the frame is corrupt."""
        if self._turbo and self._turbo.decode_into(data, self._pixel_format, memory):
            return self._renderer.placement
        picture = self._fallback.decode(data)
        return self._renderer.render(picture, memory) if picture else None
