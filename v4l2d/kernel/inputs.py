"""Video inputs, audio inputs and analogue standards."""

from ctypes import c_int, c_uint64
from dataclasses import dataclass

from v4l2d.common.text import from_device

from . import ioctls, structs
from .constants import InputStatus, InputType, flag_names, name_of
from .formats import rate_of
from .handle import Handle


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
