"""Finding devices by what users call them, and keeping the names that users choose."""

import asyncio
import os
from collections.abc import Callable, Iterable, Mapping

from v4l2d import errors
from v4l2d.common import sharing
from v4l2d.common.ids import is_virtual_id, may_be_id
from v4l2d.common.text import did_you_mean, folded, listed, quoted
from v4l2d.daemon.settings.checks import check_alias
from v4l2d.daemon.settings.schema import StoredState
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.tasks import DEVICE_TIMEOUT, Worker

from .device import PluggedDevice
from .registry import Registry
from .sharing import covered_path, file_path


def _choices(devices: Iterable[PluggedDevice]) -> str:
    return listed(f"{device.id} ({device.name})" for device in devices)


class Resolver:
    def __init__(self, registry: Registry, store: Store) -> None:
        self._registry = registry
        self._store = store
        self._path_worker = Worker()

    async def find(self, selector: str, uid: int) -> PluggedDevice:
        """`default` is a camera that the user `uid` may watch."""
        selector = self._with_case_of_id(selector)
        if selector.startswith("/"):
            is_known = self._matching(lambda device: selector in self._paths(device))
            path = selector if is_known else await self._resolve(selector)
            matches = self._matching(lambda device: path in self._paths(device))
        else:
            matches = self._named(selector, uid)
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise errors.Ambiguous(f"{quoted(selector)} fits several devices. Use one of: {_choices(matches)}.")
        wanted = "There is no default camera" if folded(selector) == "default" else f"No device is {quoted(selector)}"
        devices = self._registry.devices.values()
        if absent := self._absent(selector):
            named = selector if absent == [selector] else f"{quoted(selector)} ({listed(absent)})"
            raise errors.NotFound(f"{named} is not plugged in. The devices are: {_choices(devices)}.")
        if devices:
            raise errors.NotFound(f"{wanted}. {self._hint(selector)}The devices are: {_choices(devices)}.")
        raise errors.NotFound(f"{wanted}, and none is plugged in. `v4l2dctl doctor` looks for the cause.")

    async def identify(self, selector: str, uid: int) -> str:
        """The id of a device that is present or remembered."""
        state, selector = self._store.state, self._with_case_of_id(selector)
        if selector in state.known_ids():
            return selector
        if (holder := state.alias_holder(selector)) and not is_virtual_id(holder):
            return holder
        try:
            return (await self.find(selector, uid)).id
        except errors.NotFound:
            absent = self._absent(selector)
        if len(absent) == 1:
            return absent[0]
        if absent:
            raise errors.Ambiguous(f"{quoted(selector)} fits several devices. Use one of: {listed(absent)}.")
        known = listed(self._all_ids())
        raise errors.NotFound(
            f"Nothing is remembered for {quoted(selector)}. {self._hint(selector)}The known devices are: {known}."
        )

    async def set_alias(self, device: PluggedDevice, alias: str) -> None:
        alias, names = check_alias(alias), self.reserved_names()

        def edit(state: StoredState) -> None:
            self.check_alias_is_free(state, names, device.id, alias)
            if device.is_virtual:
                self._registry.taken_names(state).check_free(alias, device.id, "alias")
            state.device(device.id).alias = alias

        await self._store.change(edit)
        self._registry.announce(device)

    def reserved_names(self) -> dict[str, str]:
        """The folded ids and names of the devices that are present, each with its id."""
        return {folded(name): each.id for each in self._registry.devices.values() for name in (each.name, each.id)}

    @staticmethod
    def check_alias_is_free(state: StoredState, reserved: Mapping[str, str], device_id: str, alias: str) -> None:
        owners = {**{folded(each): each for each in state.known_ids()}, **reserved}
        if (owner := owners.get(folded(alias), device_id)) != device_id:
            raise errors.InvalidArgument(f"{quoted(alias)} is the name of {owner}. Choose another alias.")
        if holder := state.alias_holder(alias, besides=device_id):
            raise errors.InvalidArgument(
                f"The alias {quoted(alias)} belongs to {holder}. Choose another, move it with its settings by "
                f"`v4l2dctl replace {holder} {device_id}`, or free it with `v4l2dctl alias {holder} --remove`."
            )

    async def set_default(self, selector: str, uid: int) -> None:
        device = await self.find(selector, uid) if selector else None
        if device and not device.camera:
            cameras = _choices(self._matching(lambda other: other.camera is not None))
            raise errors.InvalidArgument(f"{device.name} captures no video. The choices are: {cameras}.")
        await self._store.change(lambda state: setattr(state, "default", device.id if device else ""))
        self._registry.announce()

    async def forget(self, selector: str, uid: int) -> None:
        """The record of which twin is on which port is kept. Without it, one could get the other's id."""
        device_id = await self.identify(selector, uid)

        def edit(state: StoredState) -> None:
            state.devices.pop(device_id, None)
            if state.default == device_id:
                state.default = ""

        await self._store.change(edit)
        self._registry.announce(*self._registry.present([device_id]))

    def _all_ids(self) -> list[str]:
        return sorted({*self._store.state.known_ids(), *self._registry.devices})

    def _with_case_of_id(self, selector: str) -> str:
        """The id that differs from the selector only in letter case, if there is one. Two serials may differ so."""
        if selector in self._registry.devices or not may_be_id(selector.strip()):
            return selector
        ids = [each for each in self._all_ids() if folded(each) == folded(selector)]
        if selector in ids or not ids or self._store.state.alias_holder(selector):
            return selector
        if len(ids) > 1:
            raise errors.Ambiguous(f"{quoted(selector)} fits several devices. Use one of: {listed(ids)}.")
        return ids[0]

    def _hint(self, selector: str) -> str:
        if selector.startswith("/") or folded(selector) == "default":
            return ""
        ids, names = self._all_ids(), (device.name for device in self._registry.devices.values())
        return did_you_mean(selector, filter(None, (*map(self._store.alias, ids), *names, *ids)))

    def _named(self, selector: str, uid: int) -> list[PluggedDevice]:
        wanted = folded(selector)
        if wanted == "default":
            return list(filter(None, [self._registry.default_for(uid)]))
        tests: tuple[Callable[[PluggedDevice], bool], ...] = (
            lambda device: selector == device.id or selector in device.former_ids,
            lambda device: wanted == folded(self._store.alias(device.id)),
            lambda device: wanted == folded(device.name),
            lambda device: selector == device.facts.serial,
            lambda device: selector == device.facts.bus_info,
            lambda device: any(selector == node.info.capabilities.bus_info for node in device.nodes.values()),
            lambda device: wanted in (folded(device.facts.product), folded(device.facts.model)),
        )
        # The id or the alias of an absent device must not pass for the name or the serial of another.
        state = self._store.state
        is_known_id, holder = selector in state.known_ids(), state.alias_holder(selector)
        is_own = is_known_id or (holder and not is_virtual_id(holder))
        for test in (tests[:2] if is_own else tests) if wanted else ():
            if real := [device for device in self._matching(test) if not device.is_virtual]:
                return real
        # Nor may a virtual camera stand in for a real one that is unplugged.
        names = (state.names | dict(self._store.seen_names)).items()
        if not wanted or any(wanted == folded(name) and not is_virtual_id(device_id) for device_id, name in names):
            return []
        return next(filter(None, map(self._matching, tests[: 2 if is_known_id or holder else 3])), [])

    def _paths(self, device: PluggedDevice) -> list[str]:
        shared = [file_path(device, share)] if (share := self._store.share(device.id)) else []
        if covered := covered_path(device, share):
            shared.append(sharing.real_path(covered))
        return [*(node.record.path for node in device.nodes.values()), *shared, *map(sharing.mounted_path, shared)]

    def _matching(self, test: Callable[[PluggedDevice], bool]) -> list[PluggedDevice]:
        return list(filter(test, self._registry.devices.values()))

    def _absent(self, selector: str) -> list[str]:
        """The ids of the absent, remembered devices that the selector names."""
        state, wanted = self._store.state, folded(selector)
        absent = sorted(state.known_ids() - self._registry.devices.keys()) if wanted else []
        exact = [each for each in absent if selector == each or wanted == folded(self._store.alias(each))]
        return exact or [each for each in absent if wanted == folded(state.names.get(each, ""))]

    async def _resolve(self, path: str) -> str:
        """A caller's path may lead into a file system that hangs, so all of them share one thread."""
        try:
            return await asyncio.wait_for(self._path_worker.submit(lambda: os.path.realpath(path)), DEVICE_TIMEOUT)
        except TimeoutError:
            raise errors.Timeout(f"Looking up {quoted(path)} takes too long. Use the device's id.") from None
        except (OSError, RecursionError):
            return path
