"""A file, pipe or URL that FFmpeg reads, as the packets and frames of its main video stream."""

import math
import os
import re
from collections.abc import Iterator
from typing import Any

import av

from v4l2d import errors
from v4l2d.common.text import quoted

_URL = re.compile(r"[a-z][a-z0-9+]+://")
_SECRETS = re.compile(r"(?<=//)[^/]*@|\?.*")  # A URL's password and query stay out of messages.
_LIVE_FORMATS = ("mpjpeg", "rtsp", "rtp", "sdp")
_LIVE_SCHEMES = ("udp:", "srt:")
_TEXT_FORMATS = ("tty", "bin", "xbin", "adf", "idf")  # FFmpeg would draw a .txt or .bin file as a terminal's screen.
_DEPENDENT = 1 << 19  # AV_DISPOSITION_DEPENDENT
_PROBE_MICROSECONDS = 500_000  # A live source stays behind by as much as was read ahead.
_NETWORK_TIMEOUT = 15.0
_MOST_BAD_PACKETS = 1000  # In a row. A stream that is joined in the middle has none good until its next keyframe.


def is_file(source: str) -> bool:
    return source != "-" and os.path.isfile(source)  # noqa: PTH113 - Path.is_file raises for a long URL.


def can_repeat(source: str) -> bool:
    return is_file(source) or bool(_URL.match(source))


class Media:
    def __init__(self, source: str, rate: float) -> None:
        """`rate` is for a source that has none of its own, such as JPEGs in a row."""
        self.is_url = bool(_URL.match(source))
        self.is_file = is_file(source)
        self.name = "Standard input" if source == "-" else quoted(_SECRETS.sub("", source) if self.is_url else source)
        self.failure: errors.Error | None = None  # Why it has ended early.
        self._container: Any
        self._bad_packets = 0
        options = {"framerate": str(rate), "pattern_type": "none"}  # A % in a picture's name is no pattern.
        if not self.is_file:
            options["analyzeduration"] = str(_PROBE_MICROSECONDS)
        address = "pipe:0" if source == "-" else source if self.is_url else f"file:{source}"
        try:
            self._container = av.open(
                address,
                container_options=options,
                metadata_errors="replace",
                timeout=_NETWORK_TIMEOUT if self.is_url else None,
            )
        except (av.FFmpegError, OSError) as error:
            raise self._unreadable(error) from None
        self._stream = self._container.streams.best("video")
        if self._stream is None or self._container.format.name in _TEXT_FORMATS:
            raise errors.InvalidArgument(f"{self.name} holds no video and no picture.")
        if self._stream.codec_context is None:
            raise errors.NotSupported(f"{self.name} has a video codec that PyAV cannot decode. Convert it with ffmpeg.")
        if self._is_tiled():
            raise errors.NotSupported(
                f"{self.name} is a HEIC or AVIF picture in tiles, as phones write them, which PyAV cannot join. "
                "Save it as JPEG or PNG."
            )
        # Frame threads hold a live source's frames back.
        self._stream.thread_type = "AUTO" if self.is_file else "SLICE"
        self.rate = float(self._stream.guessed_rate or rate)
        if not 1 / 3600 < self.rate < 1000:  # An album's cover claims 90000.
            self.rate = rate
        self.sample_aspect = float(self._stream.sample_aspect_ratio or 1)
        # Its sender keeps the pace. A phone's MJPEG has no timestamps, and FFmpeg would make up 25 a second.
        is_sent_live = self._container.format.name in _LIVE_FORMATS or source.startswith(_LIVE_SCHEMES)
        self.is_live = is_sent_live and not self.is_file
        self.may_jump = bool(self._flags & av.format.Flags.ts_discont)  # Its timestamps, as in joined broadcasts.
        self.start = float((self._stream.start_time or 0) * self._stream.time_base)
        self.duration = self._duration()
        self._packets: Iterator[Any] = self._container.demux(self._stream)
        self.first_frames = self._decode_first_frames()

    def close(self) -> None:
        self._container.close()

    def next_packet(self) -> Any:
        """None at the end. The last one is empty, and makes the decoder give up the frames that it holds."""
        try:
            return None if self.failure else next(self._packets, None)
        except (av.FFmpegError, OSError) as error:
            self.failure = self._unreadable(error)
            return None

    def decode(self, packet: Any) -> list[Any]:
        """A damaged packet gives no frames."""
        try:
            frames: list[Any] = packet.decode()
        except av.FFmpegError:
            self._bad_packets += 1
            if self._bad_packets > _MOST_BAD_PACKETS:
                self.failure = self._undecodable()
            return []
        self._bad_packets = 0
        return frames

    def forget_frames(self) -> None:
        """Before the decoder goes on at a later keyframe."""
        self._stream.codec_context.flush_buffers()

    def seek(self, seconds: float) -> None:
        """Go to the last keyframe before that time."""
        try:
            self._container.seek(int(seconds / self._stream.time_base), stream=self._stream)
        except av.FFmpegError:  # The player decodes its way there.
            return
        self._packets = self._container.demux(self._stream)

    def _decode_first_frames(self) -> list[Any]:
        while (packet := self.next_packet()) is not None:
            if frames := self.decode(packet):
                return frames
        if not self.is_file and "mp4" in self._container.format.name:
            raise errors.InvalidArgument(
                f"{self.name} cannot seek, as an MP4 video with its index at the end needs. Save it as a file first."
            )
        raise self.failure or self._undecodable()

    def _is_tiled(self) -> bool:
        """FFmpeg gives each tile a stream of its own. PyAV 14.0 has no `disposition`."""
        dispositions = (getattr(stream, "disposition", None) for stream in self._container.streams.video)
        return sum(bool(each and each.value & _DEPENDENT) for each in dispositions) > 1

    def _undecodable(self) -> errors.Error:
        if self._stream.codec_context.name == "webp":
            return errors.InvalidArgument(
                f"{self.name} is an animated WebP, which FFmpeg cannot decode, or it is damaged. Save it as a GIF."
            )
        return errors.InvalidArgument(f"{self.name} has no frame that can be decoded. It may be damaged or cut short.")

    @property
    def _flags(self) -> av.format.Flags:
        return av.format.Flags(self._container.format.flags)

    def _duration(self) -> float:
        """Infinite unless the source can seek, and its timestamps can be trusted for that."""
        if not self.is_file or self.may_jump or self._flags & av.format.Flags.no_timestamps:
            return math.inf
        if self._stream.duration:
            return float(self._stream.duration * self._stream.time_base)
        return self._container.duration / av.time_base if self._container.duration else math.inf

    def _unreadable(self, error: av.FFmpegError | OSError) -> errors.Error:
        if isinstance(error, av.InvalidDataError | EOFError):
            return errors.InvalidArgument(f"{self.name} is no video or picture that FFmpeg knows, or it is damaged.")
        if isinstance(error, av.ExitError):
            return errors.Timeout(f"{self.name} has sent nothing for {_NETWORK_TIMEOUT:g} s.")
        is_the_networks = self.is_url and not isinstance(error, av.ProtocolNotFoundError)
        kind = errors.Failed if is_the_networks else errors.InvalidArgument
        return kind(f"{self.name} cannot be read: {error.strerror}.")
