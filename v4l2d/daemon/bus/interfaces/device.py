"""org.v4l2d.Device1"""

import asyncio
from dataclasses import dataclass, replace
from typing import Any

from v4l2d import errors
from v4l2d.daemon.bus.paths import node_path
from v4l2d.daemon.bus.tree import Interface
from v4l2d.daemon.devices.device import Device
from v4l2d.daemon.devices.node import Node
from v4l2d.daemon.devices.resolver import Resolver
from v4l2d.daemon.devices.store import Store
from v4l2d.daemon.streams.request import Client
from v4l2d.kernel.constants import Capability, flag_names


@dataclass
class DeviceInterface(Interface):
    device: Device
    resolver: Resolver
    store: Store

    def properties(self) -> dict[str, Any]:
        device, hardware = self.device, self.device.hardware
        return {
            "Id": device.id,
            "KeySource": device.fingerprint.key_source,
            "Name": device.name,
            "Alias": self.store.alias(device.id),
            "Driver": hardware.driver,
            "Model": hardware.model,
            "Serial": hardware.serial,
            "BusInfo": hardware.bus_info,
            "HardwareRevision": hardware.hardware_revision,
            "DriverVersion": hardware.driver_version,
            "MediaVersion": hardware.media_version,
            "VendorId": hardware.usb.vendor_id if hardware.usb else "",
            "ProductId": hardware.usb.product_id if hardware.usb else "",
            "Capabilities": flag_names(Capability, hardware.capability_flags),
            "CapabilityFlags": hardware.capability_flags,
            "Nodes": [node_path(node) for node in device.nodes.values()],
            "CaptureNode": node_path(device.capture_node),
            "InUse": device.in_use,
        }

    async def set_alias(self, _: Client, alias: str) -> None:
        await self.resolver.set_alias(self.device, alias)

    async def refresh(self, _: Client) -> None:
        await asyncio.gather(*map(_refresh, self.device.nodes.values()))


async def _refresh(node: Node) -> None:
    try:
        await node.refresh()
    except (errors.Disconnected, errors.Timeout):
        raise
    except errors.Error as error:
        node.update(replace(node.info, error=str(error)))
