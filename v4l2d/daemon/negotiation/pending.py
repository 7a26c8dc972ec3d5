"""A request on its way to becoming a stream."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

from v4l2d import errors
from v4l2d.common.text import listed
from v4l2d.daemon.sources.source import CameraFormat, Mode, ModeList
from v4l2d.video import convertible
from v4l2d.video.layout import Layout
from v4l2d.video.output import Output
from v4l2d.video.view import PLAIN, View

from .demand import Demand, demand_alone
from .plan import Plan, plan, shortfall
from .request import Request
from .stream_format import StreamFormat, format_from, negotiate, requested_size

SNAPSHOT_QUEUE = 4  # Frames in a row, so that an infrared emitter that lights every other one is not missed.

# Raises `LimitExceeded` if the user may not have this stream from a camera with this layout.
QuotaCheck = Callable[[Request, StreamFormat, Layout], None]


@dataclass(frozen=True)
class Situation:
    """All that a join depends on."""

    modes: ModeList
    camera: CameraFormat | None = None  # None if it is off.
    demands: frozenset[Demand] = frozenset()  # Of the running streams.
    provisional: frozenset[Demand] = frozenset()  # Those of them that give way to a resumed stream that pins its mode.
    slow_modes: frozenset[Mode] = frozenset()
    view: View = PLAIN

    @property
    def offers_its_mode(self) -> bool:
        """Whether a request that leaves the mode open gets the running one. Rows of data are for those who ask."""
        return bool(self.demands) and not (self.camera and self.camera.layout.data_rows)


class Decision(NamedTuple):
    situation: Situation
    demand: Demand | None  # None if the stream takes whichever mode the others need.
    plan: Plan
    expected: StreamFormat  # The stream's format, if the camera keeps its mode or takes the planned one as it is.


class PendingStream:
    def __init__(self, request: Request, camera_name: str, check_quota: QuotaCheck = lambda *_: None) -> None:
        self.request = request
        self._camera_name = camera_name
        self._check_quota = check_quota
        self._decision: Decision | None = None

    def decide(self, situation: Situation) -> Decision:
        """Choose the camera's mode. It raises what can be foreseen, so that no restart is in vain.

        The modes are ranked once, and again only if the situation changes before the stream begins.
        """
        if self._decision is None or self._decision.situation != situation:
            try:
                self._decision = self._checked(situation, self._demand(situation))
            except errors.LimitExceeded:
                if not situation.demands or self.request.native:
                    raise
                self._decision = self._checked(situation, None)  # The running mode may need fewer conversions.
        return self._decision

    def format_for(self, decision: Decision, camera: CameraFormat, refused: Collection[Mode] = ()) -> StreamFormat:
        """The stream's format, once the camera runs. `refused` are the modes in which it did not start."""
        return self._format(decision.situation, decision.demand, camera, refused)

    def _format(
        self, situation: Situation, demand: Demand | None, camera: CameraFormat, refused: Collection[Mode] = ()
    ) -> StreamFormat:
        avoided = (*refused, *(() if camera.mode in situation.slow_modes else situation.slow_modes))
        is_avoided = demand and any((mode.fourcc, mode.size) == (demand.fourcc, demand.size) for mode in avoided)
        if demand and is_avoided and self._takes_any_format:
            demand = replace(demand, fourcc=camera.mode.fourcc)
        negotiated = self._negotiate(demand, camera, situation.view)
        self._check_quota(self.request, negotiated, camera.layout)
        return negotiated

    @property
    def _takes_any_format(self) -> bool:
        return self.request.may_convert and not self.request.format

    def _demand(self, situation: Situation) -> Demand | None:
        if situation.offers_its_mode and not self.request.names_mode:
            return None
        return demand_alone(situation.modes, self.request, self._camera_name, situation.view)

    def _negotiate(self, demand: Demand | None, camera: CameraFormat, view: View) -> StreamFormat:
        return negotiate(self.request, demand, camera, self._camera_name, view)

    def _plan(
        self, situation: Situation, others: Collection[Demand], demand: Demand | None, avoided: Collection[Mode]
    ) -> Plan:
        running = situation.camera.mode if situation.camera else None
        return plan(situation.modes, others, demand, running, avoided, situation.view.zoom)

    def _checked(self, situation: Situation, demand: Demand | None) -> Decision:
        others, avoided = situation.demands, situation.slow_modes
        if demand and demand.is_pinned:
            avoided = frozenset()
            if self.request.is_resumed:  # It set the mode before the restart too, so the others get what they had.
                others = frozenset(each.capped_at(demand) if each in situation.provisional else each for each in others)
        planned, camera = self._plan(situation, others, demand, avoided), situation.camera
        expected = camera if camera and camera.mode == planned.mode else CameraFormat.expected(planned.mode)
        return Decision(situation, demand, planned, self._format(situation, demand, expected))


class PendingSnapshot(PendingStream):
    """Its stream takes the camera's frames in whichever format, since only one of them is worth converting."""

    def __init__(self, picture: Request, fourcc: str, camera_name: str, check_quota: QuotaCheck) -> None:
        """`picture` has the options of `Snapshot`, and `fourcc` is the type of picture to encode."""
        size = (picture.height, picture.width) if picture.turns_sideways else (picture.width, picture.height)
        frames = Request(picture.format, *size, picture.fps, transport="snapshot", io=picture.io, queue=SNAPSHOT_QUEUE)
        super().__init__(frames, camera_name, check_quota)
        self._picture, self._fourcc = picture, fourcc

    @property
    def _takes_any_format(self) -> bool:
        return True

    def _demand(self, situation: Situation) -> Demand | None:
        formats, has_company = situation.modes.formats, bool(situation.demands)
        if situation.offers_its_mode and not self.request.names_size:
            return None
        named = () if has_company else tuple(each for each in formats if each.fourcc == self.request.format)
        if not (usable := named or tuple(each for each in formats if each.fourcc in convertible.INPUTS)):
            raise errors.NotSupported(
                f"{self._camera_name} has no mode that can serve this request. "
                f"Its formats are: {listed(each.fourcc for each in formats)}."
            )
        modes = replace(situation.modes, formats=usable)
        alone = demand_alone(modes, replace(self.request, format=""), self._camera_name, situation.view)
        demand = replace(alone, is_pinned=False)
        # Beside other streams, one picture is not worth a restart for its format or its rate.
        return replace(demand, fourcc="", fps=0) if has_company else demand

    def _plan(
        self, situation: Situation, others: Collection[Demand], demand: Demand | None, avoided: Collection[Mode]
    ) -> Plan:
        """A size that the camera has only at a lower rate slows the other streams, until the picture is taken."""
        usual = super()._plan(situation, others, demand, avoided)
        if not (demand and others and shortfall(usual.mode, demand)):
            return usual
        at_their_rate = replace(demand, fps=max(each.fps for each in others))
        fastest = plan(situation.modes, [demand], at_their_rate, None, avoided).mode.fps
        slowed = super()._plan(
            situation, {replace(each, fps=min(each.fps, fastest)) for each in others}, demand, avoided
        )
        return usual if shortfall(slowed.mode, demand) else slowed

    def _negotiate(self, demand: Demand | None, camera: CameraFormat, view: View) -> StreamFormat:
        frames, asked = format_from(replace(self.request, format=""), demand, camera), self._picture
        size = requested_size(asked, *view.turn.size(*frames.output.upright_size))
        is_16_bits = convertible.FFMPEG_NAMES.get(camera.layout.image.fourcc, "").startswith("gray16")
        stretch = is_16_bits and self._fourcc == "MJPG"
        picture = Output.converted(self._fourcc, *size, asked.flip, asked.rotate, stretch=stretch)
        picture = replace(picture, quality=asked.quality or picture.quality, view=view)
        return replace(frames, demand=replace(frames.demand, is_pinned=False), picture=picture)
