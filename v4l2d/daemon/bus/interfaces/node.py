"""org.v4l2d.Node1"""

from dataclasses import dataclass
from typing import Any

from v4l2d.common.text import printable
from v4l2d.daemon.bus.paths import device_path
from v4l2d.daemon.bus.tree import Interface
from v4l2d.daemon.sources.v4l2.node import V4l2Node
from v4l2d.kernel.capabilities import capability_names


@dataclass
class NodeInterface(Interface):
    node: V4l2Node

    def properties(self) -> dict[str, Any]:
        node, own, media = self.node, self.node.info.capabilities, self.node.info.media
        return {
            "Device": device_path(node.device),
            "Path": printable(node.record.path),
            "Kind": node.info.kind,
            "Driver": media.driver if media else own.driver,
            "Card": media.model if media else own.card or node.record.name,
            "BusInfo": media.bus_info if media else own.bus_info,
            "Version": media.driver_version if media else own.version,
            "Capabilities": capability_names(own.node_flags, own.version),
            "CapabilityFlags": own.node_flags,
            "Infrared": node.is_infrared,
            "Error": node.info.error,
            "Quirks": list(node.quirks.values()),
        }
