"""A device while it is plugged in."""

from collections.abc import Mapping

from v4l2d.daemon.sources.source import Owner
from v4l2d.daemon.sources.v4l2.node import V4l2Node

from .hardware import Hardware


class PluggedDevice(Owner):
    def __init__(self, device_id: str, hardware: Hardware) -> None:
        super().__init__(device_id, hardware.product)
        self.fingerprint = hardware.fingerprint  # Kept as it was at first: the id rests on it.
        self.hardware = hardware
        self.nodes: dict[str, V4l2Node] = {}

    @property
    def capture_node(self) -> V4l2Node | None:
        return self.nodes.get(self.hardware.capture_node or "")

    @property
    def in_use(self) -> str:
        if self.captures:
            return "daemon"
        return "other" if self.open_elsewhere else "no"

    def adopt(self, hardware: Hardware, nodes_by_syspath: Mapping[str, V4l2Node]) -> None:
        self.hardware = hardware
        self.nodes = {name: nodes_by_syspath[info.record.syspath] for name, info in hardware.nodes.items()}
        for name, node in self.nodes.items():
            node.device, node.name, node.is_infrared = self, name, name in hardware.infrared

    async def restore(self) -> None:
        for node in list(self.nodes.values()):
            await node.restore()
