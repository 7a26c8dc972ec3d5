"""Video and audio inputs, and what belongs to an input: analogue standards, digital timings and tuners."""

import errno
from ctypes import c_int, c_uint64
from dataclasses import dataclass, field

from v4l2d import errors
from v4l2d.common.text import from_device

from . import ioctls, structs
from .constants import InputStatus, InputType, TunerCapability, flag_names, name_of
from .formats import rate_of
from .handle import Handle

_FULL_SIGNAL = 0xFFFF


@dataclass(frozen=True)
class VideoInput:
    index: int
    name: str
    type: str
    status: tuple[str, ...]
    tuner: int


@dataclass(frozen=True)
class AudioInput:
    index: int
    name: str


@dataclass(frozen=True)
class Standard:
    name: str
    bits: int
    fps: float


def list_inputs(handle: Handle) -> tuple[VideoInput, ...]:
    return tuple(
        VideoInput(
            index=entry.index,
            name=from_device(entry.name),
            type=name_of(InputType, entry.type),
            status=tuple(flag_names(InputStatus, entry.status)),
            tuner=entry.tuner,
        )
        for entry in handle.each(ioctls.VIDIOC_ENUMINPUT, structs.v4l2_input)
    )


def get_input(handle: Handle) -> int:
    index = c_int()
    return max(index.value, 0) if handle.ask(ioctls.VIDIOC_G_INPUT, index) else 0


def set_input(handle: Handle, index: int) -> bool:
    # Some drivers answer EBUSY, or reset the format, even when the input stays the same.
    return get_input(handle) == index or handle.change(ioctls.VIDIOC_S_INPUT, c_int(index), "input")


def list_audio_inputs(handle: Handle) -> tuple[AudioInput, ...]:
    entries = handle.each(ioctls.VIDIOC_ENUMAUDIO, structs.v4l2_audio)
    return tuple(AudioInput(entry.index, from_device(entry.name)) for entry in entries)


def get_audio_input(handle: Handle) -> int:
    audio = structs.v4l2_audio()
    return int(audio.index) if handle.ask(ioctls.VIDIOC_G_AUDIO, audio) else 0


def set_audio_input(handle: Handle, index: int) -> bool:
    return handle.change(ioctls.VIDIOC_S_AUDIO, structs.v4l2_audio(index=index), "audio input")


def list_standards(handle: Handle) -> tuple[Standard, ...]:
    entries = handle.each(ioctls.VIDIOC_ENUMSTD, structs.v4l2_standard)
    return tuple(Standard(from_device(entry.name), entry.id, rate_of(entry.frameperiod)) for entry in entries)


def _best_match(standards: tuple[Standard, ...], bits: int) -> Standard | None:
    """A standard is a set of bits: take the listed one that differs least."""
    overlapping = (standard for standard in standards if standard.bits & bits)
    return min(overlapping, key=lambda standard: (standard.bits ^ bits).bit_count(), default=None)


def get_standard(handle: Handle, standards: tuple[Standard, ...]) -> Standard | None:
    bits = c_uint64()
    return _best_match(standards, bits.value) if handle.ask(ioctls.VIDIOC_G_STD, bits) else None


def detect_standard(handle: Handle, standards: tuple[Standard, ...]) -> Standard | None:
    """None if there is no signal, or the driver cannot tell."""
    bits = c_uint64()
    detected = handle.change(ioctls.VIDIOC_QUERYSTD, bits, "standard")
    return _best_match(standards, bits.value) if detected else None


def set_standard(handle: Handle, standard: Standard) -> bool:
    bits = c_uint64()
    if handle.ask(ioctls.VIDIOC_G_STD, bits) and bits.value == standard.bits:
        return True
    return handle.change(ioctls.VIDIOC_S_STD, c_uint64(standard.bits), "standard")


@dataclass(frozen=True)
class Timings:
    """Of a digital input such as HDMI."""

    width: int
    height: int
    interlaced: bool
    pixel_clock: int
    fps: float
    raw: bytes = field(compare=False, repr=False)

    @property
    def name(self) -> str:
        """Such as `1280x720p60`. Interlaced timings go by their field rate, as in `1920x1080i50`."""
        scan, rate = ("i", self.fps * 2) if self.interlaced else ("p", self.fps)
        return f"{self.width}x{self.height}{scan}{round(rate, 2):g}"

    def resembles(self, other: "Timings") -> bool:
        """Receivers measure the clock, so two readings of one signal differ a little."""
        same_picture = (self.width, self.height, self.interlaced) == (other.width, other.height, other.interlaced)
        return same_picture and abs(self.fps - other.fps) < 0.5


def _decode_timings(answer: structs.v4l2_dv_timings) -> Timings:
    bt = answer.bt
    columns = bt.width + bt.hfrontporch + bt.hsync + bt.hbackporch
    rows = bt.height + bt.vfrontporch + bt.vsync + bt.vbackporch
    if bt.interlaced:
        rows += bt.il_vfrontporch + bt.il_vsync + bt.il_vbackporch
    fps = bt.pixelclock / (columns * rows) if columns * rows else 0.0
    return Timings(bt.width, bt.height, bool(bt.interlaced), bt.pixelclock, fps, bytes(answer))


def get_timings(handle: Handle) -> Timings | None:
    """None if the current input is not a digital one."""
    answer = structs.v4l2_dv_timings()
    return _decode_timings(answer) if handle.ask(ioctls.VIDIOC_G_DV_TIMINGS, answer) else None


def list_timings(handle: Handle) -> list[Timings]:
    entries = handle.each(ioctls.VIDIOC_ENUM_DV_TIMINGS, structs.v4l2_enum_dv_timings)
    return [_decode_timings(entry.timings) for entry in entries]


def detect_timings(handle: Handle) -> Timings | None:
    """What the source sends now; None if the driver cannot tell. Raises `NoSignal`."""
    answer = structs.v4l2_dv_timings()
    expected = (errno.ERANGE, errno.ENOTTY, errno.EINVAL, errno.ENODATA)
    failure = handle.attempt(ioctls.VIDIOC_QUERY_DV_TIMINGS, answer, *expected)
    if failure == errno.ERANGE:
        raise errors.NoSignal(
            f"The signal at {handle.name} is outside its range. Choose a lower resolution at the source."
        )
    return None if failure else _decode_timings(answer)


def set_timings(handle: Handle, timings: Timings) -> bool:
    argument = structs.v4l2_dv_timings.from_buffer_copy(timings.raw)
    return handle.change(ioctls.VIDIOC_S_DV_TIMINGS, argument, "timings")


@dataclass(frozen=True)
class TunerState:
    """Of a TV, radio or SDR tuner. Frequencies are in Hz, whatever unit the driver counts in."""

    index: int
    name: str
    type: int
    step: float
    lowest: int
    highest: int
    frequency: int
    signal: float


def get_tuner(handle: Handle, index: int) -> TunerState | None:
    tuner = structs.v4l2_tuner(index=index)
    if not handle.ask(ioctls.VIDIOC_G_TUNER, tuner):
        return None
    frequency = structs.v4l2_frequency(tuner=index, type=tuner.type)
    handle.ask(ioctls.VIDIOC_G_FREQUENCY, frequency)
    if tuner.capability & TunerCapability._1HZ:
        step = 1.0
    else:
        step = 62.5 if tuner.capability & TunerCapability.LOW else 62_500.0
    return TunerState(
        index=index,
        name=from_device(tuner.name),
        type=tuner.type,
        step=step,
        lowest=round(tuner.rangelow * step),
        highest=round(tuner.rangehigh * step),
        frequency=round(frequency.frequency * step),
        signal=min(max(tuner.signal / _FULL_SIGNAL, 0.0), 1.0),
    )


def set_frequency(handle: Handle, tuner: TunerState, hertz: int) -> bool:
    frequency = structs.v4l2_frequency(tuner=tuner.index, type=tuner.type, frequency=round(hertz / tuner.step))
    return handle.change(ioctls.VIDIOC_S_FREQUENCY, frequency, "frequency")
