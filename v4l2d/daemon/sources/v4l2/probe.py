"""Asking an open node all that the daemon publishes about it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from v4l2d import errors
from v4l2d.daemon.controls.motion import stop_running_motors
from v4l2d.daemon.controls.state import ControlState, Group, OpenControls
from v4l2d.daemon.controls.tracking import is_tracked
from v4l2d.kernel import controls, crop, formats, inputs
from v4l2d.kernel.capabilities import Capabilities, MediaInfo, query_capabilities, query_media
from v4l2d.kernel.constants import Capability
from v4l2d.kernel.control_faults import Faults
from v4l2d.kernel.formats import FormatInfo
from v4l2d.kernel.handle import Handle
from v4l2d.kernel.inputs import AudioInput, Standard, Timings, VideoInput, get_timings
from v4l2d.video import convertible

from .records import NodeRecord

_KINDS_BY_FAMILY = {
    "media": "media",
    "v4l-subdev": "subdev",
    "vbi": "vbi",
    "radio": "radio",
    "swradio": "sdr",
    "v4l-touch": "touch",
}
_CAPTURE = Capability.VIDEO_CAPTURE | Capability.VIDEO_CAPTURE_MPLANE
_KINDS_BY_CAPABILITY = (
    (Capability.TOUCH, "touch"),
    (Capability.VIDEO_M2M | Capability.VIDEO_M2M_MPLANE, "m2m"),
    (_CAPTURE, "capture"),
    (Capability.VIDEO_OUTPUT | Capability.VIDEO_OUTPUT_MPLANE, "output"),
    (Capability.META_CAPTURE | Capability.META_OUTPUT, "metadata"),
)
NODE_KINDS = tuple(sorted({*_KINDS_BY_FAMILY.values(), *(kind for _, kind in _KINDS_BY_CAPABILITY), "other"}))


@dataclass(frozen=True)
class CropState:
    limits: Mapping[str, crop.CropLimits] = field(default_factory=dict)
    current: crop.Rect | None = None
    settable: bool = False

    @property
    def settable_limits(self) -> crop.CropLimits | None:
        return self.limits["capture"] if self.settable else None


@dataclass(frozen=True)
class InputConfiguration:
    """What a capture node listens to. Its formats and its crop limits depend on this."""

    input: int = 0
    standard: Standard | None = None
    timings: Timings | None = None

    @property
    def fps(self) -> float:
        source = self.timings or self.standard
        return source.fps if source else 0.0


@dataclass(frozen=True)
class VideoState:
    configuration: InputConfiguration = field(default_factory=InputConfiguration)
    inputs: tuple[VideoInput, ...] = ()
    audio_inputs: tuple[AudioInput, ...] = ()
    audio_input: int = 0
    standards: tuple[Standard, ...] = ()
    formats: tuple[FormatInfo, ...] = ()
    current_size: tuple[int, int] = (640, 480)
    current_fourcc: str = ""


@dataclass(frozen=True)
class NodeInfo:
    record: NodeRecord
    error: str = ""
    capabilities: Capabilities = field(default_factory=Capabilities)
    media: MediaInfo | None = None
    crop: CropState = field(default_factory=CropState)
    video: VideoState = field(default_factory=VideoState)
    has_controls: bool = False
    has_privacy: bool = False
    awaits_controls: bool = False  # They are still being probed.
    tracked_controls: tuple[controls.ControlInfo, ...] = ()
    control_values: Mapping[str, controls.Value] = field(default_factory=dict)

    @cached_property
    def kind(self) -> str:
        if kind := _KINDS_BY_FAMILY.get(self.record.family):
            return kind
        return next((kind for flags, kind in _KINDS_BY_CAPABILITY if self.capabilities.has(flags)), "other")

    @property
    def has_picture(self) -> bool:
        """Whether it captures in a format that conversion reads. With no signal, a card may list none at all."""
        fourccs = {entry.fourcc for entry in self.video.formats}
        return self.kind == "capture" and not (fourccs and fourccs.isdisjoint(convertible.INPUTS))


def probe(handle: Handle, record: NodeRecord) -> NodeInfo:
    """All but the controls, which a faulty camera can take long over."""
    info = NodeInfo(record)
    if info.kind == "media":
        return replace(info, media=query_media(handle))
    if info.kind != "subdev":
        capabilities = query_capabilities(handle)
        if capabilities is None:
            return replace(info, error=f"{record.path} is not a V4L2 device: it rejects VIDIOC_QUERYCAP.")
        info = replace(info, capabilities=capabilities)
    for ask in (with_crop, with_video):
        try:
            info = ask(handle, info)
        except (errors.Disconnected, errors.Timeout):
            raise
        except errors.Error as error:  # The node may well work without this part.
            info = replace(info, error=info.error or str(error))
    return info


def with_crop(handle: Handle, info: NodeInfo) -> NodeInfo:
    limits = crop.query_limits(handle, info.capabilities)
    current = crop.get_crop(handle) if "capture" in limits else None
    settable = info.kind == "capture" and current is not None and crop.offers_cropping(handle)
    return replace(info, crop=CropState(limits, current, settable))


def read_input_configuration(handle: Handle, standards: tuple[Standard, ...]) -> InputConfiguration:
    standard = inputs.get_standard(handle, standards) if standards else None
    # A USB camera's selector unit is a control that may fail, even where it has only one input to select.
    index = inputs.get_input(handle) if len(inputs.list_inputs(handle)) != 1 else 0
    return InputConfiguration(index, standard, get_timings(handle))


def with_video(handle: Handle, info: NodeInfo) -> NodeInfo:
    if info.kind != "capture":
        return info
    buffer_type = info.capabilities.capture_type
    standards = inputs.list_standards(handle)
    current = formats.get_format(handle, buffer_type)
    listed = formats.list_formats(handle, buffer_type)
    if current and not listed:
        listed = (FormatInfo(current.fourcc, "", not current.planes[0].bytes_per_line, ()),)
    video = VideoState(
        configuration=read_input_configuration(handle, standards),
        inputs=inputs.list_inputs(handle),
        audio_inputs=inputs.list_audio_inputs(handle),
        audio_input=inputs.get_audio_input(handle),
        standards=standards,
        formats=listed,
        current_size=(current.width, current.height) if current else VideoState.current_size,
        current_fourcc=current.fourcc if current else "",
    )
    return replace(info, video=video)


def with_controls(handle: Handle, info: NodeInfo, state: ControlState, is_new: bool = False) -> NodeInfo:
    state.software.are_offered = info.has_picture
    if info.kind != "subdev" and not info.capabilities.node_flags:
        return info
    opened = OpenControls(HandleControls(handle), state)
    if is_new:
        stop_running_motors(opened)
    tracked = tuple(filter(is_tracked, opened.by_name.values()))
    return replace(
        info,
        has_controls=bool(opened.by_name),
        has_privacy=any(control.is_privacy for control in opened.by_name.values()),
        tracked_controls=tracked,
        control_values=opened.read(tracked),
    )


class HandleControls:
    """The `ControlDriver` of an open node."""

    def __init__(self, handle: Handle) -> None:
        self.name = handle.name
        self._handle = handle

    def list(self, faults: Faults) -> dict[str, controls.ControlInfo]:
        return controls.list_controls(self._handle, faults)

    def read(self, wanted: Iterable[controls.ControlInfo], faults: Faults) -> dict[str, controls.Value]:
        return controls.read_values(self._handle, wanted, faults)

    def write(self, values: Group, faults: Faults) -> Group:
        return controls.write_values(self._handle, values, faults)
