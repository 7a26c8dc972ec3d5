"""The daemon's side of the system's bridges: keeping them in step, and knowing the file bridge when it calls."""

import asyncio
import logging
from collections.abc import Callable
from typing import NamedTuple

from v4l2d import errors
from v4l2d.common import names
from v4l2d.common.dbus.messages import CALL, NO_AUTO_START, Message, RemoteError
from v4l2d.common.sharing import GET_LOOPBACK
from v4l2d.daemon.devices.device import PluggedDevice
from v4l2d.daemon.devices.registry import Registry
from v4l2d.daemon.negotiation.request import Client
from v4l2d.daemon.settings.checks import private_loopback
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.tasks import DEVICE_TIMEOUT, spawn

from .connection import ServiceConnection

log = logging.getLogger(__name__)

_ABSENT = {names.BUS_ERROR + "ServiceUnknown", names.BUS_ERROR + "NameHasNoOwner"}


class BridgeUnit(NamedTuple):
    bus_name: str
    name: str
    title: str
    if_absent: str


_FILES = BridgeUnit(
    names.BRIDGE_SERVICE,
    "v4l2d-bridge",
    "The bridge that serves camera files",
    "Camera files need the system service. Run `sudo v4l2d install`.",
)
_LOOPBACK = BridgeUnit(
    names.LOOPBACK_SERVICE,
    "v4l2d-loopback",
    "The bridge that serves loopback devices",
    f"Loopback devices need a module and the system service. {GET_LOOPBACK}, and run `sudo v4l2d install`.",
)


class SyncedBridge:
    """One bridge. `wanted` gives, by the id of each camera that it should serve, all that its work depends on."""

    def __init__(
        self,
        connection: ServiceConnection,
        registry: Registry,
        unit: BridgeUnit,
        wanted: Callable[[], dict[str, object]],
        awaits_cameras: Callable[[], object] = lambda: False,
    ) -> None:
        self.errors: dict[str, str] = {}  # By device id.
        self.paths: dict[str, str] = {}  # By device id, if the bridge chooses them.
        self._connection, self._registry, self._unit, self._wanted = connection, registry, unit, wanted
        self._awaits_cameras = awaits_cameras
        self._told: dict[str, object] | None = None  # What the last Sync was about. None before the first.
        self._answered_by = ""
        self._syncing = asyncio.Lock()
        connection.broadcasts.connect(self._on_signal)
        registry.changed.connect(self._on_devices_changed)

    async def start(self) -> None:
        rule = f"type='signal',sender='{names.BUS}',member='NameOwnerChanged',arg0='{self._unit.bus_name}'"
        try:
            await self._connection.ask_bus("AddMatch", "s", rule)
        except RemoteError as error:
            if not self._connection.is_open:  # The daemon is exiting, and has logged why.
                return
            log.warning("A restart of the bridge will go unnoticed, since the bus refuses a match rule: %s", error)
        await self.sync()

    async def sync(self, new_owner: str = "") -> None:
        """Returns once the bridge has done what the settings ask, or `errors` says why not."""
        async with self._syncing:
            if new_owner and new_owner == self._answered_by:  # Our own call has started it.
                return
            unit, see_journal = self._unit, f"`journalctl -u {self._unit.name}` says why."
            wanted = self._told = self._wanted()
            # The bridge is started only when it has something to serve, or will have at the next plug.
            flags = 0 if wanted or self._awaits_cameras() else NO_AUTO_START
            call = Message(CALL, unit.bus_name, names.ROOT, names.BRIDGE, "Sync", flags=flags)
            try:
                async with asyncio.timeout(DEVICE_TIMEOUT + 5):
                    reply = await self._connection.exchange(call.holding("as", [list(wanted)]))
                reply.close_descriptors()
                found, *paths = map(dict, reply.results())
                self._answered_by = reply.sender
            except TimeoutError:
                found, paths = dict.fromkeys(wanted, f"{unit.title} does not answer. {see_journal}"), []
            except Exception as error:
                failure = f"{unit.title} failed: {str(error).rstrip('.')}. {see_journal}"
                is_absent = isinstance(error, RemoteError) and error.bus_name in _ABSENT
                found, paths = dict.fromkeys(wanted, unit.if_absent if is_absent else failure), []
            self._note(found, dict(*paths))

    def _on_devices_changed(self, _: object) -> None:
        if self._told is not None and self._told != (wanted := self._wanted()):
            self._told = wanted
            spawn(self.sync())

    def _on_signal(self, signal: Message) -> None:
        if signal.member == "NameOwnerChanged" and (owners := signal.values())[0] == self._unit.bus_name:
            if owners[2]:
                spawn(self.sync(owners[2]))
            elif not self._syncing.locked():  # Otherwise the outcome of that call says more.
                stopped = f"{self._unit.title} has stopped. Run `sudo systemctl start {self._unit.name}`."
                self._note(dict.fromkeys(self._wanted(), stopped), {})

    def _note(self, found: dict[str, str], paths: dict[str, str]) -> None:
        differences = (found.items() ^ self.errors.items()) | (paths.items() ^ self.paths.items())
        self.errors, self.paths = found, paths
        changed = self._registry.present({device_id for device_id, _ in differences})
        for device in changed:
            if device.id in found:
                log.warning("%s is not fully shared: %s", device.name, found[device.id], extra=device.log_fields)
        if changed:
            self._registry.announce(*changed)


def _offers(device: PluggedDevice) -> object:
    """It changes when the sizes and rates do."""
    if device.is_virtual and device.camera:  # They last as long as the object, whatever format its producer sends.
        return device, device.camera.view.turn.is_sideways
    return [source.listed_formats for source in device.sources.values()]


class BridgeProxy:
    def __init__(self, connection: ServiceConnection, registry: Registry, store: Store) -> None:
        self._connection = connection
        self._registry = registry
        self._store = store
        self._files = SyncedBridge(connection, registry, _FILES, self._shared, lambda: store.state.default_sharing)
        self._loopback = SyncedBridge(connection, registry, _LOOPBACK, self._looped_back)

    async def start(self) -> None:
        await asyncio.gather(self._files.start(), self._loopback.start())

    async def sync(self) -> None:
        """Returns once the camera files and the loopback devices match the settings, or `error` says why not."""
        await asyncio.gather(self._files.sync(), self._loopback.sync())

    def error(self, device: PluggedDevice) -> str:
        bridges = ((self._files, self._store.share(device.id)), (self._loopback, self._has_loopback(device)))
        return next((bridge.errors[device.id] for bridge, is_on in bridges if is_on and device.id in bridge.errors), "")

    def loopback_path(self, device: PluggedDevice) -> str:
        return self._loopback.paths.get(device.id, "")

    def output_path(self, device: PluggedDevice) -> str:
        return self._files.paths.get(device.id, "")

    async def set_loopback(self, device: PluggedDevice, is_on: bool) -> None:
        """A device that cannot be made is not remembered."""
        if is_on and not device.camera:
            raise errors.NotSupported(f"{device.name} captures no video, so there is nothing to share.")
        if is_on and device.private_to is not None:
            raise errors.NotSupported(private_loopback(device.name))
        if is_on != self._store.state.loopbacks.get(device.id, False):
            await self._store.change(lambda state: state.loopbacks.update({device.id: is_on}))
        await self._loopback.sync()
        if is_on and (error := self._loopback.errors.get(device.id)):
            await self.set_loopback(device, False)
            raise errors.NotSupported(error)

    async def check_is_calling(self, client: Client) -> None:
        """The bus's policy decides who may own the bridge's name."""
        try:
            [owner] = await self._connection.ask_bus("GetConnectionCredentials", "s", names.BRIDGE_SERVICE)
        except RemoteError:
            owner = {}
        if client.via or (owner.get("ProcessID"), owner.get("UnixUserID")) != (client.pid, client.uid):
            raise errors.NotAuthorized("Only v4l2d's own bridge may act for another program.")

    def _shared(self) -> dict[str, object]:
        """All that the camera files and the output files depend on."""
        return {
            device.id: (
                share and (share.mode, share.number, share.name),
                [node.record for node in device.nodes.values()],
                _offers(device),
            )
            for device in self._registry.devices.values()
            if (share := self._store.share(device.id)) or device.is_virtual
        }

    def _has_loopback(self, device: PluggedDevice) -> bool:
        return self._store.state.loopbacks.get(device.id, False) and device.private_to is None

    def _looped_back(self) -> dict[str, object]:
        devices = filter(self._has_loopback, self._registry.devices.values())
        return {device.id: _offers(device) for device in devices if device.camera}
