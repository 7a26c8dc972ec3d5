"""The interfaces of the root object: org.v4l2d.Manager1 and Delegation."""

import logging
from dataclasses import dataclass, field, replace
from typing import Any

from v4l2d import __version__, errors
from v4l2d.common import names, packing
from v4l2d.common.rules import Rule, Rules
from v4l2d.common.sharing import OFF, VIA_FILE
from v4l2d.common.text import folded, listed, printable
from v4l2d.daemon.bus import programs
from v4l2d.daemon.bus.access import ADMINISTER, Access, Callers
from v4l2d.daemon.bus.bridge import BridgeProxy
from v4l2d.daemon.bus.tree import Interface, Properties, Tree, device_path, node_path
from v4l2d.daemon.bus.uploads import Uploads
from v4l2d.daemon.devices.registry import Registry
from v4l2d.daemon.devices.resolver import Resolver
from v4l2d.daemon.devices.sharing import Sharing
from v4l2d.daemon.devices.transfer import Transfer
from v4l2d.daemon.negotiation.request import Client
from v4l2d.daemon.settings import rules
from v4l2d.daemon.settings.schema import StoredState, export
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.streams.manager import StreamManager

from .virtual import VirtualCameraCalls

log = logging.getLogger(__name__)


@dataclass
class ManagerInterface(Interface):
    manager: StreamManager
    registry: Registry
    store: Store
    resolver: Resolver
    transfer: Transfer
    access: Access
    bridge: BridgeProxy
    sharing: Sharing
    virtual: VirtualCameraCalls
    tree: Tree
    uploads: Uploads = field(default_factory=Uploads)

    def properties(self) -> dict[str, Any]:
        default = device_path(self.registry.default)
        return {
            "Version": __version__,
            "DefaultDevice": default,
            "DefaultSharing": self.store.state.default_sharing or OFF,
            "Blocked": self.manager.policy.blocked,
        }

    async def find_device(self, client: Client, selector: str) -> str:
        return device_path(await self.resolver.find(selector, client.uid))

    async def describe_device(self, client: Client, selector: str) -> tuple[str, dict[str, dict[str, Properties]]]:
        device = await self.resolver.find(selector, client.uid)
        paths = (names.ROOT, device_path(device), *map(node_path, device.sources.values()))
        return device_path(device), self.tree.describe(paths)

    async def add_virtual(self, client: Client, name: str, options: dict[str, object]) -> str:
        return await self.virtual.add(client, name, options)

    async def remove_virtual(self, client: Client, path: str) -> None:
        await self.virtual.remove(client, path)

    async def set_default_device(self, client: Client, selector: str) -> None:
        await self.resolver.set_default(selector, client.uid)

    async def set_default_sharing(self, client: Client, mode: str) -> None:
        await self.sharing.set_default(mode)
        log.info(
            "%s set the default sharing to %s", client, mode, extra={**client.log_fields, "V4L2D_EVENT": "sharing"}
        )
        await self.bridge.sync()

    async def set_blocked(self, client: Client, blocked: bool) -> None:
        event = "blocked" if blocked else "unblocked"
        log.warning("%s %s the cameras", client, event, extra={**client.log_fields, "V4L2D_EVENT": event})
        await self.manager.set_blocked(blocked)

    async def list_rules(self, client: Client) -> list[dict[str, Any]]:
        visible = await self._visible_rules(client)
        return [{key: value for key, value in vars(rule).items() if value is not None} for rule in visible]

    async def set_rule(self, client: Client, program: str, selector: str, verdict: str) -> None:
        program, verdict = rules.check_program(program), rules.check_verdict(verdict)
        device_id = selector and await self.resolver.identify(selector, client.uid)
        changes = [Rule(program, device_id, verdict, client.uid)]
        if await self.access.is_administrator(client):  # The rule for everyone replaces the caller's own.
            changes = [replace(changes[0], rule=""), replace(changes[0], uid=None)]

        def edit(state: StoredState) -> None:
            state.rules = rules.merged(state.rules, changes)

        await self.store.change(edit)
        log.info(
            "%s set the rule of %s for %s on %s to %s",
            *(client, "everyone" if changes[-1].uid is None else "its user", program),
            *(device_id or "every camera", verdict or "none"),
            extra={**client.log_fields, "V4L2D_EVENT": "rule"},
        )
        await self.manager.await_denials()

    async def _visible_rules(self, client: Client, among: Rules | None = None) -> Rules:
        """Only an administrator sees the rules of other users."""
        among = self.store.state.rules if among is None else among
        has_foreign = not all(rule.binds(client.uid) for rule in among)
        sees_all = has_foreign and await self.access.is_administrator(client)
        return tuple(rule for rule in among if sees_all or rule.binds(client.uid))

    async def forget(self, client: Client, selector: str) -> None:
        await self.resolver.forget(selector, client.uid)

    async def list_known(self, _: Client) -> list[dict[str, Any]]:
        store, present = self.store, self.registry.devices
        remembered = store.state.known_ids()
        known: list[dict[str, Any]] = [
            {
                "id": each,
                "name": present[each].name if each in present else store.state.names.get(each, ""),
                "alias": store.alias(each),
                "present": each in present,
                "remembered": each in remembered,
                "sharing": share.mode if (share := store.share(each)) else OFF,
            }
            for each in {*remembered, *present}
        ]
        return sorted(known, key=lambda entry: (folded(entry["name"]), entry["id"]))

    async def export_settings(self, client: Client) -> str:
        return await self._export(client, self.store.state)

    async def _export(self, client: Client, state: StoredState) -> str:
        state = replace(state, rules=await self._visible_rules(client, state.rules))
        return export(state, state.known_ids())

    async def export_device_settings(self, client: Client, selector: str) -> str:
        device_id = await self.resolver.identify(selector, client.uid)
        own = tuple(rule for rule in await self._visible_rules(client) if rule.device == device_id)
        return export(replace(self.store.state, rules=own, default_sharing=""), [device_id])

    async def import_settings(self, client: Client, text: str) -> None:
        try:
            changes = await self.transfer.import_file(
                text, client.uid, lambda: self.access.authorize(client, ADMINISTER)
            )
        except (errors.InvalidArgument, errors.LimitExceeded) as error:
            raise type(error)(f"{error} Nothing was imported.") from None
        except errors.NotAuthorized as error:
            raise errors.NotAuthorized(
                f'The file changes "sharing" or "twins", or others\' "rules", so nothing was imported. {error}'
            ) from None
        fields = {**client.log_fields, "V4L2D_EVENT": "imported"}
        log.info("%s imported settings for: %s", client, listed(changes["devices"]), extra=fields)
        await self.manager.await_denials()
        if changes.keys() & {"shares", "default_sharing", "loopbacks"}:
            await self.bridge.sync()

    async def import_compressed_settings(self, client: Client, data: bytes) -> None:
        await self.import_settings(client, packing.unpack(self.uploads.take(client) + bytes(data)))

    async def send_settings_part(self, client: Client, data: bytes) -> None:
        self.uploads.add(client, bytes(data))

    async def preview_import(self, client: Client, data: bytes) -> tuple[str, bool]:
        text = packing.unpack(self.uploads.take(client) + bytes(data))
        state, needs_administrator = await self.transfer.preview(text, client.uid)
        return await self._export(client, state), needs_administrator

    async def move_settings(self, client: Client, source: str, target: str) -> None:
        source, target = [await self.resolver.identify(each, client.uid) for each in (source, target)]
        if await self.transfer.move(source, target, lambda: self.access.authorize(client, ADMINISTER)):
            await self.bridge.sync()


@dataclass
class DelegationInterface(Interface):
    bridge: BridgeProxy
    callers: Callers
    registry: Registry

    async def act_for(self, client: Client, pid: int, start_time: int, uid: int, name: str, groups: list[int]) -> None:
        await self.bridge.check_is_calling(client)
        program = Client(
            client.bus_name, uid, pid, printable(name), frozenset(groups), start_time=start_time, via=VIA_FILE
        )
        app_id = programs.identify(pid, start_time=start_time).app_id
        self.callers.delegate_next_call(replace(program, app_id=app_id))

    async def check_access(self, client: Client) -> None:
        """The dispatcher has checked the access that this method's XML annotation names."""

    async def check_device_access(self, client: Client, device_id: str) -> None:
        for device in self.registry.present([device_id]):
            device.check_admits(client.uid)
