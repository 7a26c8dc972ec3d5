"""One start of a camera: the modes that are tried in turn, and what the run that took one has reported."""

from dataclasses import dataclass, field

from v4l2d import errors
from v4l2d.daemon.negotiation.pending import Decision
from v4l2d.daemon.negotiation.plan import Plan
from v4l2d.daemon.sources.source import (
    FirstFrame,
    Mode,
    ModeList,
    OutOfBuffers,
    Run,
    RunRequest,
    SlowRate,
    Source,
    SourceEvent,
    Started,
    Stopped,
)

from .stream import Join


class Startup:
    def __init__(
        self, modes: ModeList, plan: Plan, io: str, join: Join | None = None, decision: Decision | None = None
    ) -> None:
        """`io` is the method that the running streams need. The rollback is for them alone."""
        self.join, self.decision = join, decision
        self.refusals: dict[Mode, errors.Error] = {}
        joins_as_borrower = self.join and self.join.pending.request.borrows_buffers
        self.request = RunRequest(plan.mode, modes, "dmabuf" if joins_as_borrower else io)
        self._compressed = plan.compressed
        self._rollback = RunRequest(plan.rollback, modes, io) if plan.rollback else None

    def fall_back(self, refusal: errors.Error) -> bool:
        """Move `request` on to the next mode. False if none is left."""
        self.refusals[self.request.mode] = refusal
        if isinstance(refusal, errors.NoBandwidth) and self._compressed and self._compressed not in self.refusals:
            self.request = RunRequest(self._compressed, self.request.chosen_from, self.request.io)
        elif self._rollback:
            self.request, self._rollback = self._rollback, None
        else:
            return False
        return True

    def explain(self, error: errors.Error) -> errors.Error:
        """A client needs to hear why its own mode was refused, not what went wrong after that."""
        return next(iter(self.refusals.values()), error)


@dataclass(eq=False)
class RunRecord:
    source: Source
    startup: Startup
    began: float
    run: Run = field(init=False)
    started: Started | None = None
    first_frame_at: float | None = None
    slow_rate: float = 0.0
    is_out_of_buffers: bool = False
    stopped: Stopped | None = None

    def note(self, event: SourceEvent, now: float) -> None:
        match event:
            case Started():
                self.started, self.began = event, now
            case FirstFrame():
                self.first_frame_at = now
            case SlowRate():
                self.slow_rate = event.fps
            case OutOfBuffers():
                self.is_out_of_buffers = True
            case Stopped():
                self.stopped = event
