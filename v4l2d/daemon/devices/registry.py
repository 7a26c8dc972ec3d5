"""The devices that are present. V4L2 ones come from hotplug events, through probing and grouping; others by `add`."""

import asyncio
import logging
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Protocol

from v4l2d import errors
from v4l2d.common.ids import is_virtual_id
from v4l2d.daemon.settings.schema import StoredState
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.sources.source import Owner, Source
from v4l2d.daemon.sources.v4l2.node import V4l2Node
from v4l2d.daemon.sources.v4l2.opens import OpenWatch
from v4l2d.daemon.sources.v4l2.probe import NodeInfo
from v4l2d.daemon.sources.v4l2.records import Hotplug, NodeRecord
from v4l2d.daemon.sources.v4l2.source import V4l2Source
from v4l2d.daemon.tasks import Signal, no_answer, spawn
from v4l2d.kernel.controls import Value

from .device import PluggedDevice
from .hardware import Hardware, V4l2Device, describe, group_nodes
from .identity import Fingerprint, assign_id, assign_names
from .lookalikes import TakenNames
from .usage import UsageTracker

log = logging.getLogger(__name__)

_TICK, _PAUSE_AFTER_FAILURE = 0.05, 1.0
_QUIET_AFTER_ARRIVAL = 0.2
_QUIET_AFTER_REMOVAL = 1.0
_LONGEST_SETTLING = 5.0
_LONGEST_WAIT_FOR_OTHERS = 2.0
_PROBE_CHECK_INTERVAL = 0.25
_LONGEST_SILENCE, _LONGEST_SILENCE_AT_START, _LONGEST_SILENCE_IN_CONTROLS = 10.0, 4.0, 2.0  # Of a driver, in a probe.
_LONGEST_START = 60.0  # systemd waits 90 s.
_LONGEST_WAIT_FOR_CLAIMANT = 8.0  # At the start. Its cameras come later then.
_TOPOLOGY_DELAY = 0.1  # The kernel announces a node before it adds that to the media graph.


@dataclass
class _Activity:
    """A burst of events from one piece of hardware."""

    began: float
    quiet_at: float


class NodeClaimant(Protocol):
    """It makes devices of its own from some groups of nodes, which then are no V4L2 devices."""

    @property
    def is_busy(self) -> bool:
        """Whether it is finding out which. It calls `reconcile` afterwards."""

    def claim(self, groups: list[list[NodeInfo]], held: set[str]) -> list[list[NodeInfo]]:
        """Returns the groups that it leaves. It adds the parents of those that must wait to `held`."""

    def settle(self, others: Iterable[V4l2Device]) -> None:
        """The V4L2 devices of the claimed groups have gone, so their ids are free."""


class Registry:
    def __init__(self, store: Store) -> None:
        self.devices: dict[str, PluggedDevice] = {}
        self.changed: Signal[[list[PluggedDevice]]] = Signal()  # Added, changed or no longer `present`.
        self.controls_changed: Signal[[Source, dict[str, Value]]] = Signal()
        self.claimant: NodeClaimant | None = None
        self._store = store
        self._hotplugs: Sequence[Hotplug] = ()
        self._nodes: dict[str, V4l2Node] = {}
        self._admitted: dict[str, PluggedDevice] = {}  # Those with an id, published or about to be.
        self._trackers: dict[V4l2Device, UsageTracker] = {}  # Of the admitted devices that grouping has made.
        self._unannounced: dict[PluggedDevice, None] = {}  # Changed, and some listener has yet to take that in.
        self._activity: dict[str, _Activity] = {}
        self._starting = True
        self._timer: asyncio.TimerHandle | None = None
        self._watch = OpenWatch()
        self._watch.touched.connect(self._note_foreign_use)
        # An import or an alias can bring a real camera's name too.
        store.saved.connect(lambda: self._publish() if self._name_virtual_cameras() else None)

    async def start(self, hotplugs: Sequence[Hotplug]) -> None:
        """Returns once the devices that are present are published. It waits for a slow driver, but not a hung one."""
        self._hotplugs = hotplugs
        for hotplug in hotplugs:
            hotplug.start(self)
        deadline = time.monotonic() + _LONGEST_START
        while time.monotonic() < deadline and any(map(_is_answering_probe, self._nodes.values())):
            await asyncio.sleep(0.01)
        self._starting = False
        self.reconcile()
        patience = time.monotonic() + _LONGEST_WAIT_FOR_CLAIMANT
        while time.monotonic() < patience and self.claimant and self.claimant.is_busy:
            await asyncio.sleep(0.01)
        while time.monotonic() < deadline and len(self.devices) < len(self._admitted):
            await asyncio.sleep(0.01)

    async def halt_motors(self, timeout: float) -> None:
        """For the daemon's exit: every step ends now."""
        sources = {*self._nodes.values(), *(device.camera for device in self._admitted.values() if device.camera)}
        motors, deadline = [source.controls.motors for source in sources], time.monotonic() + timeout
        for each in motors:
            each.halt()
        while time.monotonic() < deadline and any(each.is_moving for each in motors):
            await asyncio.sleep(0.01)

    @property
    def default(self) -> PluggedDevice | None:
        return self.default_for(0)

    def default_for(self, uid: int) -> PluggedDevice | None:
        """Among the cameras that this user may watch."""
        chosen_id = self._store.state.default
        if (chosen := self.devices.get(chosen_id)) and chosen.admits(uid):
            return chosen
        awaits_real = bool(chosen_id) and not is_virtual_id(chosen_id)
        usable = (each for each in self.devices.values() if each.admits(uid) and not (awaits_real and each.is_virtual))
        ranks = ((device.camera_rank, device.id) for device in usable)
        best = min((entry for entry in ranks if entry[0] is not None), default=None)
        return self.devices[best[1]] if best else None

    def taken_names(self, state: StoredState) -> TakenNames:
        return TakenNames(self._admitted.values(), state, self._store.seen_names)

    @property
    def fingerprints(self) -> dict[str, Fingerprint]:
        """By id, of every device that has one. `assign_id` takes them."""
        return {device_id: device.fingerprint for device_id, device in self._admitted.items()}

    async def add(self, device: PluggedDevice) -> None:
        """Add a device that hotplug does not find. Returns once it is published, with its remembered settings.

        Its id must not be in `fingerprints`.
        """
        await self.admit(device)

    def admit(self, device: PluggedDevice) -> asyncio.Task[None]:
        """Like `add`, and the id is taken before this returns."""
        assert device.id not in self._admitted
        if device.camera:
            self._follow(device.camera)
        self._enter(device)
        return spawn(self._restore_and_publish(device))

    def node(self, info: NodeInfo) -> V4l2Node:
        return self._nodes[info.record.syspath]

    def remove(self, device: PluggedDevice) -> None:
        """Undo `add`. To its streams, that is an unplug."""
        if self._admitted.get(device.id) is device:
            self._retire(device)
            self._publish()

    def announce(self, *owners: Owner) -> None:
        """Say that something about these devices, or about none in particular, has changed."""
        self.changed.emit([device for device in self.present(owner.id for owner in owners) if device in owners])

    def present(self, device_ids: Iterable[str]) -> list[PluggedDevice]:
        return [self.devices[each] for each in device_ids if each in self.devices]

    def note_use(self, owner: Owner) -> None:
        """The daemon has started or stopped capturing from a device, or changed its mode."""
        if tracker := self._tracker(owner):
            tracker.resume()

    def node_appeared(self, record: NodeRecord, is_last: bool = False) -> None:
        node = self._nodes.get(record.syspath)
        if node and node.record.instance != record.instance:
            self.node_vanished(record.syspath)
            node = None
        if node is None:
            node = self._nodes[record.syspath] = self._new_node(record)
        elif node.record == record and not node.info.error:
            return
        node.record = record
        need_not_wait = is_last or self._starting or self._is_urgent(record)
        self._note_activity(record.parent, 0 if need_not_wait else _QUIET_AFTER_ARRIVAL)
        spawn(self._probe(node))
        if record.family == "v4l-subdev" and not (record.usb or self._starting):
            spawn(self._probe_topologies())

    def node_vanished(self, syspath: str) -> None:
        if node := self._nodes.pop(syspath, None):
            node.present = False
            self._watch.remove(node.record.path)
            self._note_activity(node.record.parent, _QUIET_AFTER_REMOVAL)
            if node.name and not any(other.device is node.device for other in self._nodes.values()):
                self._activity[node.record.parent].quiet_at = 0
                self.reconcile()
            else:
                self.announce()  # Links to the node must go at once.

    def _is_urgent(self, record: NodeRecord) -> bool:
        """Any program can take a camera until it is shared. On USB, a node that comes late cannot change the id."""
        state = self._store.state
        shares_any = state.default_sharing or any(map(self._store.share, state.shares))
        return bool(record.usb and shares_any)

    def _new_node(self, record: NodeRecord) -> V4l2Node:
        node = V4l2Source(record, self._watch, self._store)
        # At once, so that a caller's next read shows what it changed. A node has a name once it is in a device.
        node.info_changed.connect(lambda: self.reconcile() if node.name else None)
        self._follow(node)
        return node

    def _follow(self, source: Source) -> None:
        source.properties_changed.connect(lambda: self.announce(source.device))
        source.controls.changed.connect(lambda new: self.controls_changed.emit(source, new) if source.name else None)

    def _tracker(self, owner: Owner) -> UsageTracker | None:
        return self._trackers.get(owner) if isinstance(owner, V4l2Device) else None

    async def _probe(self, node: V4l2Node) -> None:
        try:
            probing, began = await _start_probe(node), time.monotonic()
            while not probing.done() and not _is_overdue(node, began):
                await asyncio.wait([probing], timeout=_PROBE_CHECK_INTERVAL)
            if not probing.done():
                self._take_probe(node, node.early_info or NodeInfo(node.record, error=str(no_answer(node.record.path))))
            info = await probing
        except errors.Error as error:
            info = NodeInfo(node.record, error=str(error))
        except Exception:
            log.exception("Probing %s failed", node.record.path)
            info = NodeInfo(node.record, error="Probing failed unexpectedly. The daemon's log has the details.")
        self._take_probe(node, replace(info, record=node.record))

    async def _probe_topologies(self) -> None:
        """A sensor's driver may bind long after its receiver's, and the media node gets no event for that."""
        await asyncio.sleep(_TOPOLOGY_DELAY)
        for node in [node for node in self._nodes.values() if node.info.media and not node.record.usb]:
            spawn(self._probe(node))

    def _take_probe(self, node: V4l2Node, info: NodeInfo) -> None:
        if not node.present:
            return
        if info.error:
            log.warning("%s", info.error, extra={"V4L2D_NODE": node.record.path})
        self._schedule()
        node.update(info)
        if info.kind != "media":  # Last, so that the node is listed even if this fails.
            self._watch.add(node.record.path)

    def _note_foreign_use(self, path: str, is_open: bool) -> None:
        for node in self._nodes.values():
            if node.record.path == path and (tracker := self._tracker(node.device)):
                tracker.note(node, is_open)

    def _note_activity(self, parent: str, quiet: float) -> None:
        now = time.monotonic()
        self._activity.setdefault(parent, _Activity(now, now)).quiet_at = now + quiet
        self._schedule()

    def _schedule(self, delay: float = _TICK) -> None:
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(delay, self._tick)

    def _tick(self) -> None:
        self._timer = None
        self.reconcile()

    @contextmanager
    def _retrying(self) -> Iterator[None]:
        """After a bug, reconcile again. No further event may come, and a device would stay unlisted."""
        try:
            yield
        except Exception:
            log.exception("Updating the list of devices failed")
            self._schedule(_PAUSE_AFTER_FAILURE)

    def _held_parents(self) -> set[str]:
        """The hardware whose nodes are still coming, going or being probed."""
        now = time.monotonic()
        unsettled = set().union(*(hotplug.unsettled() for hotplug in self._hotplugs)) if self._activity else set()
        probing = {node.record.parent for node in self._nodes.values() if not node.is_probed}
        self._activity = {
            parent: activity
            for parent, activity in self._activity.items()
            if now < activity.quiet_at or (now < activity.began + _LONGEST_SETTLING and parent in unsettled | probing)
        }
        if self._activity:
            self._schedule()
        held = probing | self._activity.keys()
        # Outside USB a topology can join nodes of different parents, so new nodes wait for each other.
        newcomers = {node.record.parent for node in self._nodes.values() if not node.record.usb and not node.name}
        recent = (parent for parent, seen in self._activity.items() if now < seen.began + _LONGEST_WAIT_FOR_OTHERS)
        return held | newcomers if newcomers.intersection(recent) else held

    def reconcile(self) -> None:
        if not self._starting:
            with self._retrying():
                self._regroup()
            if self._unannounced:
                self._publish()

    def _regroup(self) -> None:
        """Match the groups of probed nodes to the admitted devices, and retire and admit the rest."""
        held = self._held_parents()
        unclaimed = dict.fromkeys(self._trackers)
        newcomers = []
        groups = group_nodes([node.info for node in self._nodes.values() if node.is_probed])
        if self.claimant:
            with self._retrying():
                groups = self.claimant.claim(groups, held)
        for group in groups:
            nodes = [self._nodes[info.record.syspath] for info in group]
            owners = [owner for node in nodes if isinstance(owner := node.device, V4l2Device) and owner in unclaimed]
            if any(node.record.parent in held for node in nodes):
                unclaimed = {device: None for device in unclaimed if device not in owners}
            elif not owners:
                with self._retrying():
                    newcomers.append(describe(group))
            else:
                owner = max(owners, key=lambda device: device.capture_node is not None)
                del unclaimed[owner]
                if set(map(id, group)) != set(map(id, owner.facts.nodes.values())):
                    with self._retrying():
                        owner.adopt(describe(group), self._nodes)
                        self._unannounced[owner] = None
        for device in unclaimed:
            del self._trackers[device]
            self._retire(device)
        # In order of their ports, so that twins found together get the same ids every time.
        for hardware in sorted(newcomers, key=lambda hardware: hardware.fingerprint.port):
            with self._retrying():
                self._admit(hardware)
        if self.claimant:
            self.claimant.settle(self._trackers)

    def _publish(self) -> None:
        with self._retrying():
            self._name_devices()
            for node in self._nodes.values():
                if node.name:
                    node.publish_quirks()
            changed = [each for each in self._unannounced if not each.present or self.devices.get(each.id) is each]
            self._unannounced = {}
            if not self.changed.emit(changed):  # Try them one by one, so that the device at fault hides no other.
                removals_first = sorted(changed, key=lambda device: device.present)
                self._unannounced = {each: None for each in removals_first if not self.changed.emit([each])}
                self._schedule(_PAUSE_AFTER_FAILURE)

    def _name_devices(self) -> None:
        """A virtual camera changes no real camera's name."""
        real = [device for device in self._admitted.values() if not device.is_virtual]
        self._rename(assign_names({device.id: (device.facts.product, device.fingerprint) for device in real}))
        self._name_virtual_cameras()

    def _name_virtual_cameras(self) -> bool:
        """Returns whether any name has changed."""
        wanted = {device.id: device.facts.product for device in self._admitted.values() if device.is_virtual}
        return bool(wanted) and self._rename(self.taken_names(self._store.state).yielding(wanted))

    def _rename(self, names: dict[str, str]) -> bool:
        renamed = [device for device_id, name in names.items() if (device := self._admitted[device_id]).name != name]
        for device in renamed:
            device.name, self._unannounced[device] = names[device.id], None
        return bool(renamed)

    def _retire(self, device: PluggedDevice) -> None:
        del self._admitted[device.id]
        device.present = False
        if device.camera and not device.capture_node:
            device.camera.present = False
        log.info("Removed %s (%s)", device.name, device.id, extra=device.log_fields)
        if self.devices.pop(device.id, None):
            self._unannounced[device] = None

    def _admit(self, hardware: Hardware) -> None:
        twins, plain_id = self._store.state.twins, hardware.fingerprint.plain_id
        device_id, ports = assign_id(hardware.fingerprint, self.fingerprints, twins.get(plain_id, {}))
        if ports != twins.get(plain_id, {}):
            self._store.note_twins(plain_id, ports)
            spawn(self._store.change())
        device = V4l2Device(device_id, hardware)
        device.adopt(hardware, self._nodes)
        tracker = UsageTracker(device, self._watch, lambda: self.announce(device))
        for node in device.nodes.values():
            if node.info.kind == "capture":
                tracker.suspect(node)  # Someone may have opened it before we watched.
        self._enter(device)  # Last: a failed admission is repeated.
        self._trackers[device] = tracker
        if device_id in self._store.state.devices:
            spawn(self._restore_and_publish(device))
        else:
            self.devices[device_id] = device

    def _enter(self, device: PluggedDevice) -> None:
        self._store.note_name(device.id, device.facts.product)
        log.info("Added %s (%s)", device.name, device.id, extra=device.log_fields)
        self._admitted[device.id], self._unannounced[device] = device, None

    async def _restore_and_publish(self, device: PluggedDevice) -> None:
        await asyncio.wait([spawn(device.restore())], timeout=_LONGEST_SETTLING)
        if device.present:
            self.devices[device.id], self._unannounced[device] = device, None
            self._publish()


async def _start_probe(node: V4l2Node) -> asyncio.Future[NodeInfo]:
    """Waits until a thread can start. A node that was listed unprobed would be no camera, and could get a wrong id."""
    while True:
        try:
            return node.start_probe()
        except errors.LimitExceeded as error:
            if not node.present:
                raise
            log.warning("%s is not probed yet: %s", node.record.path, error, extra={"V4L2D_NODE": node.record.path})
        await asyncio.sleep(_PAUSE_AFTER_FAILURE)


def _is_answering_probe(node: V4l2Node) -> bool:
    return not node.is_probed and time.monotonic() < node.answered_at + _LONGEST_SILENCE_AT_START


def _is_overdue(node: V4l2Node, began: float) -> bool:
    """Whether to publish a node before its probe has ended. Each control that times out takes 5 s."""
    silence, total = (time.monotonic() - since for since in (node.answered_at, began))
    if node.early_info:
        return silence > _LONGEST_SILENCE_IN_CONTROLS or total > _LONGEST_SILENCE
    return silence > _LONGEST_SILENCE
