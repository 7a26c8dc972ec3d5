"""TV, radio and SDR tuners. Frequencies are in Hz here, whatever unit the driver counts in."""

from dataclasses import dataclass

from v4l2d.common.text import from_device

from . import ioctls, structs
from .constants import TunerCapability
from .handle import Handle

_FULL_SIGNAL = 0xFFFF


@dataclass(frozen=True)
class TunerState:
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
