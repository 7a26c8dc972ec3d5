"""What a node's timing shows: how long to wait for a frame, which modes are slow, and which frames were lost."""

from collections.abc import Callable

from v4l2d.daemon.sources.source import Mode

_SHORTEST_TIMEOUT, _FIRST_TIMEOUT, _LONGEST_TIMEOUT = 2.0, 8.0, 120.0
_TIMEOUT_IN_PERIODS = 5
_SLOW = 0.75  # Of the rate that the streams need.
_LONG_EXPOSURE = 0.1  # Of the agreed rate. A crowded bus is never that slow.
_LONGEST_GAP = 1 << 16  # A larger jump means that the driver has reset its count.
_FEWEST_EMPTY_PERIODS, _MOST_EMPTY_PERIODS = -0.25, 8.0  # So that a rate that is a little off does not add up.


class ObservedTiming:
    """Of one node, since it was plugged in."""

    def __init__(self, is_usb: bool, note_quirk: Callable[[str, str], None]) -> None:
        self.first_frame_timeout = _FIRST_TIMEOUT
        self.slow_modes: set[Mode] = set()
        self._longest_wait = 0.0  # Between two frames.
        self._is_slow_in_every_format = False
        self._is_usb = is_usb
        self._note_quirk = note_quirk

    def frame_timeout(self, fps: float) -> float:
        period = 1 / fps if fps else 0
        return max(_SHORTEST_TIMEOUT, _TIMEOUT_IN_PERIODS * period, min(2.5 * self._longest_wait, _LONGEST_TIMEOUT))

    def note_wait(self, seconds: float) -> None:
        self._longest_wait = max(self._longest_wait, seconds)

    def note_silent_start(self) -> None:
        self.first_frame_timeout = min(self.first_frame_timeout * 1.5, _LONGEST_TIMEOUT)

    def note_rate(self, mode: Mode, measured: float, needed: float, has_compressed: bool) -> bool:
        """Returns whether to leave `mode`. Only trying a compressed mode can tell a crowded bus from dim light."""
        if measured >= _SLOW * needed:
            return False
        facts = f"agrees to {mode.fps:.4g} fps in {mode.fourcc} and delivers {measured:.2g}."
        may_be_the_bus = self._is_usb and not mode.compressed and measured >= _LONG_EXPOSURE * mode.fps
        if may_be_the_bus and has_compressed and not self._is_slow_in_every_format:
            self._note_quirk("slow-raw", f"{facts} The USB bus may be crowded, so v4l2d uses a compressed mode.")
            self.slow_modes.add(mode)
            return True
        # If a compressed mode is slow too, the bus is not the cause, and later captures need not switch.
        self._is_slow_in_every_format |= mode.compressed
        self._note_quirk("slow", f"{facts} Dim light or a crowded USB bus can do that. v4l2d passes on what comes.")
        return False


class LossDetector:
    """Tells lost frames from gaps that are only in the driver's sequence numbers.

    uvcvideo counts a frame twice if the camera sets no end-of-frame bit. v4l2loopback gives a late reader the
    writer's numbers. So a gap counts only if it is larger than the driver's usual step, and the timestamps show it too.
    A camera that loses every other frame from its start cannot be told from one that counts twice in dim light.
    """

    def __init__(self, fps: float) -> None:
        self._period_ns = round(1e9 / fps) if fps else 0
        self._least_empty_ns = round(_FEWEST_EMPTY_PERIODS * self._period_ns)
        self._most_empty_ns = round(_MOST_EMPTY_PERIODS * self._period_ns)
        self._sequence: int | None = None
        self._timestamp_ns = 0
        self._usual_step = 2  # Until the driver has once stepped by 1.
        # The time that has passed with no frame. A sum, since a late frame may be followed by a burst.
        self._empty_ns = 0

    def lost_before(self, sequence: int, timestamp_ns: int) -> int:
        lost = 0
        if self._sequence is not None:
            step = sequence - self._sequence
            empty = timestamp_ns - self._timestamp_ns - self._period_ns + self._empty_ns
            if step == 1:
                self._usual_step = 1
            elif self._usual_step < step < _LONGEST_GAP:
                lost = step // self._usual_step - 1
                lost = max(min(lost, round(empty / self._period_ns)), 0) if self._period_ns else lost
                empty -= lost * self._period_ns
            if empty < self._least_empty_ns:
                empty = self._least_empty_ns
            elif empty > self._most_empty_ns:
                empty = self._most_empty_ns
            self._empty_ns = empty
        self._sequence, self._timestamp_ns = sequence, timestamp_ns
        return lost
