"""Video files, with the camera's own timestamps. Importing this loads PyAV."""

import io
from datetime import UTC
from fractions import Fraction
from typing import Any

import av
import av.filter

from v4l2d import client, errors
from v4l2d.cli.values import QUALITIES
from v4l2d.common import usual
from v4l2d.video import convertible, geometry, h264, pixels
from v4l2d.video.convert import ffmpeg

from .target import H264_SUFFIXES, Target

_TIME_BASE = Fraction(1, 90_000)
_MATRICES = {"bt709": 1, "smpte240m": 7, "bt2020": 9}  # FFmpeg's numbers; all else is BT.601.
_BT601 = 6
# Each half second is whole on the disk, so that the file plays however the program ends.
_MUXERS = {
    ".mp4": ("mp4", {"movflags": "empty_moov+default_base_moof", "frag_duration": "500000", "flush_packets": "1"}),
    ".mkv": ("matroska", {"cluster_time_limit": "500", "flush_packets": "1"}),
    **dict.fromkeys(H264_SUFFIXES, ("h264", {"flush_packets": "1"})),
}
_LIMITED_RANGE, _FULL_RANGE = 1, 2
_FIELD_ORDERS = {geometry.TOP_FIRST: "t", geometry.BOTTOM_FIRST: "b"}  # The letter in FFmpeg's names.


class Y4mWriter:
    """The format has no timestamps, so a frame is repeated to fill the time of any that were missed."""

    def __init__(self, target: Target, most_frames: int | None, matrix: str) -> None:
        """The format cannot name its matrix either, and players take it to be BT.601."""
        stream_format = target.format
        self._decoder = PlanarDecoder(stream_format, matrix)
        self._rate = pixels.exact_rate(stream_format.fps or usual.FPS)
        self._most_frames = most_frames
        self._written = 0
        self._first_ns = 0
        self._last = b""
        width, height = self._decoder.width, self._decoder.height
        self._encoder = ffmpeg.codec("rawvideo", "w", "yuv420p", width, height)
        self._encoder.time_base = _TIME_BASE
        self._file = target.create()
        size, rate = f"W{width} H{height}", f"F{self._rate.numerator}:{self._rate.denominator}"
        shape = "I{} A{}:{}".format(_FIELD_ORDERS.get(stream_format.field_order, "p"), *stream_format.sample_aspect)
        start = f"XSTART={int(target.start.timestamp())}"  # Kept short: FFmpeg limits the length of the header.
        self._file.write(f"YUV4MPEG2 {size} {rate} {shape} C420jpeg XCOLORRANGE=LIMITED {start}\n".encode())

    def write(self, data: bytes | memoryview, timestamp_ns: int) -> bool:
        if picture := self._decoder.decode(data):
            self._first_ns = self._first_ns or timestamp_ns
            due = round((timestamp_ns - self._first_ns) * self._rate / 10**9)
            picture.pts, picture.time_base = self._written, _TIME_BASE
            frame = b"FRAME\n" + bytes(self._encoder.encode(picture)[0])
            for part in [*[self._last] * (due - self._written), frame]:
                if self._written != self._most_frames:
                    self._file.write(part)
                    self._written += 1
            self._last = frame
            self._file.check()
        return picture is not None

    def close(self) -> None:
        self._file.close()


class _Movie:
    """Matroska, MP4 or bare H.264."""

    def __init__(self, target: Target) -> None:
        self._first_ns = 0
        self._last_pts = -1
        self._rate = pixels.exact_rate(target.format.fps or usual.FPS)
        self._duration = round(1 / self._rate / _TIME_BASE)
        # Opened here, since FFmpeg would read a name such as "tcp:x.mkv" as an address.
        self._file = target.create()
        muxer, options = _MUXERS[target.suffix]
        self._container: Any = av.open(self._file, "w", muxer, container_options=options)
        self._container.metadata["creation_time"] = f"{target.start.astimezone(UTC):%Y-%m-%dT%H:%M:%S.%fZ}"

    def close(self) -> None:
        try:
            self._container.close()
        finally:
            self._file.close()

    def _pts(self, timestamp_ns: int) -> int:
        self._first_ns = self._first_ns or timestamp_ns
        pts = round((timestamp_ns - self._first_ns) / 1e9 / _TIME_BASE)
        self._last_pts = self._steadied(pts) if self._last_pts >= 0 else 0
        return self._last_pts

    def _steadied(self, pts: int) -> int:
        """Round to the frame period if that is close, since players guess a wrong rate from jitter. It cannot drift."""
        on_the_beat = self._last_pts + max(round((pts - self._last_pts) / self._duration), 1) * self._duration
        if abs(pts - on_the_beat) < self._duration / 4:
            return on_the_beat
        return max(pts, self._last_pts + 100)  # Matroska counts milliseconds, and no two frames may share one.

    def _mux(self, packet: Any) -> None:
        packet.duration = round(self._duration * _TIME_BASE / packet.time_base)
        self._container.mux(packet)


class EncodingWriter(_Movie):
    """H.264, or MPEG-4 where FFmpeg has no encoder for that."""

    def __init__(self, target: Target, quality: int | None) -> None:
        stream_format, has_x264 = target.format, "libx264" in av.codecs_available
        if target.suffix in H264_SUFFIXES and not has_x264:
            raise errors.NotSupported("This FFmpeg has no H.264 encoder. Name the file .mkv or .mp4.")
        self._decoder = PlanarDecoder(stream_format)
        super().__init__(target)
        quality = quality or QUALITIES["high"]
        if has_x264:  # With zerolatency, a crash loses no buffered frame.
            options = {"preset": "superfast", "tune": "zerolatency", "crf": f"{44 - 0.3 * quality:.1f}"}
        else:
            options = dict.fromkeys(("qmin", "qmax"), str(1 + (100 - quality) // 8))
        if order := _FIELD_ORDERS.get(stream_format.field_order):
            options |= {"flags": "+ildct+ilme", "field_order": 2 * order}
        self._video: Any = self._container.add_stream("libx264" if has_x264 else "mpeg4", self._rate, options)
        context: Any = self._video.codec_context
        context.width, context.height, context.pix_fmt = self._decoder.width, self._decoder.height, "yuv420p"
        context.time_base = self._video.time_base = _TIME_BASE if has_x264 else Fraction(1, 60_000)
        context.colorspace, context.color_range = _MATRICES.get(stream_format.encoding, _BT601), _LIMITED_RANGE
        context.sample_aspect_ratio = Fraction(*stream_format.sample_aspect)

    def write(self, data: bytes | memoryview, timestamp_ns: int) -> bool:
        if picture := self._decoder.decode(data):
            picture.pts, picture.time_base, picture.pict_type = self._pts(timestamp_ns), _TIME_BASE, 0
            self._encode(picture)
            self._file.check()
        return picture is not None

    def close(self) -> None:
        try:
            self._encode(None)
        finally:
            super().close()

    def _encode(self, picture: Any) -> None:
        for packet in self._video.encode(picture):
            self._mux(packet)


class CopyWriter(_Movie):
    """The camera's own H.264, HEVC or MJPEG."""

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self._fourcc = target.format.format
        self._aspect = Fraction(*target.format.sample_aspect)
        self._video: Any = None

    def write(self, data: bytes | memoryview, timestamp_ns: int) -> bool:
        is_inter_frame = self._fourcc in h264.FORMATS
        if not is_inter_frame and self._aspect != 1:
            data = geometry.tagged(bytes(data), self._aspect)
        if self._video is None:  # FFmpeg reads the codec's parameters from the first frame.
            with av.open(io.BytesIO(data), "r", self._fourcc.lower() if is_inter_frame else "mjpeg") as first:
                self._video = self._container.add_stream_from_template(first.streams.video[0])
            self._video.time_base = _TIME_BASE
        packet = ffmpeg.packet_of(data)
        packet.stream, packet.time_base = self._video, _TIME_BASE
        packet.pts = packet.dts = self._pts(timestamp_ns)
        packet.is_keyframe = not is_inter_frame or h264.is_keyframe(data, self._fourcc)
        self._mux(packet)
        self._file.check()
        return True


class PlanarDecoder:
    """Gives frames as planar 4:2:0, which every player takes."""

    def __init__(self, stream_format: client.Format, matrix: str = "", is_full_range: bool = False) -> None:
        """Without a `matrix`, the stream keeps its own."""
        name = stream_format.format
        if name not in convertible.INPUTS:
            raise errors.NotSupported(
                f"{name} cannot be put in a video file. Give --format yuyv, or write a .raw file."
            )
        self.width, self.height = max(stream_format.width & ~1, 2), max(stream_format.height & ~1, 2)
        self._format = stream_format
        self._source_matrix = stream_format.encoding or "bt601"
        self._matrix = matrix or self._source_matrix
        self._range = "full" if is_full_range else "limited"
        self._read = ffmpeg.frame_reader(name, stream_format.width, stream_format.height)
        self._scaler = av.video.reformatter.VideoReformatter()
        self._graph: Any = None

    def decode(self, data: bytes | memoryview) -> Any:
        """None if the frame is corrupt."""
        if self._format.format in convertible.RED_PLANE_FIRST:
            luma = self._format.width * self._format.height
            chroma = (len(data) - luma) // 2
            data = b"".join((data[:luma], data[luma + chroma :], data[luma : luma + chroma]))
        picture = self._read(data)
        if picture is None:
            return None
        if self._format.field_order in _FIELD_ORDERS or (self._matrix, self._range) != (self._source_matrix, "limited"):
            return self._filtered(picture)
        source_range = _FULL_RANGE if self._format.range == "full" else _LIMITED_RANGE
        ranges = {"src_color_range": source_range, "dst_color_range": _LIMITED_RANGE}
        return self._scaler.reformat(picture, self.width, self.height, "yuv420p", **ranges)

    def _filtered(self, picture: Any) -> Any:
        """For other colours, and for fields: each keeps its own colours, and the picture is marked for the encoder."""
        if self._graph is None:
            graph: Any = av.filter.Graph()
            size = {"width": picture.width, "height": picture.height}
            order = _FIELD_ORDERS.get(self._format.field_order)
            ranges = f"in_range={self._format.range}:out_range={self._range}"
            matrices = f"in_color_matrix={self._source_matrix}:out_color_matrix={self._matrix}"
            graph.link_nodes(
                graph.add_buffer(**size, format=picture.format, time_base=Fraction(1)),
                graph.add("scale", f"{self.width}:{self.height}:interl={int(bool(order))}:{ranges}:{matrices}"),
                graph.add("format", "yuv420p"),
                graph.add("setfield", f"{order}ff" if order else "prog"),
                graph.add("buffersink"),
            ).configure()
            self._graph = graph
        self._graph.push(picture)
        return self._graph.pull()
