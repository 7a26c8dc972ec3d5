"""Taking settings from a file, or from the camera that another one replaces."""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from functools import cache, partial

from v4l2d import errors
from v4l2d.common import relaxed_json
from v4l2d.common.ids import is_virtual_id
from v4l2d.common.text import folded, listed, quoted
from v4l2d.daemon.controls import presets
from v4l2d.daemon.settings import schema
from v4l2d.daemon.settings.checks import PresentDevice, PresentNode, blaming
from v4l2d.daemon.settings.schema import Changes, DeviceSettings, StoredState
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.sources.source import Source
from v4l2d.daemon.sources.v4l2.node import V4l2Node
from v4l2d.daemon.sources.v4l2.probe import NODE_KINDS
from v4l2d.daemon.tasks import Worker

from .device import PluggedDevice
from .registry import Registry
from .resolver import Resolver
from .sharing import Sharing

log = logging.getLogger(__name__)


class Transfer:
    def __init__(self, registry: Registry, store: Store, resolver: Resolver, sharing: Sharing) -> None:
        self._registry = registry
        self._store = store
        self._resolver = resolver
        self._sharing = sharing
        self._worker = Worker()  # A large file takes too long for the event loop.
        self._reading = asyncio.Lock()

    async def import_file(
        self, text: str, uid: int, authorize_administrator: Callable[[], Awaitable[object]]
    ) -> Changes:
        """Store all of a file or nothing, and apply it to the devices that are present."""
        changes, named = await self._read(text)
        if schema.needs_administrator(changes, uid):
            await authorize_administrator()
        await self._store.change(self._editor(changes, named), is_bounded=True)
        changed = list(self._registry.devices if "default_sharing" in changes else named)
        await self._apply([key for key, entry in changes["devices"].items() if entry.get("nodes")], changed)
        return changes

    async def preview(self, text: str, uid: int) -> tuple[StoredState, bool]:
        """The state after an import, and whether that needs an administrator. It raises what the import would."""
        changes, named = await self._read(text)
        return await self._store.preview(self._editor(changes, named)), schema.needs_administrator(changes, uid)

    async def _read(self, text: str) -> tuple[Changes, dict[str, relaxed_json.Item]]:
        async with self._reading:
            document = await self._worker.submit(lambda: relaxed_json.parse(text))
            named, devices = schema.named_devices(document), list(self._registry.devices.values())
            present = dict(await asyncio.gather(*(_describe(device, device.id in named) for device in devices)))
            read = partial(schema.read_changes, document, self._store.state, present, NODE_KINDS)
            return await self._worker.submit(read), named

    def _editor(self, changes: Changes, named: dict[str, relaxed_json.Item]) -> Callable[[StoredState], None]:
        labels = changes.get("names", {}) | {device.id: device.name for device in self._registry.devices.values()}
        shares = [self._sharing.editor(key, labels.get(key, key), to) for key, to in changes.get("shares", {}).items()]
        if shares or "default_sharing" in changes:
            shares.append(self._sharing.default_editor())
        reserved = self._resolver.reserved_names()

        def edit(state: StoredState) -> None:
            aliases = {device_id: entry.alias for device_id, entry in state.devices.items()}
            schema.apply_changes(state, changes)
            taken = cache(lambda: self._registry.taken_names(state))
            # The full check reads every device, so it is run only for an alias that is seen twice.
            uses = Counter(map(folded, (*state.known_ids(), *reserved, *(e.alias for e in state.devices.values()))))
            for device_id, entry in changes["devices"].items():  # Only now, so that two may swap their aliases.
                if (alias := entry.get("alias")) and alias != aliases.get(device_id):
                    with blaming(named[device_id].value["alias"]):
                        if uses[folded(alias)] > 1:
                            self._resolver.check_alias_is_free(state, reserved, device_id, alias)
                        if is_virtual_id(device_id):
                            taken().check_free(alias, device_id, "alias")
            for share in shares:
                share(state)

        return edit

    async def move(self, source: str, target: str, authorize_administrator: Callable[[], Awaitable[object]]) -> bool:
        """By ids. Returns whether sharing has moved too, which it does only for an administrator."""
        if source == target:
            raise errors.InvalidArgument(f"Both words name {source}. Give the old camera, and then the new one.")
        if is_virtual_id(target) and not is_virtual_id(source):
            raise errors.InvalidArgument(
                f"{target} is virtual, and cannot take the place of the real camera {source}. "
                "Give it an alias of its own, or choose it with `v4l2dctl default`."
            )
        is_no_camera = any(not device.camera for device in self._registry.present([target]))
        share, moves_sharing = self._store.state.shares.get(source), False
        has_own_share = bool(share and not share.follows_default) and not is_virtual_id(source)  # Its label says so.
        if (has_own_share or self._store.state.loopbacks.get(source)) and not is_no_camera:
            with suppress(errors.NotAuthorized):
                await authorize_administrator()
                moves_sharing = True
        follow_default = self._sharing.default_editor()

        def edit(state: StoredState) -> None:
            old, new = state.devices.pop(source, DeviceSettings()), state.device(target)
            if old.is_empty and state.default != source and not moves_sharing:
                raise errors.NotFound(f"Nothing is remembered for {source}. Give the old camera first.")
            _check_nothing_is_lost(old, new, target)
            schema.merge(new, schema.exported(old), target)
            if state.default == source:
                state.default = "" if is_no_camera else target
            if moves_sharing and state.loopbacks.pop(source, False):
                state.loopbacks[target] = True
            # The share keeps its path and name, which programs are set to.
            if moves_sharing and has_own_share and source in state.shares:
                state.shares[target] = state.shares.pop(source)
                follow_default(state)

        await self._store.change(edit)
        await self._apply([target], [source, target])
        return moves_sharing

    async def _apply(self, to_restore: Iterable[str], changed: Iterable[str]) -> None:
        self._registry.announce(*self._registry.present(changed))
        await asyncio.gather(*map(self._restore, self._registry.present(to_restore)))

    async def _restore(self, device: PluggedDevice) -> None:
        try:
            await device.restore()
        except errors.Error as error:  # The settings are stored by now, and the next plug or start applies them.
            log.warning("The new settings were not applied: %s", error, extra=device.log_fields)


async def _describe(device: PluggedDevice, with_nodes: bool) -> tuple[str, PresentDevice]:
    sources = device.sources if with_nodes else {}
    asked = (_describe_source(source, device.nodes.get(name)) for name, source in sources.items())
    described = dict(zip(sources, await asyncio.gather(*asked), strict=True))
    plain_id, port = device.fingerprint.plain_id, device.fingerprint.port
    is_camera, is_private = device.camera is not None, device.private_to is not None
    return device.id, PresentDevice(device.name, is_camera, plain_id, port, described, is_private)


async def _describe_source(source: Source, node: V4l2Node | None) -> PresentNode | None:
    has_controls = node is None or node.info.has_controls
    if node and not has_controls and (node.info.error or node.info.awaits_controls):
        return None
    try:
        controls = await source.controls.use(lambda opened: opened.by_name) if has_controls else {}
    except errors.Error:
        return None
    if node is None:
        return PresentNode(source.title, controls, source.controls.state.is_faulty, {}, 0, (), None)
    video, limits = node.info.video, node.info.crop.settable_limits
    inputs, standards = {each.index: each.name for each in video.inputs}, [each.name for each in video.standards]
    current, bounds = video.configuration.input, limits.bounds if limits else None
    return PresentNode(node.title, controls, node.controls.state.is_faulty, inputs, current, standards, bounds)


def _check_nothing_is_lost(old: DeviceSettings, new: DeviceSettings, target: str) -> None:
    clashes = [f"the alias {quoted(new.alias)}"] if old.alias and new.alias else []
    for name in old.nodes.keys() & new.nodes.keys():
        own = (each for each in new.nodes[name].presets if presets.stored_name(old.nodes[name].presets, each))
        clashes += [f"the preset {quoted(each)}" for each in own]
    if clashes:
        raise errors.InvalidArgument(
            f"{target} would lose {listed(clashes)}. Remove that first, with `v4l2dctl alias --remove` or "
            "`v4l2dctl preset delete`."
        )
