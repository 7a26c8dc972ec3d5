"""Single pictures from a recording's frames. Importing this loads PyAV."""

from fractions import Fraction
from functools import partial
from pathlib import Path

from v4l2d import client
from v4l2d.cli.files import replace_file
from v4l2d.video import geometry, h264, jpeg, pixels
from v4l2d.video.convert import ffmpeg
from v4l2d.video.convert.decoders import JpegDecoder
from v4l2d.video.layout import Layout, packed_image

from .chores import Chores
from .containers import PlanarDecoder
from .stamps import stamped, wall_time
from .writers import Data

_LATEST_INTERVAL_NS = 10**9


def is_whole_jpeg(data: Data, stream_format: client.Format) -> bool:
    image = packed_image(stream_format.format, stream_format.width, stream_format.height)
    return JpegDecoder(Layout(image, compressed=True)).decode([data]) is not None


def standalone_jpeg(data: Data, stream_format: client.Format) -> bytes:
    return geometry.tagged(jpeg.with_huffman_tables(bytes(data)), Fraction(*stream_format.sample_aspect))


class LatestPicture:
    """Replaces one JPEG about each second. Of H.264 and HEVC it takes only keyframes, so that `--copy` stays cheap."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._chores = Chores()
        self._due_ns = 0
        self._sets: h264.ParameterSets | None = None

    def offer(self, data: Data, timestamp_ns: int, stream_format: client.Format) -> None:
        if (fourcc := stream_format.format) in h264.FORMATS:
            self._sets = self._sets or h264.ParameterSets(fourcc)
            self._sets.update(data)
            if not h264.is_keyframe(data, fourcc):
                return
        if timestamp_ns >= self._due_ns and self._chores.is_idle:
            self._due_ns = timestamp_ns + _LATEST_INTERVAL_NS
            copy = (self._sets.prefix if self._sets else b"") + data
            self._chores.add(partial(self._save, copy, timestamp_ns, stream_format))

    def close(self) -> None:
        self._chores.finish()

    def _save(self, data: bytes, timestamp_ns: int, stream_format: client.Format) -> None:
        if stream_format.format in pixels.JPEG:
            picture = data if is_whole_jpeg(data, stream_format) else None
        else:
            picture = _encoded(data, stream_format)
        if picture:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            replace_file(self._path, stamped(standalone_jpeg(picture, stream_format), wall_time(timestamp_ns)))


def _encoded(data: bytes, stream_format: client.Format) -> bytes | None:
    decoder = PlanarDecoder(stream_format, "bt601", is_full_range=True)
    # An empty packet drains a decoder that holds frames back.
    if not (picture := decoder.decode(data) or (stream_format.format in h264.FORMATS and decoder.decode(b""))):
        return None
    encoder = ffmpeg.codec("mjpeg", "w", "yuv420p", decoder.width, decoder.height)
    encoder.time_base, encoder.color_range = Fraction(1), picture.color_range
    encoder.options = {"qmin": "3", "qmax": "3"}
    return bytes(encoder.encode(picture)[0])
