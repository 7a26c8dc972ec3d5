"""From a camera's frames to pictures. `decoder_for` chooses the decoder. Importing this loads PyAV."""

import mmap
import platform
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import av

from v4l2d.video import convertible, h264, jpeg
from v4l2d.video.footprint import decodable_area
from v4l2d.video.layout import SLACK, Layout, Placement
from v4l2d.video.output import Output, colour_encoding
from v4l2d.video.recipe import WHOLE_PLANES, JpegDecoding, Shape, jpeg_decoding

from . import ffmpeg, turbo
from .picture import Picture
from .renderer import Renderer

Planes = Sequence[bytes | memoryview]  # With no padding after their rows. A compressed frame is one plane.

# On x86, Xvid's inverse DCT makes decoding a sixth faster than FFmpeg's default. Elsewhere it has no vector code.
_IDCT = "xvid" if platform.machine() == "x86_64" else "auto"
_RETRY_INTERVAL = 100
_MATRICES = {1: "bt709", 5: "bt601", 6: "bt601", 7: "smpte240m", 9: "bt2020", 10: "bt2020"}  # By AVColorSpace.
_RANGES = {1: "limited", 2: "full"}  # By AVColorRange.


class FrameDecoder(ABC):
    """Decodes the frames of one layout."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    @abstractmethod
    def decode(self, planes: Planes, sequence: int | None = None) -> Picture | None:
        """None if the frame is corrupt. H.264 and HEVC also give None from a gap in `sequence` to the next keyframe."""

    def suits(self, outputs: Sequence[Output]) -> bool:
        """Whether its pictures have the best size and format for these outputs. If not, ask `decoder_for` again."""
        return True


def decoder_for(layout: Layout, outputs: Sequence[Output] = ()) -> FrameDecoder:
    """A JPEG is decoded as small as `outputs` allow."""
    if layout.image.fourcc in h264.FORMATS:
        return InterFrameDecoder(layout)
    if not layout.is_jpeg:
        return RawDecoder(layout)
    return JpegDecoder(layout, jpeg_decoding(layout.image, outputs))


class RawDecoder(FrameDecoder):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        image = layout.image
        self._shape = Shape(convertible.FFMPEG_NAMES[image.fourcc], image.width, image.height, *colour_encoding(image))
        self._order = (0, 2, 1) if image.fourcc in convertible.RED_PLANE_FIRST else range(len(layout.planes))
        # With an odd width, V4L2 and FFmpeg may disagree on the length of a row. The last column is left out.
        if self._shape.matrix and image.width > 1:
            self._shape = self._shape._replace(width=image.width & ~1)
        self._copy: Picture | None = None

    def decode(self, planes: Planes, sequence: int | None = None) -> Picture:
        """A copy, which the next call overwrites."""
        self._copy = self._copy or Picture.allocate(self._shape)
        self._copy.data_rows, image = self.layout.data_rows, self.layout.image
        if image.fourcc == "Y10P":
            self._copy.fill([memoryview(ffmpeg.unpack_y10p(planes[0], image.width))], [image.width * 2])
        else:
            lengths = [self.layout.planes[index].row_bytes for index in self._order]
            self._copy.fill([planes[index] for index in self._order], lengths)
        return self._copy

    def render(self, memory: mmap.mmap, placement: Placement, renderer: Renderer, into: mmap.mmap) -> Placement | None:
        """Turn the frame in `memory` into the output. It is copied first only if swscale cannot read it there."""
        planes = [placement.planes[index] for index in self._order]
        if self.layout.image.fourcc == "Y10P" or any(p.offset + p.size + SLACK > len(memory) for p in planes):
            return renderer.render(self.decode(self.layout.without_padding(memory, placement)), into)
        picture = Picture.within(self._shape, memory, [p.offset for p in planes], [p.stride for p in planes])
        picture.data_rows = self.layout.data_rows
        return renderer.render(picture, into)


class JpegDecoder(FrameDecoder):
    """libturbojpeg decodes. FFmpeg is more tolerant and gets what that refuses, but it gives only planes."""

    def __init__(self, layout: Layout, decoding: JpegDecoding = WHOLE_PLANES) -> None:
        super().__init__(layout)
        self._decoding = decoding
        self._codec: Any = None
        self._turbo = turbo.TurboDecoder(layout.image.width, layout.image.height, decoding) if turbo.library() else None
        self._left_to_ffmpeg = 0  # So many of the next frames.

    def suits(self, outputs: Sequence[Output]) -> bool:
        return self._decoding == jpeg_decoding(self.layout.image, outputs)

    def decode(self, planes: Planes, sequence: int | None = None) -> Picture | None:
        data = bytes(planes[0])
        if self._left_to_ffmpeg or not self._turbo:
            self._left_to_ffmpeg = max(self._left_to_ffmpeg - 1, 0)
            return self._decode_with_ffmpeg(data)
        if picture := self._turbo.decode(data):
            self._codec = None
        elif picture := self._decode_with_ffmpeg(data):
            # A camera with a harmless flaw has it in many frames, and a refusal can cost as much as a success.
            self._left_to_ffmpeg = _RETRY_INTERVAL
            self._turbo.free_pictures()
        return picture

    def _decode_with_ffmpeg(self, data: bytes) -> Picture | None:
        lowres = "3" if self._decoding.reduction == 3 else "0"  # Its other reductions have aliasing.
        self._codec = self._codec or _open("mjpeg", self.layout, idct=_IDCT, lowres=lowres)
        if not (header := jpeg.read_header(data, 0, len(data))):  # With no scan, FFmpeg 8 would return stale pixels.
            return None
        # With err_detect=explode, which finds cut frames, FFmpeg refuses a quantiser of zero. So mend the header.
        packet = ffmpeg.packet_of(header.mended + data[header.scan :] if header.mended else data)
        if not (frames := _decode(self._codec, packet)):
            self._codec = None  # It would use a corrupt Huffman table for later frames that bring none.
            return None
        return _picture_of(frames[-1], "bt601", "full")


class InterFrameDecoder(FrameDecoder):
    """For H.264 and HEVC. After a missed frame it starts again at a keyframe, which must bring its parameter sets."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._codec: Any = None
        self._next_sequence: int | None = None

    def decode(self, planes: Planes, sequence: int | None = None) -> Picture | None:
        data, fourcc = planes[0], self.layout.image.fourcc
        if sequence != self._next_sequence:
            self._codec = None
        self._next_sequence = None if sequence is None else sequence + 1
        if not h264.has_picture(data, fourcc):
            return None
        if h264.is_keyframe(data, fourcc):
            self._codec = self._codec or _open(fourcc.lower(), self.layout, flags="low_delay")
        if self._codec is None:
            return None
        frames = _decode(self._codec, ffmpeg.packet_of(data))
        if frames is None:
            self._codec = None
        if not frames:
            return None
        # What the bitstream says about its colours overrules the driver.
        frame, (matrix, colour_range) = frames[-1], colour_encoding(self.layout.image)
        return _picture_of(frame, _MATRICES.get(frame.colorspace, matrix), _RANGES.get(frame.color_range, colour_range))


def _open(name: str, layout: Layout, **options: str) -> Any:
    codec = ffmpeg.codec(name, "r")
    # The picture's own header must not make us allocate more than the quota has counted.
    codec.options = {"err_detect": "explode", "max_pixels": str(decodable_area(layout.image)), **options}
    return codec


def _decode(codec: Any, packet: Any) -> list[Any] | None:
    try:
        frames: list[Any] = codec.decode(packet)
    except av.FFmpegError:
        return None
    return None if any(frame.is_corrupt for frame in frames) else frames


def _picture_of(frame: Any, matrix: str, colour_range: str) -> Picture:
    name = frame.format.name.replace("yuvj", "yuv")
    colours = (matrix, colour_range) if name.startswith("yuv") else ()
    return Picture.of_frame(Shape(name, frame.width, frame.height, *colours), frame)
