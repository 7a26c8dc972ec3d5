"""When a capture session tries again after a fault, and when it lets the camera come down."""

import time
from dataclasses import replace

from v4l2d import errors
from v4l2d.daemon.negotiation.demand import Demand

_FIRST_RETRY, _SLOWEST_RETRY, _SLOWEST_SIGNAL_RETRY = 0.1, 8.0, 1.0
_HEALTHY_RUN = 10.0
_SHORTEST_LINGER, _LONGEST_LINGER = 5.0, 80.0


class Backoff:
    def __init__(self) -> None:
        self.retry_at = 0.0
        self._delay = _FIRST_RETRY

    def note_fault(self, fault: errors.Error, run_seconds: float) -> None:
        if run_seconds > _HEALTHY_RUN:
            self._delay = _FIRST_RETRY
        slowest = _SLOWEST_SIGNAL_RETRY if isinstance(fault, errors.NoSignal) else _SLOWEST_RETRY
        self.retry_at = time.monotonic() + min(self._delay, slowest)
        self._delay = min(self._delay * 2, _SLOWEST_RETRY)


class Linger:
    """A stream's demand outlasts it for a while, so that snapshots on a timer do not restart the camera twice each."""

    def __init__(self) -> None:
        self._until: dict[Demand, float] = {}
        self._seconds = _SHORTEST_LINGER
        self._came_down_at: float | None = None

    @property
    def demands(self) -> list[Demand]:
        return list(self._until)

    @property
    def next_expiry(self) -> float | None:
        return min(self._until.values(), default=None)

    def keep(self, demand: Demand) -> None:
        self._until[replace(demand, is_pinned=False)] = time.monotonic() + self._seconds

    def expire(self) -> bool:
        """Whether any demand has just run out."""
        count, now = len(self._until), time.monotonic()
        self._until = {demand: until for demand, until in self._until.items() if until > now}
        return len(self._until) < count

    def note_coming_down(self) -> None:
        self._came_down_at = time.monotonic()

    def note_going_up(self) -> None:
        """If coming down was in vain, wait longer the next time: a slower timer is at work."""
        if self._came_down_at is not None:
            was_down_for, self._came_down_at = time.monotonic() - self._came_down_at, None
            longer = (self._seconds + was_down_for) * 1.25
            self._seconds = longer if longer <= _LONGEST_LINGER else _SHORTEST_LINGER
