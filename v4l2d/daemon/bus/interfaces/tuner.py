"""org.v4l2d.Tuner1"""

from dataclasses import dataclass
from typing import Any

from v4l2d.common.dbus.values import Typed
from v4l2d.daemon.bus.tree import Interface
from v4l2d.daemon.negotiation.request import Client
from v4l2d.daemon.sources.v4l2.inputs import current_tuner
from v4l2d.daemon.sources.v4l2.settings import InputSettings
from v4l2d.kernel.constants import TunerType, name_of


@dataclass
class TunerInterface(Interface):
    settings: InputSettings

    async def get_tuner(self, _: Client) -> dict[str, Any]:
        tuner = await self.settings.node.run(current_tuner)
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
