"""A request on its way to becoming a stream."""

import asyncio
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace

from v4l2d import errors
from v4l2d.daemon.sources.v4l2.probe import NodeInfo
from v4l2d.daemon.streams.stream import Stream
from v4l2d.video.layout import Layout

from .demand import CameraFormat, Demand, Mode, demand_alone
from .plan import Plan, plan
from .request import SNAPSHOT, Request
from .stream_format import StreamFormat, negotiate


@dataclass(eq=False)
class Newcomer:
    request: Request
    device: str
    # Raises `LimitExceeded` if its user may not have this stream from a camera with this layout.
    check_limits: Callable[[StreamFormat, Layout], None]
    slow_modes: Collection[Mode]
    takes_running_mode: bool = False
    _last_demand: tuple[object, Demand | None] = (None, None)  # With all that it depends on.

    def demand(self, info: NodeInfo, has_company: bool) -> Demand | None:
        """None if it takes whichever mode the others need.

        A start asks four times, and each answer would rank every mode again.
        """
        inputs = info.video, info.crop, has_company, self.takes_running_mode
        known_inputs, demand = self._last_demand
        if inputs != known_inputs:
            demand = self._find_demand(info, has_company)
            self._last_demand = inputs, demand
        return demand

    def _find_demand(self, info: NodeInfo, has_company: bool) -> Demand | None:
        request = self.request
        if not has_company:
            return demand_alone(info, request, self.device)
        if self.takes_running_mode or not (
            request.names_mode and (request.names_size or request.transport != SNAPSHOT)
        ):
            return None
        if request.transport == SNAPSHOT:  # One picture is not worth a restart for its format or its rate.
            return replace(demand_alone(info, replace(request, format=""), self.device), fourcc="", fps=0)
        return demand_alone(info, request, self.device)

    def plan(self, info: NodeInfo, others: Collection[Demand], running: Mode | None) -> Plan:
        own = self.demand(info, bool(others))
        avoided = () if own and own.is_pinned else tuple(self.slow_modes)
        return required(plan(info, others, own, running, avoided), self.device)

    def negotiate(
        self, info: NodeInfo, has_company: bool, camera: CameraFormat, refused: Collection[Mode] = ()
    ) -> StreamFormat:
        request, alone = self.request, self.demand(info, has_company)
        if request.transport == SNAPSHOT:
            request = replace(request, format="")
        refused = (*refused, *(self.slow_modes if camera.mode not in self.slow_modes else ()))
        if (
            alone
            and not request.format
            and any((mode.fourcc, mode.size) == (alone.fourcc, alone.size) for mode in refused)
        ):
            alone = alone if not request.may_convert else replace(alone, fourcc=camera.mode.fourcc)
        negotiated = negotiate(request, alone, camera, self.device)
        self.check_limits(negotiated, camera.layout)
        return negotiated

    def forecast(
        self, info: NodeInfo, others: Collection[Demand], camera: CameraFormat | None
    ) -> tuple[Mode, StreamFormat]:
        """The mode and the format that joining would give. It raises what can be foreseen, before any restart."""
        try:
            mode = self.plan(info, others, camera.mode if camera else None).mode
            expected = camera if camera and camera.mode == mode else CameraFormat.expected(mode)
            return mode, self.negotiate(info, bool(others), expected)
        except errors.LimitExceeded:
            if not others or self.takes_running_mode or self.request.native:
                raise
        self.takes_running_mode = True  # That may need fewer conversions.
        return self.forecast(info, others, camera)


@dataclass(eq=False)
class Join:
    newcomer: Newcomer
    make_stream: Callable[[StreamFormat], Stream]
    outcome: "asyncio.Future[Stream]" = field(default_factory=asyncio.Future)


def required(found: Plan | None, device: str) -> Plan:
    if found is None:
        raise errors.NotSupported(f"{device} offers no format to capture in.")
    return found
