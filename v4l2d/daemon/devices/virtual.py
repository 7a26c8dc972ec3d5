"""Virtual cameras as devices: adding, remembering and removing them, and who may do that."""

import asyncio
from collections.abc import Callable
from functools import partial

from v4l2d import __version__, errors
from v4l2d.common.ids import VIRTUAL_SCOPE
from v4l2d.common.sharing import ON
from v4l2d.common.text import folded, listed, quoted
from v4l2d.daemon.settings.schema import StoredState
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.settings.virtual import VirtualSpec
from v4l2d.daemon.sources.remote.virtual import LARGEST_PIXEL, VirtualSource
from v4l2d.daemon.sources.source import DRIVER_BUFFERS
from v4l2d.kernel.constants import Capability

from .device import DeviceFacts, PluggedDevice
from .identity import Fingerprint
from .registry import Registry

MOST_VIRTUAL_CAMERAS = 8  # Of one user.
_MOST_WITH_SETTINGS = 64  # Transient cameras leave their settings behind.
_AFTER_EVERY_OTHER_CAMERA = (True,) * 8


class VirtualDevice(PluggedDevice):
    kind = "virtual"
    is_virtual = True

    def __init__(
        self,
        device_id: str,
        spec: VirtualSpec,
        store: Store,
        check_memory: Callable[[int, int], None],
        holder: str = "",
    ) -> None:
        """`holder` is the bus connection that a transient camera goes with."""
        facts = DeviceFacts(
            fingerprint=virtual_fingerprint(spec),
            product=spec.name,
            driver="v4l2d-virtual",
            model=spec.name,
            driver_version=__version__,
            capability_flags=int(Capability.VIDEO_CAPTURE | Capability.STREAMING),
        )
        super().__init__(device_id, facts)
        self.spec, self.holder = spec, holder
        self.private_to = None if spec.everyone else spec.owner
        self.source = VirtualSource(spec.width, spec.height, spec.fps, store, partial(check_memory, spec.owner))
        self.set_camera(self.source, "capture0")

    @property
    def camera_rank(self) -> tuple[bool, ...]:
        return _AFTER_EVERY_OTHER_CAMERA

    def default_sharing(self, general: str) -> str:
        """It exists to be found by other programs, and has no node that sharing could take from anyone."""
        return ON

    def check_owner(self, uid: int, verb: str) -> None:
        if uid not in (0, self.spec.owner):
            raise errors.NotAuthorized(
                f"{self.name} belongs to uid {self.spec.owner}, and only that user and root may {verb} it. "
                "`v4l2dctl virtual add` makes one of your own."
            )


def virtual_fingerprint(spec: VirtualSpec) -> Fingerprint:
    """The owner is part of the id, so that one user's camera never inherits the settings or streams of another's."""
    return Fingerprint(f"{VIRTUAL_SCOPE}_{spec.owner}", folded(spec.name), "", "")


def _memory(spec: VirtualSpec) -> int:
    """What its owner is charged for as long as it exists."""
    return spec.width * spec.height * LARGEST_PIXEL * DRIVER_BUFFERS


class VirtualCameras:
    def __init__(self, registry: Registry, store: Store) -> None:
        self._registry = registry
        self._store = store
        self._changing = asyncio.Lock()
        self.check_memory: Callable[[int, int], None] = lambda uid, size: None  # It raises if a uid has no room.

    @property
    def devices(self) -> list[VirtualDevice]:
        return [device for device in self._registry.devices.values() if isinstance(device, VirtualDevice)]

    def memory_of(self, uid: int) -> int:
        return sum(_memory(each.spec) + each.source.producer_memory for each in self.devices if each.spec.owner == uid)

    async def restore(self) -> None:
        """Add the remembered cameras, at the daemon's start."""
        for device_id, spec in self._store.virtual.items():
            await self._registry.add(VirtualDevice(device_id, spec, self._store, self.check_memory))

    async def add(self, spec: VirtualSpec, holder: str) -> VirtualDevice:
        """It is remembered unless it has a `holder`."""
        async with self._changing:
            device_id = virtual_fingerprint(spec).plain_id
            if device_id in self._registry.fingerprints:
                raise errors.InvalidArgument(
                    f"There is a virtual camera {quoted(spec.name)} already. Feed that one, choose another name, "
                    f"or remove it with `v4l2dctl virtual remove {device_id}`."
                )
            self._registry.taken_names(self._store.state).check_free(spec.name, device_id, "name")
            self._check_count(spec.owner, device_id)
            self.check_memory(spec.owner, _memory(spec))
            device = VirtualDevice(device_id, spec, self._store, self.check_memory, holder)
            if not holder:
                await self._store.save_virtual(self._store.virtual | {device_id: spec})
            await self._registry.add(device)
            return device

    def _check_count(self, uid: int, new_id: str) -> None:
        own = [device.name for device in self.devices if device.spec.owner == uid]
        if len(own) >= MOST_VIRTUAL_CAMERAS:
            raise errors.LimitExceeded(
                f"One user may have {MOST_VIRTUAL_CAMERAS} virtual cameras. "
                f"Remove one with `v4l2dctl virtual remove`: {listed(own)}."
            )
        remembered = [each for each in self._store.state.devices if each.startswith(f"{VIRTUAL_SCOPE}_{uid}_")]
        if len(remembered) >= _MOST_WITH_SETTINGS and new_id not in remembered:
            raise errors.LimitExceeded(
                f"One user may have settings for {_MOST_WITH_SETTINGS} virtual cameras. "
                "Drop some with `v4l2dctl forget`. `v4l2dctl list --all` shows them."
            )

    async def remove(self, device: VirtualDevice) -> bool:
        """False if it has gone already.

        A transient camera goes as if unplugged, and its settings wait for the next run of its program.
        Rules and the kill switch stay in any case, so that removing and adding lifts neither.
        """

        def forget(state: StoredState) -> None:
            for by_id in (state.devices, state.shares, state.loopbacks):
                by_id.pop(device.id, None)
            if state.default == device.id:
                state.default = ""

        async with self._changing:
            if not device.present:
                return False
            if not device.holder:
                await self._store.save_virtual({k: v for k, v in self._store.virtual.items() if k != device.id})
            self._registry.remove(device)
            device.source.close()
            self._store.forget_name(device.id)
            if not device.holder:
                await self._store.change(forget)
            return True
