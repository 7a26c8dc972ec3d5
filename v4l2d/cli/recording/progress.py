"""Following a capture: counting its frames, showing the count on a terminal, and noticing Ctrl-C."""

import signal
import sys
import time
from contextlib import suppress

from v4l2d import client

_REDRAW_INTERVAL = 0.25


class Progress:
    def __init__(self, stream_format: client.Format) -> None:
        self.format = stream_format
        self.frames = 0
        self.dropped = 0
        self._first_ns = self._last_ns = 0
        self._last_sequence = 0
        self._drawn_at = 0.0

    @property
    def seconds(self) -> float:
        return (self._last_ns - self._first_ns) / 1e9

    def is_past(self, seconds: float | None, timestamp_ns: int) -> bool:
        half_a_frame = 0.5 / self.format.fps if self.format.fps else 0
        return bool(seconds and self.frames and (timestamp_ns - self._first_ns) / 1e9 >= seconds - half_a_frame)

    def count(self, sequence: int, timestamp_ns: int) -> None:
        if self.frames:
            self.dropped += sequence - self._last_sequence - 1
        else:
            self._first_ns = timestamp_ns
        self.frames += 1
        self._last_sequence, self._last_ns = sequence, timestamp_ns
        if time.monotonic() - self._drawn_at > _REDRAW_INTERVAL:
            self.show()

    def show(self, state: str = "running", end: str = "") -> None:
        self._drawn_at = time.monotonic()
        if sys.stderr.isatty():
            mode, rate = self.format, (self.frames - 1) / self.seconds if self.seconds else 0
            counts = f"{self.frames} frames  {rate:.1f} fps  {self.dropped} dropped"
            line = f"{mode.format} {mode.width}x{mode.height}  {counts}"
            line += "" if state == "running" else f"  ({state})"
            with suppress(OSError):  # The terminal may be closing, and the file is yet to be finished.
                print(f"\r{line}\x1b[K", end=end, file=sys.stderr, flush=True)

    def close(self) -> None:
        self.show(end="\n")


class Interruption:
    """The first Ctrl-C, `kill` or hangup is only noted. A second Ctrl-C or `kill` ends the program."""

    def __init__(self) -> None:
        self.happened = False
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._note)
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # As under nohup.
            signal.signal(signal.SIGHUP, self._note)

    def _note(self, number: int, _: object) -> None:
        self.happened = True
        if number != signal.SIGHUP:  # A closing terminal sends one, and its shell sends another.
            signal.signal(number, signal.SIG_DFL)
