"""The inputs of a simulated node, with their standards, timings and crop."""

import errno
from typing import TYPE_CHECKING, Any, NamedTuple

from v4l2d.kernel import structs
from v4l2d.kernel.constants import BufferType, Capability, InputStatus, InputType, SelectionTarget
from v4l2d.kernel.crop import Rect

from .file import SimulatedFile
from .spec import HDMI, S_VIDEO, TV, WEBCAM, entry_at, refuse

if TYPE_CHECKING:
    from .node import SimulatedNode


class Raster(NamedTuple):
    width: int
    height: int
    interval: tuple[int, int]
    pixel_aspect: tuple[int, int] = (1, 1)


_PAL = Raster(720, 576, (1, 25), (54, 59))
_STANDARDS = ((b"NTSC", 0xB000, Raster(720, 480, (1001, 30000), (11, 10))), (b"PAL", 0xFF, _PAL))
_TIMINGS = (Raster(1280, 720, (1, 60)), Raster(640, 480, (1, 60)), Raster(1920, 1080, (1, 30)))
SIGNALS = ("1280x720p60", "640x480p60", "1920x1080p30", "No Signal", "Out of Range")
_AUDIO_INPUTS = (b"TV", b"Line-In")
_SMALLEST_CROP = 16


class Inputs:
    def __init__(self, node: "SimulatedNode") -> None:
        self.index = 0
        self._node = node
        self._standard = _STANDARDS[1]
        self._timings = _TIMINGS[0]
        self._audio = 0
        self.crop = self.bounds

    @property
    def kind(self) -> str:
        return self._node.spec.inputs[self.index] if self._node.spec.inputs else WEBCAM

    @property
    def raster(self) -> Raster | None:
        """The source's picture. A webcam has none: it has a list of sizes."""
        return {WEBCAM: None, HDMI: self._timings}.get(self.kind, self._standard[2])

    @property
    def bounds(self) -> Rect:
        return Rect(0, 0, *(self.raster or (0, 0))[:2])

    def _only_on(self, *kinds: str) -> None:
        if self.kind not in kinds:
            raise refuse(errno.ENODATA)

    def _change_picture(self, **changes: Any) -> None:
        if any(getattr(self, name) != value for name, value in changes.items()):
            self._node.queue.check_idle()
            vars(self).update(changes)
            self.crop = self.bounds
            self._node.formats.follow_input()

    def on_enuminput(self, _: SimulatedFile, entry: structs.v4l2_input) -> None:
        kind = entry_at(self._node.spec.inputs, entry.index)
        entry.name, entry.type = kind.encode(), InputType.TUNER if kind == TV else InputType.CAMERA
        if kind == HDMI and self._node.controls.signal >= len(_TIMINGS):
            entry.status = InputStatus.NO_SIGNAL

    def on_g_input(self, _: SimulatedFile, index: Any) -> None:
        index.value = self.index

    def on_s_input(self, _: SimulatedFile, index: Any) -> None:
        entry_at(self._node.spec.inputs, index.value)
        self._change_picture(index=index.value)

    def on_enumaudio(self, _: SimulatedFile, entry: structs.v4l2_audio) -> None:
        entry.name = entry_at(_AUDIO_INPUTS if self._node.spec.flags & Capability.AUDIO else (), entry.index)

    def on_g_audio(self, _: SimulatedFile, answer: structs.v4l2_audio) -> None:
        self._only_on(TV, S_VIDEO)
        answer.index = self._audio

    def on_s_audio(self, _: SimulatedFile, wanted: structs.v4l2_audio) -> None:
        self._only_on(TV, S_VIDEO)
        entry_at(_AUDIO_INPUTS, wanted.index)
        self._audio = wanted.index

    def on_enumstd(self, _: SimulatedFile, entry: structs.v4l2_standard) -> None:
        self._only_on(TV, S_VIDEO)
        entry.name, entry.id, raster = entry_at(_STANDARDS, entry.index)
        entry.frameperiod = structs.v4l2_fract(*raster.interval)

    def on_g_std(self, _: SimulatedFile, bits: Any) -> None:
        self._only_on(TV, S_VIDEO)
        bits.value = self._standard[1]

    on_querystd = on_g_std

    def on_s_std(self, _: SimulatedFile, bits: Any) -> None:
        self._only_on(TV, S_VIDEO)
        self._change_picture(_standard=entry_at([entry for entry in _STANDARDS if entry[1] & bits.value], 0))

    def on_enum_dv_timings(self, _: SimulatedFile, entry: structs.v4l2_enum_dv_timings) -> None:
        self._only_on(HDMI)
        _encode_timings(entry_at(_TIMINGS, entry.index), entry.timings)

    def on_g_dv_timings(self, _: SimulatedFile, answer: structs.v4l2_dv_timings) -> None:
        self._only_on(HDMI)
        _encode_timings(self._timings, answer)

    def on_query_dv_timings(self, _: SimulatedFile, answer: structs.v4l2_dv_timings) -> None:
        self._only_on(HDMI)
        signal = self._node.controls.signal
        if signal >= len(_TIMINGS):
            raise refuse(errno.ENOLINK if signal == len(_TIMINGS) else errno.ERANGE)
        _encode_timings(_TIMINGS[signal], answer)

    def on_s_dv_timings(self, _: SimulatedFile, wanted: structs.v4l2_dv_timings) -> None:
        self._only_on(HDMI)
        self._change_picture(_timings=entry_at([entry for entry in _TIMINGS if entry.width == wanted.bt.width], 0))

    def on_cropcap(self, _: SimulatedFile, answer: structs.v4l2_cropcap) -> None:
        raster = self._croppable(answer.type)
        answer.bounds = answer.defrect = structs.v4l2_rect(*self.bounds)
        answer.pixelaspect = structs.v4l2_fract(*raster.pixel_aspect)

    def on_g_selection(self, _: SimulatedFile, selection: structs.v4l2_selection) -> None:
        self._croppable(selection.type)
        selection.r = structs.v4l2_rect(*entry_at([self.crop, self.bounds, self.bounds], selection.target))

    def on_s_selection(self, _: SimulatedFile, selection: structs.v4l2_selection) -> None:
        raster, wanted = self._croppable(selection.type), selection.r
        if selection.target != SelectionTarget.CROP:
            raise refuse(errno.EINVAL)
        width = min(max(wanted.width, _SMALLEST_CROP), raster.width) & ~1
        height = min(max(wanted.height, _SMALLEST_CROP), raster.height) & ~1
        left, top = min(max(wanted.left, 0), raster.width - width), min(max(wanted.top, 0), raster.height - height)
        self.crop = Rect(left & ~1, top & ~1, width, height)
        selection.r = structs.v4l2_rect(*self.crop)

    def _croppable(self, buffer_type: int) -> Raster:
        if buffer_type not in (BufferType.VIDEO_CAPTURE, BufferType.VIDEO_CAPTURE_MPLANE):
            raise refuse(errno.EINVAL)
        if self.raster is None:
            raise refuse(errno.ENODATA)
        return self.raster


def _encode_timings(raster: Raster, answer: structs.v4l2_dv_timings) -> None:
    answer.bt.width, answer.bt.height = raster.width, raster.height
    answer.bt.pixelclock = raster.width * raster.height * raster.interval[1] // raster.interval[0]
