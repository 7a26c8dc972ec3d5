"""Taking settings from a file, or from the camera that another one replaces."""

import asyncio
import logging
from collections.abc import Iterable
from contextlib import suppress

from v4l2d import errors
from v4l2d.common import relaxed_json
from v4l2d.common.sharing import OFF
from v4l2d.common.text import listed, quoted
from v4l2d.daemon.controls import presets
from v4l2d.daemon.settings.file_checks import blaming
from v4l2d.daemon.settings.importing import Changes, Reader, named_ids
from v4l2d.daemon.settings.importing_nodes import PresentNode
from v4l2d.daemon.settings.store import DeviceSettings, NodeSettings, Store, StoredState
from v4l2d.daemon.sources.v4l2.node import Node
from v4l2d.daemon.sources.v4l2.restore import restore_device
from v4l2d.daemon.sources.v4l2.settings import put_controls
from v4l2d.daemon.tasks import Worker

from .device import Device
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

    async def read(self, text: str) -> Changes:
        async with self._reading:
            document = await self._worker.submit(lambda: relaxed_json.parse(text))
            nodes = [node for device in self._present(named_ids(document)) for node in device.nodes.values()]
            present = {each.node: each for each in await asyncio.gather(*map(_look_at, nodes)) if each}
            reader = Reader(self._store.state, dict(self._registry.devices), present)
            return await self._worker.submit(lambda: reader.read(document))

    def without_idle_parts(self, changes: Changes) -> Changes:
        """Drops the sharing modes and the twins that are so already, which then need no administrator."""
        for device_id, wanted in changes.devices.items():
            if wanted.sharing == (share.mode if (share := self._store.share(device_id)) else OFF):
                wanted.sharing = None
        known = self._store.state.twins
        twins = {key: ports for key, ports in changes.twins.items() if ports.items() - known.get(key, {}).items()}
        return Changes(changes.default, twins, changes.devices)

    async def commit(self, changes: Changes) -> None:
        present = dict(self._registry.devices)
        shares = [
            self._sharing.editor(key, present[key].name if key in present else each.name or key, each.sharing)
            for key, each in changes.devices.items()
            if each.sharing
        ]
        names = self._resolver.reserved_names()

        def edit(state: StoredState) -> None:
            aliases = {device_id: entry.alias for device_id, entry in state.devices.items()}
            for device_id, wanted in changes.devices.items():
                entry = state.device(device_id)
                entry.alias = entry.alias if wanted.alias is None else wanted.alias
                _merge(entry, wanted.nodes, device_id)
                if wanted.name:
                    state.names.setdefault(device_id, wanted.name)
            for device_id, wanted in changes.devices.items():  # Only now, so that two may swap their aliases.
                if wanted.alias and wanted.alias != aliases.get(device_id) and wanted.alias_item:
                    with blaming(wanted.alias_item):
                        self._resolver.check_alias_is_free(state, names, device_id, wanted.alias)
            for plain_id, ports in changes.twins.items():
                state.twins[plain_id] = ports | state.twins.get(plain_id, {})
            for share in shares:
                share(state)
            if changes.default is not None:
                state.default = changes.default

        await self._store.change(edit, is_bounded=True)
        await self._apply([key for key, each in changes.devices.items() if each.nodes], changes.devices)

    async def move(self, source_selector: str, target_selector: str) -> None:
        source, target = [await self._resolver.identify(each) for each in (source_selector, target_selector)]
        if source == target:
            raise errors.InvalidArgument(f"Both words name {source}. Give the old camera, and then the new one.")
        is_no_camera = any(not device.capture_node for device in self._present([target]))

        def edit(state: StoredState) -> None:
            old, new = state.devices.pop(source, DeviceSettings()), state.device(target)
            if old.is_empty and state.default != source:
                raise errors.NotFound(f"Nothing is remembered for {source}. Give the old camera first.")
            _check_nothing_is_lost(old, new, target)
            new.alias = old.alias or new.alias
            _merge(new, old.nodes, target)
            if state.default == source:
                state.default = "" if is_no_camera else target

        await self._store.change(edit)
        await self._apply([target], [source, target])

    def _present(self, device_ids: Iterable[str]) -> list[Device]:
        return list(filter(None, map(self._registry.devices.get, device_ids)))

    async def _apply(self, to_restore: Iterable[str], changed: Iterable[str]) -> None:
        self._registry.announce(*self._present(changed))
        await asyncio.gather(*map(self._restore, self._present(to_restore)))

    async def _restore(self, device: Device) -> None:
        try:
            await restore_device(device, self._store)
        except errors.Error as error:  # The settings are stored by now, and the next plug or start applies them.
            log.warning("The new settings were not applied: %s", error, extra=device.log_fields)


async def _look_at(node: Node) -> PresentNode | None:
    """A node that does not answer is checked like an absent one."""
    if not node.info.has_controls:
        return None if node.info.error or node.info.awaits_controls else PresentNode(node, {})
    with suppress(errors.Error):
        return PresentNode(node, await node.run(node.controls.list))
    return None


def _merge(entry: DeviceSettings, nodes: dict[str, NodeSettings], device_id: str) -> None:
    for name, wanted in nodes.items():
        node = entry.nodes.setdefault(name, NodeSettings())
        if wanted.input is not None:
            node.crop = node.crop if wanted.input == (node.input or 0) else None  # A crop belongs to its input.
            node.input = wanted.input
        node.standard, node.crop = wanted.standard or node.standard, wanted.crop or node.crop
        put_controls(node, wanted.controls)
        for preset, values in wanted.presets.items():
            presets.put_preset(node.presets, preset, values, device_id)


def _check_nothing_is_lost(old: DeviceSettings, new: DeviceSettings, target: str) -> None:
    clashes = [f"the alias {quoted(new.alias)}"] if old.alias and new.alias else []
    for name in old.nodes.keys() & new.nodes.keys():
        own = (each for each in new.nodes[name].presets if presets.stored_name(old.nodes[name].presets, each))
        clashes += [f"the preset {quoted(each)}" for each in own]
    if clashes:
        raise errors.InvalidArgument(
            f"{target} would lose {listed(clashes)}. Remove that first, or run `v4l2dctl forget {target}`."
        )
