"""Sending a source's frames when they are due. Its clock runs on while nobody watches, but nothing is decoded."""

import math
import time
from typing import Any

import av

from v4l2d import client, errors
from v4l2d.video.fitting import FrameFitter

from .media import Media

_LARGEST_STEP_BACK, _LARGEST_JUMP = 1.0, 10.0  # Seconds between two timestamps. Beyond them, a new timeline begins.
_EARLY = 0.4  # A frame may come this part of the camera's period early, so that jitter drops none.
_LARGEST_BACKLOG = 64 << 20  # Bytes.


class Timeline:
    """Turns a source's timestamps into times on the monotonic clock."""

    def __init__(self, media: Media, start_at: float) -> None:
        self._media = media
        self._last: float = media.first_frames[0].time or 0.0
        self._origin = start_at - self._last
        self._step = 0.0  # For a frame with no timestamp.

    def due(self, timestamp: float | None) -> float:
        following, self._step = self._last + self._step, 1 / self._media.rate
        timestamp = following if timestamp is None else timestamp
        step = timestamp - self._last
        if step < -_LARGEST_STEP_BACK or (step > _LARGEST_JUMP and self._media.may_jump):
            self._origin += following - timestamp
        self._last = timestamp
        return time.monotonic() if self._media.is_live else self._origin + timestamp

    @property
    def end_at(self) -> float:
        return self._origin + self._media.start + self._media.duration

    def seek_to(self, now: float) -> None:
        """A time past the end belongs to a later round of the loop."""
        start = self._media.start
        position = start + max(now - self._origin - start, 0) % self._media.duration
        self._origin, self._last = now - position, -math.inf
        self._media.seek(position)


class Player:
    def __init__(self, camera: client.VirtualCamera, width: int, height: int, fps: float, is_looping: bool) -> None:
        self._camera, self._fitter, self._is_looping = camera, FrameFitter(width, height), is_looping
        self._period = 1 / fps
        self._frame: Any = None  # What the source shows now.
        self._sample_aspect = 1.0
        self._pixels: bytes | None = None  # That frame, once it has been fitted.
        self._send_at = 0.0
        self._end_at = 0.0  # Of the last frame.

    def play(self, media: Media) -> None:
        """Returns once the last frame has been sent. A picture never ends."""
        self._sample_aspect = media.sample_aspect
        self._fit(media.first_frames[0])  # Before the clock starts, since it can be slow.
        timeline = Timeline(media, max(self._end_at, time.monotonic()))
        frames, count, resumed_at = media.first_frames, 0, 0.0
        while True:
            for frame in frames:
                due = timeline.due(frame.time)
                self._end_at = due + _duration_of(frame, media)
                if self._end_at > resumed_at:  # A seek ends at an earlier keyframe.
                    self._show(frame, due)
            count += len(frames)
            if count > 1 and not self._camera.wanted:
                if math.isinf(media.duration):
                    self._skim(media, timeline)
                elif resumed_at := self._sleep(timeline):
                    timeline.seek_to(resumed_at)
                else:
                    return
            if (packet := media.next_packet()) is None:
                break
            frames = media.decode(packet)
        if count == 1 and not (media.failure or media.is_live):
            self._hold(math.inf)

    def finish(self) -> None:
        """Let the last frame have its time."""
        self._hold(self._end_at)

    def _sleep(self, timeline: Timeline) -> float:
        """Returns the time at which someone began to watch, or 0 if the file has ended before."""
        self._frame = None
        left = None if self._is_looping else max(timeline.end_at - time.monotonic(), 0)
        is_wanted, now = self._camera.wait_until_wanted(left), time.monotonic()
        return now if is_wanted and (self._is_looping or now < timeline.end_at) else 0.0

    def _skim(self, media: Media, timeline: Timeline) -> None:
        """Read on until someone watches. The packets since the last keyframe are kept, and decoded then."""
        backlog: list[Any] = []
        size, is_continuous, self._frame = 0, True, None
        while not self._camera.wait_until_wanted(0) and (packet := media.next_packet()) is not None and packet.size:
            if packet.is_keyframe or size > _LARGEST_BACKLOG:
                backlog, size, is_continuous = [], 0, False
            backlog.append(packet)
            size += packet.size
            ticks = packet.pts if packet.dts is None else packet.dts
            due = timeline.due(None if ticks is None else float(ticks * packet.time_base))
            self._end_at = due + 1 / media.rate
            self._hold(due)
        if not is_continuous:
            media.forget_frames()
        for packet in backlog if self._camera.wanted else ():
            for self._frame in media.decode(packet):
                self._pixels = None

    def _show(self, frame: Any, due: float) -> None:
        """Frames beyond the camera's rate are skipped, also while the player catches up."""
        self._hold(due)
        self._frame, self._pixels = frame, None
        if time.monotonic() >= self._send_at - _EARLY * self._period and self._camera.wanted:
            self._send()

    def _hold(self, until: float) -> None:
        """Repeat the present frame meanwhile, since a camera whose producer is silent turns black."""
        while (left := until - (now := time.monotonic())) > 0:
            if not self._camera.wanted:
                self._camera.wait_until_wanted(None if math.isinf(left) else left)
            elif self._frame is None or until - max(self._send_at, now) < (1 - _EARLY) * self._period:
                time.sleep(left)
            else:
                time.sleep(max(self._send_at - now, 0))
                self._send()

    def _send(self) -> None:
        self._send_at = max(self._send_at, time.monotonic() - _EARLY * self._period) + self._period
        self._pixels = self._pixels or self._fit(self._frame)
        self._camera.send(self._pixels)

    def _fit(self, frame: Any) -> bytes:
        try:
            return self._fitter.fit(frame, self._sample_aspect)
        except av.FFmpegError as error:
            raise errors.NotSupported(
                f"Its {frame.format.name} frames of {frame.width}x{frame.height} cannot be scaled: {error.strerror}. "
                "Convert it with ffmpeg."
            ) from None


def _duration_of(frame: Any, media: Media) -> float:
    ticks = getattr(frame, "duration", 0)  # PyAV 14 has none.
    return float(ticks * frame.time_base) if ticks and frame.time_base else 1 / media.rate
