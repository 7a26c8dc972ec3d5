"""Given pictures, as a simulated camera would deliver them in its present mode."""

from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

from v4l2d.kernel.constants import Quantization, YcbcrEncoding
from v4l2d.kernel.formats import ImageFormat
from v4l2d.video import convertible, pixels

if TYPE_CHECKING:
    import av

_RAW = "YUYV UYVY YVYU NV12 NV21 YU12 YV12 RGB3 BGR3 XR24 RGBP GREY Y10 Y12 Y16"
_CODECS = {"MJPG": ("mjpeg", "yuvj422p"), "H264": ("h264", "yuv420p"), "HEVC": ("hevc", "yuv420p")}
PAINTABLE = frozenset({*_RAW.split(), *_CODECS})


class Slide(NamedTuple):
    width: int
    height: int
    rgb: bytes


class Slideshow:
    """One slide a frame, in a loop that begins anew at each start of a stream."""

    def __init__(self, slides: Sequence[Slide]) -> None:
        self._slides = slides
        self._image: ImageFormat | None = None
        self._frames: dict[int, bytes] = {}

    def paint(self, image: ImageFormat, sequence: int) -> list[bytes]:
        """Empty in a format that can hold no such picture, like depth."""
        if image.fourcc not in PAINTABLE:
            return []
        if image != self._image:
            self._image, self._frames = image, {}
        index = sequence % len(self._slides)
        if index not in self._frames:
            self._frames[index] = _render(self._slides[index], image)
        return [self._frames[index]]


def packed_planes(frame: "av.VideoFrame", fourcc: str) -> bytes:
    """Without FFmpeg's padding."""
    rows, (luma, *others) = [], frame.planes
    planes = luma, *(reversed(others) if fourcc in convertible.RED_PLANE_FIRST else others)
    for plane, shape in zip(planes, pixels.SHAPES[fourcc], strict=True):
        data, length = memoryview(plane), shape.row_bytes(frame.width)
        rows += [data[row * plane.line_size :][:length] for row in range(shape.rows(frame.height))]
    return b"".join(rows)


def _render(slide: Slide, image: ImageFormat) -> bytes:
    import av  # Only a daemon that shows a picture pays for it.

    frame, length = av.VideoFrame(slide.width, slide.height, "rgb24"), 3 * slide.width
    rows = (slide.rgb[start : start + length] for start in range(0, len(slide.rgb), length))
    frame.planes[0].update(b"".join(row.ljust(frame.planes[0].line_size, b"\0") for row in rows))
    codec, pixel_format = _CODECS.get(image.fourcc) or ("", convertible.FFMPEG_NAMES[image.fourcc])
    is_jpeg = image.fourcc in pixels.JPEG
    is_full = is_jpeg or image.fourcc in pixels.COLOURLESS or image.quantization == Quantization.FULL_RANGE
    frame = frame.reformat(
        image.width,
        image.height,
        pixel_format,
        dst_colorspace="ITU709" if image.encoding == YcbcrEncoding._709 and not is_jpeg else "ITU601",
        src_color_range="JPEG",
        dst_color_range="JPEG" if is_full else "MPEG",
    )
    if not codec:
        return packed_planes(frame, image.fourcc)
    encoder = av.CodecContext.create(codec, "w")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.width, encoder.height, encoder.pix_fmt = image.width, image.height, pixel_format
    encoder.time_base, encoder.thread_count = Fraction(1, 30), 1
    encoder.options = {"qmin": "2", "qmax": "2"} if is_jpeg else {"crf": "12", "x265-params": "log-level=error"}
    return b"".join(bytes(packet) for packet in (*encoder.encode(frame), *encoder.encode(None)))
