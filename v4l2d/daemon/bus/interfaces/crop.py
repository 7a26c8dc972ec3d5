"""org.v4l2d.Crop1"""

from dataclasses import dataclass
from typing import Any

from v4l2d.common.dbus.values import Typed
from v4l2d.daemon.bus.tree import Interface
from v4l2d.daemon.negotiation.request import Client
from v4l2d.daemon.sources.v4l2.settings import InputSettings
from v4l2d.kernel.crop import CropLimits, Rect


@dataclass
class CropInterface(Interface):
    settings: InputSettings

    def properties(self) -> dict[str, Any]:
        state = self.settings.node.info.crop
        limits = state.limits.get("capture", CropLimits())
        return {
            "Available": "capture" in state.limits,
            "Settable": state.settable,
            "Bounds": limits.bounds,
            "Default": limits.default,
            "Current": state.current or limits.default,
            "PixelAspect": limits.pixel_aspect,
            "ByType": {name: _describe(each) for name, each in state.limits.items()},
        }

    async def set_crop(self, _: Client, wanted: list[int]) -> Rect:
        return await self.settings.set_crop(Rect(*wanted))

    async def reset_crop(self, _: Client) -> None:
        await self.settings.set_crop(None)


def _describe(limits: CropLimits) -> dict[str, Typed]:
    return {
        "bounds": Typed("(iiuu)", limits.bounds),
        "default": Typed("(iiuu)", limits.default),
        "pixel-aspect": Typed("(uu)", limits.pixel_aspect),
    }
