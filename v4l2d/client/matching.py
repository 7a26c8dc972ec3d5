"""Which frames of several cameras belong together. It does no I/O, and all times are in nanoseconds."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Generic, Protocol, TypeVar

_INTERVALS_KEPT = 5
_JITTER = 0.1


class Stamped(Protocol):
    sequence: int
    timestamp_ns: int


_F = TypeVar("_F", bound=Stamped)


class Matcher(Generic[_F]):
    def __init__(self, periods: Sequence[float], tolerance: float | None = None) -> None:
        self.held: list[deque[_F]] = [deque() for _ in periods]
        self.closest = math.inf  # The smallest spread that was refused since the last set.
        self._tolerance = tolerance
        self._intervals = [deque([period] * _INTERVALS_KEPT, _INTERVALS_KEPT) for period in periods]
        self._last: list[tuple[int, int] | None] = [None for _ in periods]

    @property
    def tolerance(self) -> float:
        """By default just enough that each frame of the slowest camera finds partners, whatever the phases.

        Of n cameras with one period, some n frames always lie within (n - 1) / n of that period. The periods are
        measured, since a camera in dim light is slower than it says.
        """
        if self._tolerance is not None:
            return self._tolerance
        periods = sorted(sorted(intervals)[_INTERVALS_KEPT // 2] for intervals in self._intervals)
        return periods[-2:][0] * (1 - (1 - _JITTER) / len(periods))

    def add(self, camera: int, frame: _F) -> None:
        if (last := self._last[camera]) and frame.sequence > last[0]:
            self._intervals[camera].append((frame.timestamp_ns - last[1]) / (frame.sequence - last[0]))
        self._last[camera] = frame.sequence, frame.timestamp_ns
        self.held[camera].append(frame)

    def take(self) -> tuple[_F, ...] | None:
        """The earliest set. Frames that can be in no set any more are dropped."""
        tolerance = self.tolerance
        while all(self.held):
            oldest = min(self.held, key=lambda frames: frames[0].timestamp_ns)
            spread = max(frames[0].timestamp_ns for frames in self.held) - oldest[0].timestamp_ns
            if spread <= tolerance:
                self.closest = math.inf
                return tuple(frames.popleft() for frames in self.held)
            self.closest = min(self.closest, spread)
            oldest.popleft()
        return None
