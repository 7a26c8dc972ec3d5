"""Which cameras are shared with unchanged programs, and under which path and name."""

import logging
import os
from collections.abc import Callable, Collection

from v4l2d import errors
from v4l2d.common import sharing
from v4l2d.common.text import folded
from v4l2d.daemon.settings.checks import check_mode
from v4l2d.daemon.settings.schema import Share, StoredState
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.tasks import spawn

from .hardware import PluggedDevice
from .registry import Registry

log = logging.getLogger(__name__)

# The kernel numbers its nodes from /dev/video0 upwards, so camera files take the high numbers first.
_NUMBERS: tuple[int, ...] = (*range(60, sharing.NUMBER_LIMIT), *range(59, 0, -1))
_LONGEST_NAME = 31  # In bytes: v4l2_capability's `card`.


class Sharing:
    def __init__(self, registry: Registry, store: Store) -> None:
        self._registry = registry
        self._store = store
        registry.changed.connect(self._yield_to_the_kernel)

    async def set_mode(self, device: PluggedDevice, mode: str) -> None:
        check_mode(mode)
        if mode != sharing.OFF and not device.capture_node:
            raise errors.NotSupported(f"{device.name} captures no video, so there is nothing to share.")
        await self._store.change(self.editor(device.id, device.name, mode))
        self._registry.announce(device)

    def editor(self, device_id: str, name: str, mode: str) -> Callable[[StoredState], None]:
        taken = self._taken_numbers()

        def edit(state: StoredState) -> None:
            if mode != sharing.OFF and device_id not in state.shares:
                number = _claim_number(state, taken)
                names = {folded(share.name) for share in state.shares.values()}
                state.shares[device_id] = Share(mode, number, shared_name(name, number, names))
            elif share := state.shares.get(device_id):
                number = _claim_number(state, taken) if mode != sharing.OFF and share.number in taken else share.number
                state.shares[device_id] = Share(mode, number, share.name)

        return edit

    def _taken_numbers(self) -> set[int]:
        nodes = {node.record.path for device in self._registry.devices.values() for node in device.nodes.values()}
        return {number for number in _NUMBERS if (path := sharing.shared_path(number)) in nodes or _is_foreign(path)}

    def _yield_to_the_kernel(self, devices: list[PluggedDevice]) -> None:
        paths = {node.record.path for device in devices if device.present for node in device.nodes.values()}
        for device_id, share in self._store.state.shares.items():
            if share.mode != sharing.OFF and sharing.shared_path(share.number) in paths:
                spawn(self._move(device_id))

    async def _move(self, device_id: str) -> None:
        taken = self._taken_numbers()

        def edit(state: StoredState) -> None:
            if (share := state.shares[device_id]).number in taken:
                state.shares[device_id] = Share(share.mode, _claim_number(state, taken), share.name)

        await self._store.change(edit)
        path = sharing.shared_path(self._store.state.shares[device_id].number)
        log.warning("The kernel needs the number of the camera file of %s, which is now %s", device_id, path)
        self._registry.announce(*self._registry.present([device_id]))


def shared_name(name: str, number: int, taken: Collection[str]) -> str:
    """A label that tells the camera file from the real node and from other camera files."""

    def fitted(suffix: str) -> str:
        return name.encode()[: _LONGEST_NAME - len(suffix)].decode(errors="ignore").rstrip() + suffix

    plain = fitted(" (shared)")
    return fitted(f" (shared {number})") if folded(plain) in taken else plain


def _claim_number(state: StoredState, taken: Collection[int]) -> int:
    """A camera that is no longer shared keeps its number until no other is left."""
    holders = {share.number: device_id for device_id, share in state.shares.items()}
    free = [number for number in _NUMBERS if number not in taken]
    for number in sorted(free, key=lambda number: number in holders):
        if number not in holders or state.shares[holders[number]].mode == sharing.OFF:
            state.shares.pop(holders.get(number, ""), None)
            return number
    raise errors.LimitExceeded(f"Every number below /dev/video{sharing.NUMBER_LIMIT} is taken. Unshare another camera.")


def _is_foreign(path: str) -> bool:
    try:
        return os.readlink(path) != sharing.mounted_path(path)  # noqa: PTH115
    except OSError:
        return os.path.lexists(path)
