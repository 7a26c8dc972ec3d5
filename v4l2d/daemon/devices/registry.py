"""The devices that are present: from hotplug events, through probing and grouping, to ids."""

import asyncio
import logging
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from v4l2d import errors
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.sources.source import Owner
from v4l2d.daemon.sources.v4l2.node import V4l2Node
from v4l2d.daemon.sources.v4l2.opens import OpenWatch
from v4l2d.daemon.sources.v4l2.probe import NodeInfo
from v4l2d.daemon.sources.v4l2.records import Hotplug, NodeRecord
from v4l2d.daemon.sources.v4l2.source import V4l2Source
from v4l2d.daemon.tasks import Signal, no_answer, spawn
from v4l2d.kernel.controls import Value

from .hardware import Hardware, PluggedDevice, describe, group_nodes
from .identity import assign_id, assign_names
from .usage import UsageTracker

log = logging.getLogger(__name__)

_TICK = 0.05
_QUIET_AFTER_ARRIVAL = 0.2
_QUIET_AFTER_REMOVAL = 1.0
_LONGEST_SETTLING = 5.0
_LONGEST_WAIT_FOR_OTHERS = 2.0
_PROBE_CHECK_INTERVAL = 0.25
_LONGEST_SILENCE, _LONGEST_SILENCE_AT_START, _LONGEST_SILENCE_IN_CONTROLS = 10.0, 4.0, 2.0  # Of a driver, in a probe.
_LONGEST_START = 60.0  # systemd waits 90 s.


@dataclass
class _Activity:
    """A burst of events from one piece of hardware."""

    began: float
    quiet_at: float


class Registry:
    def __init__(self, store: Store) -> None:
        self.devices: dict[str, PluggedDevice] = {}
        self.changed: Signal[[list[PluggedDevice]]] = Signal()  # Added, changed or no longer `present`.
        self.controls_changed: Signal[[V4l2Node, dict[str, Value]]] = Signal()
        self._store = store
        self._hotplugs: Sequence[Hotplug] = ()
        self._nodes: dict[str, V4l2Node] = {}
        self._admitted: dict[PluggedDevice, UsageTracker] = {}  # Those with an id, published or about to be.
        self._activity: dict[str, _Activity] = {}
        self._starting = True
        self._timer: asyncio.TimerHandle | None = None
        self._watch = OpenWatch()
        self._watch.touched.connect(self._note_foreign_use)

    async def start(self, hotplugs: Sequence[Hotplug]) -> None:
        """Returns once the devices that are present are published. It waits for a slow driver, but not a hung one."""
        self._hotplugs = hotplugs
        for hotplug in hotplugs:
            hotplug.start(self)
        deadline = time.monotonic() + _LONGEST_START
        while time.monotonic() < deadline and any(map(_is_answering_probe, self._nodes.values())):
            await asyncio.sleep(0.01)
        self._starting = False
        self._reconcile()
        while time.monotonic() < deadline and len(self.devices) < len(self._admitted):
            await asyncio.sleep(0.01)

    async def halt_motors(self, timeout: float) -> None:
        """For the daemon's exit: every step ends now."""
        motors, deadline = [node.controls.motors for node in self._nodes.values()], time.monotonic() + timeout
        for each in motors:
            each.halt()
        while time.monotonic() < deadline and any(each.is_moving for each in motors):
            await asyncio.sleep(0.01)

    @property
    def default(self) -> PluggedDevice | None:
        if chosen := self.devices.get(self._store.state.default):
            return chosen
        ranks = ((device.hardware.camera_rank, device.id) for device in self.devices.values())
        best = min((entry for entry in ranks if entry[0] is not None), default=None)
        return self.devices[best[1]] if best else None

    def announce(self, *owners: Owner) -> None:
        """Say that something about these devices, or about none in particular, has changed."""
        self.changed.emit([device for owner in owners if (device := self.devices.get(owner.id)) is owner and device])

    def note_use(self, owner: Owner) -> None:
        """The daemon has started or stopped capturing from a device, or changed its mode."""
        self.announce(owner)
        if tracker := self._tracker(owner):
            tracker.resume()

    def node_appeared(self, record: NodeRecord) -> None:
        node = self._nodes.get(record.syspath)
        if node and node.record.instance != record.instance:
            self.node_vanished(record.syspath)
            node = None
        if node is None:
            node = self._nodes[record.syspath] = self._new_node(record)
        elif node.record == record and not node.info.error:
            return
        node.record = record
        self._note_activity(record.parent, 0 if self._starting else _QUIET_AFTER_ARRIVAL)
        spawn(self._probe(node))

    def node_vanished(self, syspath: str) -> None:
        if node := self._nodes.pop(syspath, None):
            node.present = False
            self._watch.remove(node.record.path)
            self._note_activity(node.record.parent, _QUIET_AFTER_REMOVAL)
            if node.name and not any(other.device is node.device for other in self._nodes.values()):
                self._activity[node.record.parent].quiet_at = 0
                self._reconcile()
            else:
                self.announce()  # Links to the node must go at once.

    def _new_node(self, record: NodeRecord) -> V4l2Node:
        node = V4l2Source(record, self._watch, self._store)
        node.info_changed.connect(lambda: self._node_changed(node))
        node.properties_changed.connect(lambda: self.announce(node.device))
        node.controls.changed.connect(lambda values: self.controls_changed.emit(node, values) if node.name else None)
        return node

    def _tracker(self, owner: Owner) -> UsageTracker | None:
        return self._admitted.get(owner) if isinstance(owner, PluggedDevice) else None

    def _node_changed(self, node: V4l2Node) -> None:
        if node.name:
            self._reconcile()  # At once, so that a caller's next read shows what it changed.

    async def _probe(self, node: V4l2Node) -> None:
        try:
            probing, began = node.start_probe(), time.monotonic()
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

    def _take_probe(self, node: V4l2Node, info: NodeInfo) -> None:
        if not node.present:
            return
        if info.error:
            log.warning("%s", info.error, extra={"V4L2D_NODE": node.record.path})
        if info.kind != "media":
            self._watch.add(node.record.path)
        node.update(info)
        self._schedule()

    def _note_foreign_use(self, path: str, is_open: bool) -> None:
        for node in self._nodes.values():
            if node.record.path == path and (tracker := self._tracker(node.device)):
                tracker.note(node, is_open)

    def _note_activity(self, parent: str, quiet: float) -> None:
        now = time.monotonic()
        self._activity.setdefault(parent, _Activity(now, now)).quiet_at = now + quiet
        self._schedule()

    def _schedule(self) -> None:
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_TICK, self._tick)

    def _tick(self) -> None:
        self._timer = None
        self._reconcile()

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
        # Outside USB a topology can join nodes of different parents, so newcomers wait for each other.
        newcomers = {node.record.parent for node in self._nodes.values() if not node.record.usb and not node.name}
        recent = (parent for parent, seen in self._activity.items() if now < seen.began + _LONGEST_WAIT_FOR_OTHERS)
        return held | newcomers if newcomers.intersection(recent) else held

    def _reconcile(self) -> None:
        if self._starting:
            return
        held = self._held_parents()
        unclaimed = dict.fromkeys(self._admitted)
        changed, newcomers = [], []
        for group in group_nodes([node.info for node in self._nodes.values() if node.is_probed]):
            nodes = [self._nodes[info.record.syspath] for info in group]
            owners = [owner for node in nodes if isinstance(owner := node.device, PluggedDevice) and owner in unclaimed]
            if any(node.record.parent in held for node in nodes):
                unclaimed = {device: None for device in unclaimed if device not in owners}
            elif not owners:
                newcomers.append(describe(group))
            else:
                owner = max(owners, key=lambda device: device.capture_node is not None)
                del unclaimed[owner]
                if set(map(id, group)) != set(map(id, owner.hardware.nodes.values())):
                    owner.adopt(describe(group), self._nodes)
                    changed.append(owner)
        changed += [device for device in unclaimed if self._retire(device)]
        # In order of their ports, so that twins found together get the same ids every time.
        newcomers.sort(key=lambda hardware: hardware.fingerprint.port)
        changed += [device for hardware in newcomers if (device := self._admit(hardware))]
        if changed or newcomers:
            self._publish(changed)

    def _publish(self, changed: Iterable[PluggedDevice]) -> None:
        names = assign_names({d.id: (d.hardware.product, d.fingerprint) for d in self._admitted})
        renamed = [device for device in self._admitted if device.name != names[device.id]]
        for device in renamed:
            device.name = names[device.id]
        for node in self._nodes.values():
            if node.name:
                node.publish_quirks()
        announced = dict.fromkeys((*changed, *renamed))
        self.changed.emit([d for d in announced if not d.present or self.devices.get(d.id) is d])

    def _retire(self, device: PluggedDevice) -> bool:
        """Returns whether the device had been published."""
        del self._admitted[device]
        device.present = False
        log.info("Removed %s (%s)", device.name, device.id, extra=device.log_fields)
        return self.devices.pop(device.id, None) is not None

    def _admit(self, hardware: Hardware) -> PluggedDevice | None:
        """Returns the device if it can be published at once."""
        twins, plain_id = self._store.state.twins, hardware.fingerprint.plain_id
        present = {device.id: device.fingerprint for device in self._admitted}
        device_id, ports = assign_id(hardware.fingerprint, present, twins.get(plain_id, {}))
        if ports != twins.get(plain_id, {}):
            self._store.note_twins(plain_id, ports)
            spawn(self._store.change())
        device = PluggedDevice(device_id, hardware)
        device.adopt(hardware, self._nodes)
        self._store.note_name(device_id, hardware.product)
        tracker = self._admitted[device] = UsageTracker(device, self._watch, lambda: self.announce(device))
        for node in device.nodes.values():
            if node.info.kind == "capture":
                tracker.suspect(node)  # Someone may have opened it before we watched.
        log.info("Added %s (%s)", device.name, device.id, extra=device.log_fields)
        if device_id in self._store.state.devices:
            spawn(self._restore_and_publish(device))
            return None
        self.devices[device_id] = device
        return device

    async def _restore_and_publish(self, device: PluggedDevice) -> None:
        await asyncio.wait([spawn(device.restore())], timeout=_LONGEST_SETTLING)
        if device.present:
            self.devices[device.id] = device
            self._publish([device])


def _is_answering_probe(node: V4l2Node) -> bool:
    return not node.is_probed and time.monotonic() < node.answered_at + _LONGEST_SILENCE_AT_START


def _is_overdue(node: V4l2Node, began: float) -> bool:
    """Whether to publish a node before its probe has ended. Each control that times out takes 5 s."""
    silence, total = (time.monotonic() - since for since in (node.answered_at, began))
    if node.early_info:
        return silence > _LONGEST_SILENCE_IN_CONTROLS or total > _LONGEST_SILENCE
    return silence > _LONGEST_SILENCE
