"""The tuner of a simulated TV card or radio."""

from typing import TYPE_CHECKING

from v4l2d.kernel import structs
from v4l2d.kernel.constants import TunerCapability, TunerType

from .file import SimulatedFile
from .spec import entry_at

if TYPE_CHECKING:
    from .node import SimulatedNode

# Name, type, capability, then the range and a station, in units of 62.5 Hz for radio and 62.5 kHz for TV.
_RADIO = (b"FM Receiver", TunerType.RADIO, TunerCapability.LOW, 1_400_000, 1_728_000, 1_520_000)
_TV = (b"TV Tuner", TunerType.ANALOG_TV, 0, 704, 15_328, 2_804)


class Tuner:
    def __init__(self, node: "SimulatedNode") -> None:
        self._facts = _RADIO if node.spec.family == "radio" else _TV
        self._frequency = self._facts[-1]

    def on_g_tuner(self, _: SimulatedFile, tuner: structs.v4l2_tuner) -> None:
        facts = entry_at([self._facts], tuner.index)
        tuner.name, tuner.type, tuner.capability, tuner.rangelow, tuner.rangehigh, station = facts
        tuner.signal = 0xFFFF if self._frequency == station else 0

    def on_g_frequency(self, _: SimulatedFile, answer: structs.v4l2_frequency) -> None:
        answer.frequency = self._frequency

    def on_s_frequency(self, _: SimulatedFile, wanted: structs.v4l2_frequency) -> None:
        *_facts, lowest, highest, _station = self._facts
        self._frequency = min(max(wanted.frequency, lowest), highest)
