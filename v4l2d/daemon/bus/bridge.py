"""The daemon's side of the bridge that serves the camera files: keeping it in step, and knowing it when it calls."""

import asyncio
import logging

from v4l2d import errors
from v4l2d.common import names
from v4l2d.common.dbus.messages import CALL, NO_AUTO_START, Message, RemoteError
from v4l2d.daemon.devices.hardware import PluggedDevice
from v4l2d.daemon.devices.registry import Registry
from v4l2d.daemon.negotiation.request import Client
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.tasks import DEVICE_TIMEOUT, spawn

from .connection import ServiceConnection

log = logging.getLogger(__name__)

_RULE = f"type='signal',sender='{names.BUS}',member='NameOwnerChanged',arg0='{names.BRIDGE_SERVICE}'"
_ABSENT = {names.BUS_ERROR + "ServiceUnknown", names.BUS_ERROR + "NameHasNoOwner"}
_NOT_INSTALLED = "Camera files need the system service. Run `sudo v4l2d install`."
_SEE_JOURNAL = "`journalctl -u v4l2d-bridge` says why."


class BridgeProxy:
    def __init__(self, connection: ServiceConnection, registry: Registry, store: Store) -> None:
        self._connection = connection
        self._registry = registry
        self._store = store
        self._errors: dict[str, str] = {}  # By device id.
        self._told: dict[str, object] | None = None  # What the last Sync was about. None before the first.
        self._syncing = asyncio.Lock()
        connection.broadcasts.connect(self._on_signal)
        registry.changed.connect(self._on_devices_changed)

    async def start(self) -> None:
        try:
            await self._connection.ask_bus("AddMatch", "s", _RULE)
        except RemoteError as error:
            if not self._connection.is_open:  # The daemon is exiting, and has logged why.
                return
            log.warning("A restart of the bridge will go unnoticed, since the bus refuses a match rule: %s", error)
        await self.sync()

    def error(self, device: PluggedDevice) -> str:
        return self._errors.get(device.id, "") if self._store.share(device.id) else ""

    async def sync(self) -> None:
        """Returns once the camera files match the settings, or `error` says why not."""
        async with self._syncing:
            shared = self._told = self._shared()
            # The bridge is started only when it has something to serve, or will have at the next plug.
            flags = 0 if shared or self._store.state.default_sharing else NO_AUTO_START
            call = Message(CALL, names.BRIDGE_SERVICE, names.ROOT, names.BRIDGE, "Sync", flags=flags)
            try:
                async with asyncio.timeout(DEVICE_TIMEOUT + 5):
                    reply = await self._connection.exchange(call)
                reply.close_descriptors()
                found = dict(*reply.results())
            except TimeoutError:
                found = dict.fromkeys(shared, f"The bridge that serves camera files does not answer. {_SEE_JOURNAL}")
            except Exception as error:
                failure = f"The bridge that serves camera files failed: {str(error).rstrip('.')}. {_SEE_JOURNAL}"
                is_absent = isinstance(error, RemoteError) and error.bus_name in _ABSENT
                found = dict.fromkeys(shared, _NOT_INSTALLED if is_absent else failure)
            self._note_errors(found)

    async def check_is_calling(self, client: Client) -> None:
        """The bus's policy decides who may own the bridge's name."""
        try:
            [owner] = await self._connection.ask_bus("GetConnectionCredentials", "s", names.BRIDGE_SERVICE)
        except RemoteError:
            owner = {}
        if client.via or (owner.get("ProcessID"), owner.get("UnixUserID")) != (client.pid, client.uid):
            raise errors.NotAuthorized("Only v4l2d's own bridge may act for another program.")

    def _shared(self) -> dict[str, object]:
        """All that the camera files depend on."""
        return {
            device.id: (
                (share.mode, share.number, share.name),
                [(node.record, node.listed_formats) for node in device.nodes.values()],
            )
            for device in self._registry.devices.values()
            if (share := self._store.share(device.id))
        }

    def _on_devices_changed(self, _: object) -> None:
        if self._told is not None and self._told != (shared := self._shared()):
            self._told = shared
            spawn(self.sync())

    def _on_signal(self, signal: Message) -> None:
        if signal.member == "NameOwnerChanged" and (owners := signal.values())[0] == names.BRIDGE_SERVICE:
            if owners[2]:
                spawn(self.sync())
            else:
                stopped = "The bridge that serves camera files has stopped. Run `sudo systemctl start v4l2d-bridge`."
                self._note_errors(dict.fromkeys(self._shared(), stopped))

    def _note_errors(self, found: dict[str, str]) -> None:
        known, self._errors = self._errors, found
        changed = [device for device in self._registry.devices.values() if known.get(device.id) != found.get(device.id)]
        for device in changed:
            if error := self.error(device):
                log.warning("%s is not fully shared: %s", device.name, error, extra=device.log_fields)
        if changed:
            self._registry.announce(*changed)
