"""Virtual cameras on the bus: org.v4l2d.VirtualCamera1, and what Manager1 does to add and remove them."""

import logging
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from v4l2d import errors
from v4l2d.common import names
from v4l2d.common.dbus.messages import Message, RemoteError
from v4l2d.common.text import listed, quoted
from v4l2d.daemon.bus.access import ADMINISTER, Access
from v4l2d.daemon.bus.bridge import BridgeProxy
from v4l2d.daemon.bus.connection import ServiceConnection
from v4l2d.daemon.bus.options import check_feed_options, virtual_request
from v4l2d.daemon.bus.tree import Interface, device_path
from v4l2d.daemon.devices.virtual import VirtualCameras, VirtualDevice
from v4l2d.daemon.negotiation.request import Client
from v4l2d.daemon.streams.quota import Quota
from v4l2d.daemon.tasks import spawn

log = logging.getLogger(__name__)


def _log(client: Client, did: str, device: VirtualDevice, event: str) -> None:
    fields = {**client.log_fields, **device.log_fields, "V4L2D_EVENT": event}
    log.info("%s %s the virtual camera %s", client, did, device.name, extra=fields)


@dataclass
class VirtualCameraInterface(Interface):
    device: VirtualDevice

    def properties(self) -> dict[str, Any]:
        spec = self.device.spec
        return {
            "Owner": spec.owner,
            "Everyone": spec.everyone,
            "Transient": bool(self.device.holder),
            "Width": spec.width,
            "Height": spec.height,
            "Fps": spec.fps,
            "HasProducer": self.device.source.has_producer,
        }

    async def feed(self, client: Client, options: dict[str, object]) -> tuple[int, dict[str, Any]]:
        self.device.check_owner(client.uid, "feed")
        check_feed_options(options)
        descriptor, spec = self.device.source.connect_producer(client.uid), self.device.spec
        _log(client, "began to feed", self.device, "feed-began")
        return descriptor, {"width": spec.width, "height": spec.height, "fps": spec.fps}


class VirtualCameraCalls:
    """`AddVirtual` and `RemoveVirtual`. It also removes each transient camera when its caller leaves the bus."""

    def __init__(
        self, cameras: VirtualCameras, connection: ServiceConnection, access: Access, bridge: BridgeProxy, quota: Quota
    ) -> None:
        self._cameras = cameras
        self._connection = connection
        self._access = access
        self._bridge = bridge
        quota.virtual_memory, cameras.check_memory = cameras.memory_of, quota.check_virtual_camera
        connection.broadcasts.connect(self._on_signal)

    async def add(self, client: Client, name: str, options: dict[str, object]) -> str:
        spec, is_transient = virtual_request(name, options, client.uid)
        if spec.everyone or spec.owner != client.uid:
            await self._access.authorize(client, ADMINISTER)
        holder = client.bus_name if is_transient else ""
        device = await self._cameras.add(spec, holder)
        _log(client, "added", device, "virtual-added")
        if is_transient:
            await self._follow_holder(device)
        await self._bridge.sync()
        return device_path(device)

    async def remove(self, client: Client, path: str) -> None:
        devices = {device_path(device): device for device in self._cameras.devices}
        if path not in devices:
            choices = listed(device.name for device in devices.values())
            raise errors.InvalidArgument(f"{quoted(path)} is no virtual camera. The virtual cameras are: {choices}.")
        devices[path].check_owner(client.uid, "remove")
        await self._remove(devices[path])
        _log(client, "removed", devices[path], "virtual-removed")
        await self._bridge.sync()

    async def _follow_holder(self, device: VirtualDevice) -> None:
        try:
            await self._connection.ask_bus("AddMatch", "s", _departure_rule(device.holder))
            [is_there] = await self._connection.ask_bus("NameHasOwner", "s", device.holder)
        except RemoteError as error:
            await self._remove(device)
            raise errors.Failed(f"The bus will not tell v4l2d when you leave ({error}). Try again later.") from None
        if not is_there:
            await self._remove(device)

    def _on_signal(self, signal: Message) -> None:
        if (signal.sender, signal.member) == (names.BUS, "NameOwnerChanged"):
            name, _, new_owner = signal.values()
            for device in self._cameras.devices:
                if device.holder == name and not new_owner:
                    spawn(self._remove(device))

    async def _remove(self, device: VirtualDevice) -> None:
        if await self._cameras.remove(device) and device.holder:
            with suppress(RemoteError):
                await self._connection.ask_bus("RemoveMatch", "s", _departure_rule(device.holder))


def _departure_rule(bus_name: str) -> str:
    return f"type='signal',sender='{names.BUS}',member='NameOwnerChanged',arg0='{bus_name}'"
