"""org.v4l2d.Tuner1"""

from dataclasses import dataclass
from typing import Any

from ...inventory.node import Node
from ...inventory.settings import Settings
from ...inventory.tuning import current_tuner
from ...kernel.constants import TunerType, name_of
from ...streams.request import Client
from ...wire.values import Typed
from ..tree import Face


@dataclass
class TunerFace(Face):
    node: Node
    settings: Settings

    async def get_tuner(self, _: Client) -> dict[str, Any]:
        tuner = await self.node.run(current_tuner)
        return {
            "name": tuner.name,
            "type": name_of(TunerType, tuner.type),
            "min-frequency": Typed("t", tuner.lowest),
            "max-frequency": Typed("t", tuner.highest),
            "frequency": Typed("t", tuner.frequency),
            "signal": tuner.signal,
        }

    async def set_frequency(self, _: Client, hertz: int) -> int:
        return await self.settings.set_frequency(hertz)
