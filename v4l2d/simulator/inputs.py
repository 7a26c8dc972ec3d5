"""The inputs of the demo camera, with their standards, timings, crop and tuner."""

import errno
from collections.abc import Callable
from typing import Any, NamedTuple

from v4l2d.kernel import structs
from v4l2d.kernel.constants import (
    BufferType,
    Capability,
    InputStatus,
    InputType,
    SelectionTarget,
    TunerCapability,
    TunerType,
)
from v4l2d.kernel.crop import Rect

from .controls import DemoControls
from .queue import Queue
from .spec import HDMI, S_VIDEO, TV, WEBCAM, NodeSpec, entry_at, refuse


class Raster(NamedTuple):
    width: int
    height: int
    interval: tuple[int, int]
    pixel_aspect: tuple[int, int] = (1, 1)


_PAL = Raster(720, 576, (1, 25), (54, 59))
_STANDARDS = ((b"NTSC", 0xB000, Raster(720, 480, (1001, 30000), (11, 10))), (b"PAL", 0xFF, _PAL))
_TIMINGS = (Raster(1280, 720, (1, 60)), Raster(640, 480, (1, 60)), Raster(1920, 1080, (1, 30)))
_AUDIO_INPUTS = (b"TV", b"Line-In")
_SMALLEST_CROP = 16


class Inputs:
    def __init__(self, spec: NodeSpec, queue: Queue, controls: DemoControls, on_change: Callable[[], None]) -> None:
        self.index = 0
        self._spec = spec
        self._queue = queue
        self._controls = controls
        self._on_change = on_change
        self._standard = _STANDARDS[1]
        self._timings = _TIMINGS[0]
        self._audio = 0
        self.crop = self.bounds

    @property
    def kind(self) -> str:
        return self._spec.inputs[self.index] if self._spec.inputs else WEBCAM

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
            self._queue.check_idle()
            vars(self).update(changes)
            self.crop = self.bounds
            self._on_change()

    def on_enuminput(self, _: object, entry: structs.v4l2_input) -> None:
        kind = entry_at(self._spec.inputs, entry.index)
        entry.name, entry.type = kind.encode(), InputType.TUNER if kind == TV else InputType.CAMERA
        if kind == HDMI and self._controls.signal >= len(_TIMINGS):
            entry.status = InputStatus.NO_SIGNAL

    def on_g_input(self, _: object, index: Any) -> None:
        index.value = self.index

    def on_s_input(self, _: object, index: Any) -> None:
        entry_at(self._spec.inputs, index.value)
        self._change_picture(index=index.value)

    def on_enumaudio(self, _: object, entry: structs.v4l2_audio) -> None:
        entry.name = entry_at(_AUDIO_INPUTS if self._spec.flags & Capability.AUDIO else (), entry.index)

    def on_g_audio(self, _: object, answer: structs.v4l2_audio) -> None:
        self._only_on(TV, S_VIDEO)
        answer.index = self._audio

    def on_s_audio(self, _: object, wanted: structs.v4l2_audio) -> None:
        self._only_on(TV, S_VIDEO)
        entry_at(_AUDIO_INPUTS, wanted.index)
        self._audio = wanted.index

    def on_enumstd(self, _: object, entry: structs.v4l2_standard) -> None:
        self._only_on(TV, S_VIDEO)
        entry.name, entry.id, raster = entry_at(_STANDARDS, entry.index)
        entry.frameperiod = structs.v4l2_fract(*raster.interval)

    def on_g_std(self, _: object, bits: Any) -> None:
        self._only_on(TV, S_VIDEO)
        bits.value = self._standard[1]

    on_querystd = on_g_std

    def on_s_std(self, _: object, bits: Any) -> None:
        self._only_on(TV, S_VIDEO)
        self._change_picture(_standard=entry_at([entry for entry in _STANDARDS if entry[1] & bits.value], 0))

    def on_enum_dv_timings(self, _: object, entry: structs.v4l2_enum_dv_timings) -> None:
        self._only_on(HDMI)
        _encode_timings(entry_at(_TIMINGS, entry.index), entry.timings)

    def on_g_dv_timings(self, _: object, answer: structs.v4l2_dv_timings) -> None:
        self._only_on(HDMI)
        _encode_timings(self._timings, answer)

    def on_query_dv_timings(self, _: object, answer: structs.v4l2_dv_timings) -> None:
        self._only_on(HDMI)
        signal = self._controls.signal
        if signal >= len(_TIMINGS):
            raise refuse(errno.ENOLINK if signal == len(_TIMINGS) else errno.ERANGE)
        _encode_timings(_TIMINGS[signal], answer)

    def on_s_dv_timings(self, _: object, wanted: structs.v4l2_dv_timings) -> None:
        self._only_on(HDMI)
        self._change_picture(_timings=entry_at([entry for entry in _TIMINGS if entry.width == wanted.bt.width], 0))

    def on_cropcap(self, _: object, answer: structs.v4l2_cropcap) -> None:
        raster = self._croppable(answer.type)
        answer.bounds = answer.defrect = structs.v4l2_rect(*self.bounds)
        answer.pixelaspect = structs.v4l2_fract(*raster.pixel_aspect)

    def on_g_selection(self, _: object, selection: structs.v4l2_selection) -> None:
        self._croppable(selection.type)
        selection.r = structs.v4l2_rect(*entry_at([self.crop, self.bounds, self.bounds], selection.target))

    def on_s_selection(self, _: object, selection: structs.v4l2_selection) -> None:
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


# Name, type, capability, then the range and a station, in units of 62.5 Hz for radio and 62.5 kHz for TV.
_RADIO = (b"FM Receiver", TunerType.RADIO, TunerCapability.LOW, 1_400_000, 1_728_000, 1_520_000)
_TV = (b"TV Tuner", TunerType.ANALOG_TV, 0, 704, 15_328, 2_804)


class Tuner:
    def __init__(self, spec: NodeSpec) -> None:
        self._facts = _RADIO if spec.family == "radio" else _TV
        self._frequency = self._facts[-1]

    def on_g_tuner(self, _: object, tuner: structs.v4l2_tuner) -> None:
        facts = entry_at([self._facts], tuner.index)
        tuner.name, tuner.type, tuner.capability, tuner.rangelow, tuner.rangehigh, station = facts
        tuner.signal = 0xFFFF if self._frequency == station else 0

    def on_g_frequency(self, _: object, answer: structs.v4l2_frequency) -> None:
        answer.frequency = self._frequency

    def on_s_frequency(self, _: object, wanted: structs.v4l2_frequency) -> None:
        *_facts, lowest, highest, _station = self._facts
        self._frequency = min(max(wanted.frequency, lowest), highest)
