"""From a camera's frames to pictures. Importing this loads PyAV."""

import mmap
import platform
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import av

from v4l2d.kernel.formats import ImageFormat
from v4l2d.video import convertible, h264, jpeg
from v4l2d.video.layout import SLACK, Layout, Placement
from v4l2d.video.output import Output, centre_crop, colour_encoding
from v4l2d.video.recipe import Shape

from . import ffmpeg, optional
from .picture import Picture

if TYPE_CHECKING:
    from .turbo import TurboDecoder

# On x86, Xvid's inverse DCT makes decoding a sixth faster than FFmpeg's default. Elsewhere it has no vector code.
_IDCT = "xvid" if platform.machine() == "x86_64" else "auto"
_MATRICES = {1: "bt709", 5: "bt601", 6: "bt601", 7: "smpte240m", 9: "bt2020", 10: "bt2020"}  # By AVColorSpace.
_RANGES = {1: "limited", 2: "full"}  # By AVColorRange.


class RawReader:
    def __init__(self, layout: Layout) -> None:
        image = self._image = layout.image
        self.layout = layout
        self._shape = Shape(convertible.FFMPEG_NAMES[image.fourcc], image.width, image.height, *colour_encoding(image))
        self._order = (0, 2, 1) if image.fourcc in convertible.RED_PLANE_FIRST else range(len(layout.planes))
        # With an odd width, V4L2 and FFmpeg may disagree on the length of a row. The half pair is left out.
        if self._shape.matrix and image.width > 1:
            self._shape = self._shape._replace(width=image.width & ~1)
        self._copy: Picture | None = None

    def read(self, memory: mmap.mmap, placement: Placement) -> Picture:
        """Where it lies, if swscale can read it there."""
        planes = [placement.planes[index] for index in self._order]
        if self._image.fourcc == "Y10P" or any(plane.offset + plane.size + SLACK > len(memory) for plane in planes):
            return self.copy(self.layout.without_padding(memory, placement))
        return Picture.within(self._shape, memory, [p.offset for p in planes], [p.stride for p in planes])

    def copy(self, planes: Sequence[memoryview]) -> Picture:
        """Of planes with no padding. It lasts until the next call."""
        self._copy = self._copy or Picture.allocate(self._shape)
        if self._image.fourcc == "Y10P":
            self._copy.fill([memoryview(ffmpeg.unpack_y10p(planes[0], self._image.width))], [self._image.width * 2])
        else:
            lengths = [self.layout.planes[index].row_bytes for index in self._order]
            self._copy.fill([planes[index] for index in self._order], lengths)
        return self._copy


class JpegDecoder:
    def __init__(self, image: ImageFormat, reduction: int = 0, tries_turbo: bool = True) -> None:
        """It may halve the sides `reduction` times."""
        self.reduction = reduction
        self._image = image
        self._codec: Any = None
        self._turbo: TurboDecoder | None = None
        if reduction and tries_turbo and optional.load_turbo():
            from . import turbo

            self._turbo = turbo.TurboDecoder(image.width, image.height, reduction)

    def decode(self, data: bytes | memoryview) -> Picture | None:
        """None if the frame is corrupt."""
        if self._turbo and (picture := self._turbo.decode(data)):
            return picture
        # FFmpeg is more tolerant. Of its reductions only that to an eighth is free of aliasing.
        lowres = "3" if self.reduction == 3 else "0"
        self._codec = self._codec or _open("mjpeg", self._image, idct=_IDCT, lowres=lowres)
        data = bytes(data)
        if not (header := jpeg.read_header(data, 0, len(data))):  # With no scan, FFmpeg 8 gives what its buffer held.
            return None
        # FFmpeg takes a quantiser of zero only with the checks off that also find cut frames.
        packet = ffmpeg.packet_of(header.mended + data[header.scan :] if header.mended else data)
        if not (frames := _decode(self._codec, packet)):
            self._codec = None  # It would use a corrupt Huffman table for later frames that bring none.
            return None
        return _picture_of(frames[-1], "bt601", "full")


class InterFrameDecoder:
    """For H.264 and HEVC. It has to get every frame, and starts again at a keyframe whenever it has not.

    Each keyframe must bring its parameter sets.
    """

    def __init__(self, image: ImageFormat) -> None:
        self._image = image
        self._codec: Any = None
        self._next_sequence: int | None = None

    def decode(self, data: bytes | memoryview, sequence: int | None = None) -> Picture | None:
        """None until there is a picture."""
        fourcc = self._image.fourcc
        if sequence != self._next_sequence:
            self._codec = None
        self._next_sequence = None if sequence is None else sequence + 1
        if not h264.has_picture(data, fourcc):
            return None
        if h264.is_keyframe(data, fourcc):
            self._codec = self._codec or _open(fourcc.lower(), self._image, flags="low_delay")
        if self._codec is None:
            return None
        frames = _decode(self._codec, ffmpeg.packet_of(data))
        if frames is None:
            self._codec = None
        return _picture_of(frames[-1], *colour_encoding(self._image), reads_matrix=True) if frames else None


def jpeg_reduction(image: ImageFormat, outputs: Collection[Output]) -> int:
    """How often the decoder may halve the sides, so that no output has to be enlarged."""
    spare = 8
    for width, height in (output.upright_size for output in outputs):
        *_, kept_width, kept_height = centre_crop(image.width, image.height, width, height)
        spare = min(spare, kept_width // width, kept_height // height)
    if spare >= 4:
        return spare.bit_length() - 1
    return 0  # Halving once saves less than it costs to scale RGB, or to turn that back into Y'CbCr.


def _open(name: str, image: ImageFormat, **options: str) -> Any:
    codec = ffmpeg.codec(name, "r")
    # The picture's own header must not make us allocate more than the camera's mode needs.
    room = (image.width + 64) * (image.height + 64)
    codec.options = {"err_detect": "explode", "max_pixels": str(room), **options}
    return codec


def _decode(codec: Any, packet: Any) -> list[Any] | None:
    try:
        frames: list[Any] = codec.decode(packet)
    except av.FFmpegError:
        return None
    return None if any(frame.is_corrupt for frame in frames) else frames


def _picture_of(frame: Any, matrix: str, colour_range: str, reads_matrix: bool = False) -> Picture:
    """What the bitstream says about its colours overrules the driver."""
    name = frame.format.name.replace("yuvj", "yuv")
    if not name.startswith("yuv"):
        return Picture.of_frame(Shape(name, frame.width, frame.height), frame)
    matrix = _MATRICES.get(frame.colorspace, matrix) if reads_matrix else matrix
    shape = Shape(name, frame.width, frame.height, matrix, _RANGES.get(frame.color_range, colour_range))
    return Picture.of_frame(shape, frame)
