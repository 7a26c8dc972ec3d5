"""When a running camera should change its mode of its own accord, and which mode it restarts in."""

from collections.abc import Collection

from v4l2d.daemon.negotiation.demand import Demand
from v4l2d.daemon.negotiation.pacing import is_faster
from v4l2d.daemon.negotiation.plan import Plan, plan, shortfall
from v4l2d.daemon.sources.source import Mode, ModeList, Source

from .timers import Linger

# From the last change of the digital zoom to the change of mode, so that dragging a slider restarts the camera once.
_DELAY_AFTER_ZOOM_IN, _DELAY_AFTER_ZOOM_OUT = 0.5, 5.0


class ModeChooser:
    """Of one session. A join chooses the mode by itself, in `negotiation`."""

    def __init__(self, source: Source) -> None:
        self.linger = Linger()
        self._source = source
        self._refused: set[Mode] = set()
        self._zoom = source.view.zoom
        self._zoom_settles_at: float | None = None

    @property
    def deadlines(self) -> list[float]:
        """When to call `wants_other_mode` again."""
        return [each for each in (self.linger.next_expiry, self._zoom_settles_at) if each]

    def note_start(self, taken: Mode, refused: Collection[Mode]) -> None:
        self._refused = {*self._refused, *refused} - {taken}

    def plan(self, modes: ModeList, demands: Collection[Demand], running: Mode | None) -> Plan:
        """For a restart with no join. After a fault there is no running mode, and nothing lingers."""
        return self._plan(modes, {*demands, *(self.linger.demands if running else ())}, running)

    def is_slowed(self, modes: ModeList, demands: Collection[Demand], running: Mode) -> bool:
        """Whether a snapshot has put the camera into a mode that is too slow for the streams."""
        if not any(is_faster(demand.fps, running.fps) for demand in demands):
            return False
        return is_faster(self._plan(modes, demands, running).mode.fps, running.fps)

    def drop_timers(self) -> None:
        self.linger, self._zoom_settles_at = Linger(), None

    def wants_other_mode(
        self, modes: ModeList, demands: Collection[Demand], running: Mode, slow_rate: float, now: float
    ) -> bool:
        """`slow_rate` is the real rate if the source has just reported it as too low, and otherwise 0."""
        is_too_slow = bool(slow_rate) and self._is_too_slow(modes, demands, running, slow_rate)
        has_zoom_settled = self._has_zoom_settled(now)
        if (self.linger.expire(now) or is_too_slow) and self.plan(modes, demands, running).mode != running:
            self.linger.note_mode_lowered(now)
            return True
        return has_zoom_settled and self.plan(modes, demands, running).mode != running

    def _has_zoom_settled(self, now: float) -> bool:
        """True once after each change."""
        if (zoom := self._source.view.zoom) != self._zoom:
            self._zoom_settles_at = now + (_DELAY_AFTER_ZOOM_IN if zoom > self._zoom else _DELAY_AFTER_ZOOM_OUT)
            self._zoom = zoom
        if self._zoom_settles_at is None or now < self._zoom_settles_at:
            return False
        self._zoom_settles_at = None
        return True

    def _plan(self, modes: ModeList, demands: Collection[Demand], running: Mode | None, *avoided: Mode) -> Plan:
        refused = {*self._refused, *self._source.slow_modes, *avoided}
        return plan(modes, demands, None, running, refused, self._source.view.zoom)

    def _is_too_slow(self, modes: ModeList, demands: Collection[Demand], running: Mode, measured: float) -> bool:
        if self._plan(modes, demands, running).mode != running:  # Only a departed stream needed it.
            self.linger = Linger()
            return True
        other = self._plan(modes, demands, running, running).mode
        has_compressed = other.compressed and not any(shortfall(other, demand) for demand in demands)
        return self._source.note_slow_rate(running, measured, max(demand.fps for demand in demands), has_compressed)
