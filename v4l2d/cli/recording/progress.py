"""Following a capture: its frames and gaps, the count on a terminal, and Ctrl-C."""

import signal
import sys
import time
from contextlib import suppress
from dataclasses import dataclass

from v4l2d import client
from v4l2d.cli.output import warn

TICK = 0.2  # The longest wait between two looks at the clock and at Ctrl-C.
_REDRAW_INTERVAL = 0.25
_SHORTEST_SILENCE = 1.0  # In a running stream. A shorter pause is no gap, and neither is one of under three frames.
_SILENT = "silent"
# A warning needs this many dropped frames, and this share of a window. The next one comes after the pause.
_LEAST_DROPS, _LEAST_DROP_SHARE, _DROP_WINDOW, _DROP_WARNING_PAUSE = 10, 0.1, 100, 600.0
_CAUSES = {
    "waiting": "the stream waits for the camera or for v4l2d",
    "blocked": "access to the camera is blocked",
    _SILENT: "no frames arrive",
}


@dataclass
class Gap:
    start: float  # The last frame before it, in seconds from the first.
    cause: str  # The state of the stream, or "silent" if that was running.
    seconds: float = 0.0
    resumed: bool = False


class Progress:
    def __init__(self, stream_format: client.Format, advice: str = "") -> None:
        """`advice` is what to do about dropped frames."""
        self.format = stream_format
        self.frames = 0
        self.dropped = 0
        self.gaps: list[Gap] = []
        self._open_gap: Gap | None = None
        self._period = 1 / stream_format.fps if stream_format.fps else 0.0
        self._last_interval = 0.0  # A long exposure makes it longer than the period.
        self._first_ns = self._last_ns = 0
        self._last_sequence = 0
        self._drawn_at = 0.0
        self._advice = advice
        self._window_frames = self._window_dropped = 0
        self._quiet_until = 0.0

    @property
    def seconds(self) -> float:
        return (self._last_ns - self._first_ns) / 1e9

    def is_past(self, seconds: float | None, timestamp_ns: int) -> bool:
        return bool(seconds and self.frames and (timestamp_ns - self._first_ns) / 1e9 >= seconds - self._period / 2)

    def count(self, sequence: int, timestamp_ns: int) -> None:
        if self.frames:
            dropped, interval = sequence - self._last_sequence - 1, (timestamp_ns - self._last_ns) / 1e9
            if self._is_silence(interval - dropped * self._period):  # Dropped frames have a count of their own.
                self._begin_gap(_SILENT)
            self._window_frames += 1
            if gap := self._open_gap:
                gap.seconds, gap.resumed, self._open_gap = round(interval, 3), True, None
                self._warn(f"Frames are back, after a gap of {interval:.1f} s.")
            self._window_dropped += 0 if gap and gap.cause != _SILENT else dropped
            if self._window_frames + self._window_dropped >= _DROP_WINDOW:
                self._judge_drops()
            self.dropped += dropped
            self._last_interval = interval
        else:
            self._first_ns = timestamp_ns
        self.frames += 1
        self._last_sequence, self._last_ns = sequence, timestamp_ns
        if time.monotonic() - self._drawn_at > _REDRAW_INTERVAL:
            self._show()

    def note_idle(self, state: str, now_ns: int) -> None:
        """A wait for a frame has brought none."""
        idle = (now_ns - self._last_ns) / 1e9
        if self.frames and state != "running" and idle >= TICK:  # A pipe's state can overtake its last frames.
            self._begin_gap(state)
        elif self.frames and self._is_silence(idle):
            self._begin_gap(_SILENT)
        self._show(state)

    def finish(self, now_ns: int) -> None:
        """The capture has ended without an error. Say so if its end is missing."""
        self._judge_drops()
        if gap := self._open_gap:
            gap.seconds = round((now_ns - self._last_ns) / 1e9, 3)
            self._warn(f"Frames never came back. The recording ends with a gap of {gap.seconds:.1f} s.")
        elif not self.frames:
            self._warn("No frame came, so nothing was recorded.")

    def close(self) -> None:
        self._show(end="\n")

    def _judge_drops(self) -> None:
        dropped, due = self._window_dropped, self._window_frames + self._window_dropped
        self._window_frames = self._window_dropped = 0
        if dropped >= max(_LEAST_DROPS, due * _LEAST_DROP_SHARE) and self.seconds >= self._quiet_until:
            self._quiet_until = self.seconds + _DROP_WARNING_PAUSE
            self._warn(f"{dropped} of the last {due} frames were dropped. {self._advice}")

    def _is_silence(self, seconds: float) -> bool:
        return seconds > max(_SHORTEST_SILENCE, 3 * self._period, 3 * self._last_interval)

    def _begin_gap(self, cause: str) -> None:
        """A gap keeps its first known cause: a stream that was blocked passes through "waiting" as it resumes."""
        if (gap := self._open_gap) is None:
            gap = self._open_gap = Gap(round(self.seconds, 3), cause)
            self.gaps.append(gap)
        elif gap.cause == _SILENT != cause:
            gap.cause = cause
        else:
            return
        self._warn(f"The recording has a gap from {gap.start:.1f} s: {_CAUSES.get(cause, cause)}.")

    def _warn(self, text: str) -> None:
        with suppress(OSError):  # The terminal may be closing, and the file is yet to be finished.
            sys.stderr.write("\r\x1b[K" * sys.stderr.isatty())  # Erase the count.
            warn(text)

    def _show(self, state: str = "running", end: str = "") -> None:
        self._drawn_at = time.monotonic()
        if sys.stderr.isatty():
            mode, rate = self.format, (self.frames - 1) / self.seconds if self.seconds else 0
            counts = f"{self.frames} frames  {rate:.1f} fps  {self.dropped} dropped"
            line = f"{mode.format} {mode.width}x{mode.height}  {counts}"
            line += "" if state == "running" else f"  ({state})"
            with suppress(OSError):
                print(f"\r{line}\x1b[K", end=end, file=sys.stderr, flush=True)


class Interruption:
    """The first Ctrl-C, `kill` or hangup is only noted. A second Ctrl-C or `kill` ends the program."""

    def __init__(self) -> None:
        self.happened = False
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._note)
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup ignores it, and that must hold.
            signal.signal(signal.SIGHUP, self._note)

    def _note(self, number: int, _: object) -> None:
        self.happened = True
        if number != signal.SIGHUP:  # A closing terminal sends one, and its shell sends another.
            signal.signal(number, signal.SIG_DFL)
