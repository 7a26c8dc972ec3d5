"""What a node has shown of its pace since it was plugged in, and the timeouts and modes that follow from it."""

from dataclasses import dataclass, field

from v4l2d.daemon.negotiation.demand import Mode

from .node import Node

_SHORTEST_TIMEOUT, _FIRST_TIMEOUT, _LONGEST_TIMEOUT = 2.0, 8.0, 120.0
_TIMEOUT_IN_PERIODS = 5
_SLOW = 0.75  # Of the rate that is needed.
_LONG_EXPOSURE = 0.1  # Of the agreed rate. A crowded bus is never that slow.


@dataclass
class Habits:
    first_frame_timeout: float = _FIRST_TIMEOUT
    longest_wait: float = 0.0  # Between two frames.
    slow_modes: dict[Mode, float] = field(default_factory=dict)  # Raw modes to avoid, with their real rates.
    is_slow_in_every_format: bool = False

    def frame_timeout(self, fps: float) -> float:
        period = 1 / fps if fps else 0
        return max(_SHORTEST_TIMEOUT, _TIMEOUT_IN_PERIODS * period, min(2.5 * self.longest_wait, _LONGEST_TIMEOUT))

    def note_wait(self, seconds: float) -> None:
        self.longest_wait = max(self.longest_wait, seconds)

    def note_silent_start(self) -> None:
        self.first_frame_timeout = min(self.first_frame_timeout * 1.5, _LONGEST_TIMEOUT)

    def note_rate(self, node: Node, mode: Mode, measured: float, needed: float, has_compressed: bool) -> bool:
        """Returns whether to leave `mode`. Only a compressed mode can tell a crowded bus from dim light."""
        if measured >= _SLOW * needed:
            return False
        facts = f"{node.title} agrees to {mode.fps:.4g} fps in {mode.fourcc} and delivers {measured:.2g}."
        may_be_the_bus = node.record.usb and not mode.compressed and measured >= _LONG_EXPOSURE * mode.fps
        if may_be_the_bus and has_compressed and not self.is_slow_in_every_format:
            node.note_quirk("slow-raw", f"{facts} The USB bus may be crowded, so v4l2d uses a compressed mode.")
            self.slow_modes[mode] = measured
            return True
        # The compressed mode stays for this capture, and later ones try no switch.
        self.is_slow_in_every_format |= mode.compressed
        node.note_quirk("slow", f"{facts} Dim light or a crowded USB bus can do that. v4l2d passes on what comes.")
        return False
