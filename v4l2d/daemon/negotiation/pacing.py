"""Frame rates: making a lower one by skipping frames, and measuring the one that results."""

from collections.abc import Iterable

_SECOND = 1_000_000_000
_MEASURING_WINDOW = 3 * _SECOND
_SAME_RATE = 1.002  # 29.97 passes for 30.


def is_faster(fps: float, other: float) -> bool:
    """False if either is unknown."""
    return bool(other) and fps > other * _SAME_RATE


class Pacer:
    """Picks frames by their timestamps, so that a camera which slows down in dim light loses its spare frames first."""

    def __init__(self, camera_fps: float, client_fps: float) -> None:
        self.rates = camera_fps, client_fps
        self._camera_period = round(_SECOND / camera_fps)
        self._period = round(_SECOND / client_fps)
        self._due: int | None = None

    def periods_served(self, timestamp_ns: int) -> int:
        """0 for a frame to skip. Otherwise 1, plus the client's frame periods that have passed with no frame."""
        late = 0 if self._due is None else timestamp_ns - self._due
        if -self._period - self._camera_period < late < -self._camera_period // 2:
            return 0
        keeps_the_beat = self._due is not None and abs(late) <= self._camera_period
        self._due = timestamp_ns - (late if keeps_the_beat else 0) + self._period
        return 1 + max(late + self._camera_period // 2, 0) // self._period


class AlignedPacer(Pacer):
    """Picks the first frame in each period of the monotonic clock, so that several cameras pick the same moments."""

    def __init__(self, camera_fps: float, client_fps: float) -> None:
        super().__init__(camera_fps, client_fps)
        self._last_slot: int | None = None

    def periods_served(self, timestamp_ns: int) -> int:
        slot, late = divmod(timestamp_ns, self._period)
        if self._last_slot is None:
            self._last_slot = slot - (late < self._camera_period)
        served, self._last_slot = max(slot - self._last_slot, 0), slot
        return served


def measured_rate(timestamps_ns: Iterable[int], now_ns: int) -> float:
    """Over the last three seconds, or the last two frames. It falls towards 0 when frames stop."""
    stamps = list(timestamps_ns)
    recent = [stamp for stamp in stamps[:-2] if stamp > now_ns - _MEASURING_WINDOW] + stamps[-2:]
    if len(recent) < 2 or recent[-1] <= recent[0]:
        return 0.0
    period, silence = (recent[-1] - recent[0]) / (len(recent) - 1), now_ns - recent[-1]
    if silence > max(_MEASURING_WINDOW, 3 * period):
        return 0.0
    overdue = max(silence - 2 * period - _SECOND / 4, 0)  # A frame is stamped well before it is delivered.
    return (len(recent) - 1) * _SECOND / (recent[-1] - recent[0] + overdue)
