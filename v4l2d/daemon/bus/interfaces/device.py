"""What a device and its nodes are: org.v4l2d.Device1 and Node1."""

import asyncio
import logging
from dataclasses import dataclass, replace
from typing import Any

from v4l2d import errors
from v4l2d.common.sharing import OFF, ON, real_path
from v4l2d.common.text import printable
from v4l2d.daemon.bus.bridge import BridgeProxy
from v4l2d.daemon.bus.tree import Interface, device_path, node_path
from v4l2d.daemon.devices.device import PluggedDevice
from v4l2d.daemon.devices.resolver import Resolver
from v4l2d.daemon.devices.sharing import Sharing, file_label, file_path
from v4l2d.daemon.negotiation.request import Client
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.sources.source import Source
from v4l2d.daemon.sources.v4l2.node import V4l2Node
from v4l2d.daemon.streams.manager import StreamManager
from v4l2d.kernel.capabilities import capability_names
from v4l2d.kernel.constants import Capability

log = logging.getLogger(__name__)


@dataclass
class DeviceInterface(Interface):
    device: PluggedDevice
    resolver: Resolver
    store: Store
    sharing: Sharing
    bridge: BridgeProxy
    manager: StreamManager

    def properties(self) -> dict[str, Any]:
        device, facts = self.device, self.device.facts
        share = self.store.share(device.id)
        return {
            "Id": device.id,
            "Kind": device.kind,
            "KeySource": device.fingerprint.key_source,
            "Name": device.name,
            "Alias": self.store.alias(device.id),
            "Driver": facts.driver,
            "Model": facts.model,
            "Serial": facts.serial,
            "BusInfo": facts.bus_info,
            "HardwareRevision": facts.hardware_revision,
            "DriverVersion": facts.driver_version,
            "MediaVersion": facts.media_version,
            "VendorId": facts.usb.vendor_id if facts.usb else "",
            "ProductId": facts.usb.product_id if facts.usb else "",
            "Capabilities": capability_names(facts.capability_flags, facts.driver_version),
            "CapabilityFlags": facts.capability_flags,
            "Nodes": [node_path(source) for source in device.sources.values()],
            "CaptureNode": node_path(device.camera),
            "LibcameraId": device.libcamera_id,
            "Problem": device.problem,
            "InUse": device.in_use,
            "Blocked": device.id in self.manager.policy.switches,
            "Sharing": share.mode if share else OFF,
            "SharedPath": file_path(device, share),
            "SharedName": file_label(device, share),
            "LoopbackPath": self.bridge.loopback_path(device),
            "OutputPath": self.bridge.output_path(device),
            "SharingError": self.bridge.error(device),
        }

    async def set_alias(self, _: Client, alias: str) -> None:
        await self.resolver.set_alias(self.device, alias)

    async def set_blocked(self, client: Client, blocked: bool) -> None:
        event = "blocked" if blocked else "unblocked"
        fields = {**client.log_fields, **self.device.log_fields, "V4L2D_EVENT": event}
        log.warning("%s %s %s", client, event, self.device.name, extra=fields)
        await self.manager.set_blocked(blocked, self.device.id)

    async def set_sharing(self, client: Client, mode: str) -> None:
        await self.sharing.set_mode(self.device, mode)
        fields = {**client.log_fields, **self.device.log_fields, "V4L2D_EVENT": "sharing"}
        log.info("%s set the sharing of %s to %s", client, self.device.name, mode, extra=fields)
        if mode == OFF:
            await self.bridge.set_loopback(self.device, False)
        await self.bridge.sync()

    async def set_loopback(self, client: Client, is_on: bool) -> None:
        await self.bridge.set_loopback(self.device, is_on)
        fields = {**client.log_fields, **self.device.log_fields, "V4L2D_EVENT": "sharing"}
        log.info("%s turned the loopback device of %s %s", client, self.device.name, ON if is_on else OFF, extra=fields)

    async def refresh(self, _: Client) -> None:
        await asyncio.gather(*map(_refresh, self.device.nodes.values()))
        if self.device.ask_again:
            await self.device.ask_again()


async def _refresh(node: V4l2Node) -> None:
    node.controls.state.faults.forget_all()
    try:
        await node.refresh()
    except (errors.Disconnected, errors.Timeout):
        raise
    except errors.Error as error:
        node.update(replace(node.info, error=str(error)))


@dataclass
class NodeInterface(Interface):
    node: V4l2Node
    is_covered: bool = False

    def properties(self) -> dict[str, Any]:
        node, own, media = self.node, self.node.info.capabilities, self.node.info.media
        return {
            "Device": device_path(node.device),
            "Path": printable(node.record.path),
            "RealPath": printable(real_path(node.record.path) if self.is_covered else node.record.path),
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


@dataclass
class NodelessInterface(Interface):
    """`Node1` of a camera that is no kernel node, so that `CaptureNode` and `Stream1.Node` name an object."""

    device: PluggedDevice
    source: Source

    def properties(self) -> dict[str, Any]:
        facts, flags = self.device.facts, int(Capability.VIDEO_CAPTURE | Capability.STREAMING)
        return {
            "Device": device_path(self.device),
            "Path": "",
            "RealPath": "",
            "Kind": "capture",
            "Driver": facts.driver,
            "Card": facts.product,
            "BusInfo": facts.bus_info,
            "Version": facts.driver_version,
            "Capabilities": capability_names(flags, facts.driver_version),
            "CapabilityFlags": flags,
            "Infrared": self.source.is_infrared,
            "Error": self.source.modes().problem,
            "Quirks": list(self.source.quirks.values()),
        }
