"""Video files, with the camera's own timestamps. Importing this loads PyAV."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import av

from v4l2d import client, errors
from v4l2d.video import convertible, ffmpeg, pixels

_TIME_BASE = Fraction(1, 90_000)
_USUAL_FPS = 30
_ENCODERS = {"libx264": {"preset": "superfast", "crf": "20", "bf": "0"}, "mpeg4": {"qmin": "2", "qmax": "4"}}
_FULL_RANGE, _LIMITED_RANGE = 2, 1
_MATRICES = {"bt709": 1, "smpte240m": 7, "bt2020": 9}  # FFmpeg's numbers; all else is BT.601.
_BT601 = 6


class _Decoder:
    """Makes planar 4:2:0 of limited range, which every player takes."""

    def __init__(self, stream_format: client.Format) -> None:
        name = stream_format.format
        if name not in convertible.INPUTS:
            raise errors.NotSupported(
                f"{name} cannot be put in a video file. Give --format yuyv, or write a .raw file."
            )
        self.width, self.height = max(stream_format.width & ~1, 2), max(stream_format.height & ~1, 2)
        self._swaps_planes = name in convertible.RED_PLANE_FIRST
        self._range = _FULL_RANGE if stream_format.range == "full" else _LIMITED_RANGE
        self._codec = ffmpeg.decoder_for(name, stream_format.width, stream_format.height)
        self._scaler = av.video.reformatter.VideoReformatter()

    def decode(self, frame: client.Frame) -> Any:
        """None if the frame is corrupt."""
        data = bytes(frame.data)
        if self._swaps_planes:
            width, height = frame.format.width, frame.format.height
            luma, chroma = width * height, (len(data) - width * height) // 2
            data = data[:luma] + data[luma + chroma :] + data[luma : luma + chroma]
        picture = ffmpeg.decode(self._codec, data)
        if picture is None:
            return None
        ranges = {"src_color_range": self._range, "dst_color_range": _LIMITED_RANGE}
        return self._scaler.reformat(picture, self.width, self.height, "yuv420p", **ranges)


class Y4mWriter:
    """The format has no timestamps, so a frame is repeated to fill the time of any that were missed."""

    def __init__(self, path: Path, stream_format: client.Format, most_frames: int | None) -> None:
        self._decoder = _Decoder(stream_format)
        self._rate = pixels.exact_rate(stream_format.fps or _USUAL_FPS)
        self._most_frames = most_frames
        self._written = 0
        self._first_ns = 0
        self._last = b""
        width, height = self._decoder.width, self._decoder.height
        self._encoder = ffmpeg.codec("rawvideo", "w", "yuv420p", width, height)
        self._encoder.time_base = _TIME_BASE
        self._file = path.open("wb")
        size, rate = f"W{width} H{height}", f"F{self._rate.numerator}:{self._rate.denominator}"
        self._file.write(f"YUV4MPEG2 {size} {rate} Ip A1:1 C420jpeg XCOLORRANGE=LIMITED\n".encode())

    def write(self, frame: client.Frame) -> None:
        if picture := self._decoder.decode(frame):
            self._first_ns = self._first_ns or frame.timestamp_ns
            due = round((frame.timestamp_ns - self._first_ns) * self._rate / 10**9)
            data = bytes(self._encoder.encode(picture)[0])
            for part in [*[self._last] * (due - self._written), data]:
                if self._written != self._most_frames:
                    self._file.writelines((b"FRAME\n", part))
                    self._written += 1
            self._last = data

    def close(self) -> None:
        self._file.close()


class MovieWriter:
    """H.264 in Matroska or MP4."""

    def __init__(self, path: Path, stream_format: client.Format, _: int | None) -> None:
        self._decoder = _Decoder(stream_format)
        self._first_ns = 0
        self._last_pts = -1
        rate = pixels.exact_rate(stream_format.fps or _USUAL_FPS)
        self._duration = round(1 / rate / _TIME_BASE)
        # Opened here, since FFmpeg would read a name such as "tcp:x.mkv" as an address.
        self._file = path.open("wb")
        self._container: Any = av.open(self._file, "w", "mp4" if path.suffix.lower() == ".mp4" else "matroska")
        codec = next(name for name in _ENCODERS if name in av.codecs_available)
        self._video: Any = self._container.add_stream(codec, rate, _ENCODERS[codec])
        context: Any = self._video.codec_context
        context.width, context.height, context.pix_fmt = self._decoder.width, self._decoder.height, "yuv420p"
        context.time_base = self._video.time_base = _TIME_BASE if codec == "libx264" else Fraction(1, 60_000)
        context.colorspace, context.color_range = _MATRICES.get(stream_format.encoding, _BT601), _LIMITED_RANGE

    def write(self, frame: client.Frame) -> None:
        if picture := self._decoder.decode(frame):
            self._first_ns = self._first_ns or frame.timestamp_ns
            pts = round((frame.timestamp_ns - self._first_ns) / 1e9 / _TIME_BASE)
            picture.pts = self._last_pts = self._steadied(pts) if self._last_pts >= 0 else 0
            picture.time_base, picture.pict_type = _TIME_BASE, 0
            self._mux(picture)

    def close(self) -> None:
        try:
            self._mux(None)
            self._container.close()
        finally:
            self._file.close()

    def _steadied(self, pts: int) -> int:
        """Take out the jitter of delivery, from which players would guess a wrong rate. Errors never add up."""
        on_the_beat = self._last_pts + max(round((pts - self._last_pts) / self._duration), 1) * self._duration
        if abs(pts - on_the_beat) < self._duration / 4:
            return on_the_beat
        return max(pts, self._last_pts + 100)  # Matroska counts milliseconds, and no two frames may share one.

    def _mux(self, picture: Any) -> None:
        for packet in self._video.encode(picture):
            packet.duration = round(self._duration * _TIME_BASE / packet.time_base)
            self._container.mux(packet)
