"""Which cameras are shared with unchanged programs, and under which path and name."""

import logging
from collections.abc import Awaitable, Callable, Collection
from contextlib import nullcontext, suppress
from dataclasses import replace
from weakref import WeakSet

from v4l2d import errors
from v4l2d.common import sharing
from v4l2d.common.ids import is_virtual_id
from v4l2d.common.text import folded
from v4l2d.daemon.settings.checks import check_mode
from v4l2d.daemon.settings.schema import Share, StoredState
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.tasks import spawn

from .device import PluggedDevice
from .lookalikes import VIRTUAL_SUFFIX
from .registry import Registry

log = logging.getLogger(__name__)

# The kernel numbers its nodes from /dev/video0 upwards, so camera files take the high numbers first.
_NUMBERS: tuple[int, ...] = (*range(60, sharing.NUMBER_LIMIT), *range(59, 0, -1))
# Browsers default to the lowest number, so virtual cameras begin at the top. They leave the rest to real cameras.
_VIRTUAL_NUMBERS = tuple(range(sharing.NUMBER_LIMIT - 1, 39, -1))
_LONGEST_NAME = 31  # In bytes: v4l2_capability's `card`.


class Sharing:
    def __init__(self, registry: Registry, store: Store) -> None:
        self._registry = registry
        self._store = store
        self._seen: WeakSet[PluggedDevice] = WeakSet()
        registry.changed.connect(self._share_new_cameras)
        registry.changed.connect(self._yield_to_the_kernel)

    async def set_mode(self, device: PluggedDevice, mode: str) -> None:
        check_mode(mode)
        if mode != sharing.OFF and not device.camera:
            raise errors.NotSupported(f"{device.name} captures no video, so there is nothing to share.")
        await self._store.change(self.editor(device.id, device.name, mode))
        self._registry.announce(device)

    async def set_default(self, mode: str) -> None:
        check_mode(mode)
        follow = self.default_editor()

        def edit(state: StoredState) -> None:
            state.default_sharing = "" if mode == sharing.OFF else mode
            follow(state)

        await self._store.change(edit)
        self._registry.announce(*self._registry.devices.values())

    def editor(self, device_id: str, name: str, mode: str) -> Callable[[StoredState], None]:
        """`off` is a setting of the camera's own only while it differs from the default."""
        taken, may_follow = self._taken_numbers(), mode == sharing.OFF and not is_virtual_id(device_id)
        return lambda state: _put(state, device_id, name, mode, may_follow and not state.default_sharing, taken)

    def default_editor(self) -> Callable[[StoredState], None]:
        """The edit gives the default mode to each camera that is present and has no setting of its own."""

        def edit(state: StoredState) -> None:
            mode, taken = state.default_sharing or sharing.OFF, self._taken_numbers()
            for device_id, share in state.shares.items():
                is_as_default = share.mode == mode == sharing.OFF and not is_virtual_id(device_id)
                if share.follows_default or is_as_default:  # An absent one can spare its number.
                    state.shares[device_id] = replace(share, mode=sharing.OFF, follows_default=True)
            # Those with a number go first, since a newcomer may take any number that is off.
            for device in sorted(self._registry.devices.values(), key=lambda each: each.id not in state.shares):
                follows = device.id not in state.shares or state.shares[device.id].follows_default
                if follows and (wanted := device.default_sharing(state.default_sharing)):
                    with suppress(errors.LimitExceeded) if device.is_virtual else nullcontext():
                        _put(state, device.id, device.name, wanted, True, taken)

        return edit

    def _share_new_cameras(self, devices: list[PluggedDevice]) -> None:
        """The camera is shared before the disk has that, since any program can take its real node meanwhile."""
        state = self._store.state
        for device in devices:
            if device.present and device not in self._seen and (mode := device.default_sharing(state.default_sharing)):
                self._seen.add(device)
                share = state.shares.get(device.id)
                if share is None or (share.follows_default and share.mode != mode):
                    try:
                        spawn(self._announce_saved(device, self._store.change_now(self.default_editor())))
                    except errors.LimitExceeded as error:
                        log.warning("%s is not shared: %s", device.name, error, extra=device.log_fields)

    async def _announce_saved(self, device: PluggedDevice, saving: Awaitable[None]) -> None:
        self._registry.announce(*self._registry.devices.values())
        try:
            await saving
        except errors.Error as error:
            log.warning("%s is not shared: %s", device.name, error, extra=device.log_fields)
            self._registry.announce(*self._registry.devices.values())

    def _taken_numbers(self) -> set[int]:
        nodes = {node.record.path for device in self._registry.devices.values() for node in device.nodes.values()}
        return {
            number for number in _NUMBERS if (path := sharing.shared_path(number)) in nodes or sharing.is_foreign(path)
        }

    def _yield_to_the_kernel(self, devices: list[PluggedDevice]) -> None:
        paths = {node.record.path for device in devices if device.present for node in device.nodes.values()}
        for device_id, share in self._store.state.shares.items():
            is_in_place = any(covered_path(device, share) for device in self._registry.present([device_id]))
            if share.mode != sharing.OFF and not is_in_place and sharing.shared_path(share.number) in paths:
                spawn(self._move(device_id))

    async def _move(self, device_id: str) -> None:
        taken = self._taken_numbers()

        def edit(state: StoredState) -> None:
            if (share := state.shares[device_id]).number in taken:
                state.shares[device_id] = replace(share, number=_claim_number(state, device_id, taken))

        await self._store.change(edit)
        path = sharing.shared_path(self._store.state.shares[device_id].number)
        log.warning("The kernel needs the number of the camera file of %s, which is now %s", device_id, path)
        self._registry.announce(*self._registry.present([device_id]))


def covered_path(device: PluggedDevice, share: Share | None) -> str:
    """Empty unless the camera is shared in place. One with no node in /dev gets a numbered file instead."""
    path = device.capture_node.record.path if device.capture_node else ""
    return path if share and share.mode == sharing.IN_PLACE and sharing.is_video_node(path) else ""


def file_path(device: PluggedDevice, share: Share | None) -> str:
    return covered_path(device, share) or sharing.shared_path(share.number) if share else ""


def file_label(device: PluggedDevice, share: Share | None) -> str:
    if device.capture_node and covered_path(device, share):
        return device.capture_node.info.capabilities.card
    return share.name if share else ""


def _put(state: StoredState, device_id: str, name: str, mode: str, follows: bool, taken: Collection[int]) -> None:
    if is_virtual_id(device_id) and mode in sharing.CLOSING_MODES:  # It has no real node to close.
        mode = sharing.ON
    if share := state.shares.get(device_id):
        must_move = mode != sharing.OFF and share.number in taken
        number = _claim_number(state, device_id, taken) if must_move else share.number
        state.shares[device_id] = replace(share, mode=mode, number=number, follows_default=follows)
    elif mode != sharing.OFF or not follows:
        number = _claim_number(state, device_id, taken)
        names = {folded(share.name) for share in state.shares.values()}
        if is_virtual_id(device_id):
            label = shared_name(name.removesuffix(VIRTUAL_SUFFIX), number, names, "virtual")
        else:
            label = shared_name(name, number, names)
        state.shares[device_id] = Share(mode, number, label, follows_default=follows)


def shared_name(name: str, number: int, taken: Collection[str], mark: str = "shared") -> str:
    """A label that tells the camera file from the real node and from other camera files."""

    def fitted(suffix: str) -> str:
        return name.encode()[: _LONGEST_NAME - len(suffix)].decode(errors="ignore").rstrip() + suffix

    plain = fitted(f" ({mark})")
    return fitted(f" ({mark} {number})") if folded(plain) in taken else plain


def _claim_number(state: StoredState, device_id: str, taken: Collection[int]) -> int:
    """A camera that is no longer shared keeps its number until no other is left.

    A virtual camera takes such a number rather than one that browsers would list before a real camera's.
    """
    holders = {share.number: holder for holder, share in state.shares.items()}
    spare = {share.number for share in state.shares.values() if share.mode == sharing.OFF and share.follows_default}
    numbers, last_real = _NUMBERS, 0
    if is_virtual_id(device_id):
        numbers = _VIRTUAL_NUMBERS
        last_real = max((number for number, holder in holders.items() if not is_virtual_id(holder)), default=0)
    free = [number for number in numbers if number not in taken]
    for number in sorted(free, key=lambda number: (number < last_real, number in holders)):
        if number not in holders or number in spare:
            state.shares.pop(holders.get(number, ""), None)
            return number
    raise errors.LimitExceeded(f"Every number below /dev/video{sharing.NUMBER_LIMIT} is taken. Unshare another camera.")
