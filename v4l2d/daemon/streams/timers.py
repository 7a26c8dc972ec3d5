"""When a capture session tries again after a fault, and when it lets the camera go back to a cheaper mode."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from v4l2d import errors
from v4l2d.daemon.negotiation.demand import Demand

_FIRST_RETRY, _SLOWEST_RETRY, _SLOWEST_SIGNAL_RETRY = 0.1, 8.0, 1.0
_HEALTHY_RUN = 10.0
_SHORTEST_LINGER, _LONGEST_LINGER = 5.0, 80.0


class Timer(Protocol):
    def cancel(self) -> None: ...


class Clock(Protocol):
    """The part of an event loop that a session uses. Tests give it one whose time is virtual."""

    def time(self) -> float: ...

    def call_at(self, when: float, callback: Callable[[], object], /) -> Timer: ...

    def call_soon_threadsafe(self, callback: Callable[[], object], /) -> object: ...


class Backoff:
    def __init__(self) -> None:
        self.retry_at = 0.0
        self._delay = _FIRST_RETRY

    def note_fault(self, fault: Exception, now: float, run_seconds: float = 0) -> None:
        if run_seconds > _HEALTHY_RUN:
            self._delay = _FIRST_RETRY
        slowest = _SLOWEST_SIGNAL_RETRY if isinstance(fault, errors.NoSignal) else _SLOWEST_RETRY
        self.retry_at = now + min(self._delay, slowest)
        self._delay = min(self._delay * 2, _SLOWEST_RETRY)


class Linger:
    """A stream's demand outlasts it for a while, so that snapshots on a timer do not restart the camera twice each."""

    def __init__(self) -> None:
        self._until: dict[Demand, float] = {}
        self._seconds = _SHORTEST_LINGER
        self._lowered_at: float | None = None

    @property
    def demands(self) -> list[Demand]:
        return list(self._until)

    @property
    def next_expiry(self) -> float | None:
        return min(self._until.values(), default=None)

    def keep(self, demand: Demand, now: float) -> None:
        self._until[replace(demand, is_pinned=False)] = now + self._seconds

    def expire(self, now: float) -> bool:
        """Whether any demand has just run out."""
        count = len(self._until)
        self._until = {demand: until for demand, until in self._until.items() if until > now}
        return len(self._until) < count

    def note_mode_lowered(self, now: float) -> None:
        self._lowered_at = now

    def note_mode_raised(self, now: float) -> None:
        """If the mode was lowered not long ago, a client comes at intervals: linger long enough to bridge them."""
        if self._lowered_at is not None:
            longer, self._lowered_at = (self._seconds + now - self._lowered_at) * 1.25, None
            self._seconds = longer if longer <= _LONGEST_LINGER else _SHORTEST_LINGER
