"""When a running camera should change its mode of its own accord, and which mode it restarts in."""

from collections.abc import Collection

from v4l2d.daemon.negotiation.demand import Demand
from v4l2d.daemon.negotiation.plan import Plan, plan, shortfall
from v4l2d.daemon.sources.source import Mode, ModeList, Source

from .timers import Linger


class ModeChooser:
    """Of one session. A join chooses the mode by itself, in `negotiation`."""

    def __init__(self, source: Source) -> None:
        self.linger = Linger()
        self._source = source
        self._refused: set[Mode] = set()

    def note_start(self, taken: Mode, refused: Collection[Mode]) -> None:
        self._refused = {*self._refused, *refused} - {taken}

    def plan(self, modes: ModeList, demands: Collection[Demand], running: Mode | None) -> Plan:
        """For a restart with no join. After a fault there is no running mode, and nothing lingers."""
        return plan(modes, {*demands, *(self.linger.demands if running else ())}, None, running, self._avoided)

    def wants_other_mode(
        self, modes: ModeList, demands: Collection[Demand], running: Mode, slow_rate: float, now: float
    ) -> bool:
        """`slow_rate` is the real rate if the source has just reported it as too low, and otherwise 0."""
        is_too_slow = bool(slow_rate) and self._is_too_slow(modes, demands, running, slow_rate)
        if (self.linger.expire(now) or is_too_slow) and self.plan(modes, demands, running).mode != running:
            self.linger.note_mode_lowered(now)
            return True
        return False

    @property
    def _avoided(self) -> set[Mode]:
        return {*self._refused, *self._source.slow_modes}

    def _is_too_slow(self, modes: ModeList, demands: Collection[Demand], running: Mode, measured: float) -> bool:
        if plan(modes, demands, None, running, self._avoided).mode != running:  # Only a departed stream needed it.
            self.linger = Linger()
            return True
        other = plan(modes, demands, None, running, self._avoided | {running}).mode
        has_compressed = other.compressed and not any(shortfall(other, demand) for demand in demands)
        return self._source.note_slow_rate(running, measured, max(demand.fps for demand in demands), has_compressed)
