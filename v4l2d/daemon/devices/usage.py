"""Whether another program is using a device, found without polling and without waking the camera.

An inotify event for another program's open or close only starts a look at the node. Counting the events would go
wrong, because the kernel merges them.

Up to Linux 6.15 an open wakes a USB camera, so the look finds it awake anyway. Later kernels wake it only for ioctls
that need it, as those for controls do. A camera that is asleep has had no control changed, and is not asked.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from v4l2d import errors
from v4l2d.daemon.sources.v4l2.node import V4l2Node
from v4l2d.daemon.sources.v4l2.opens import OpenWatch
from v4l2d.daemon.sources.v4l2.records import NodeRecord
from v4l2d.daemon.tasks import spawn
from v4l2d.kernel.capabilities import kernel_release
from v4l2d.kernel.handle import Handle, is_open_elsewhere

from .device import PluggedDevice

_PAUSE = 0.4
_LONGEST_DEFERRAL = 5.0
# A program counts once it has kept the node open, undisturbed, over this many looks in a row.
_LOOKS_TO_CONFIRM = 4
_FIRST_TO_SLEEP_WHILE_OPEN, _FIRST_TO_SLEEP_THROUGH_PRIORITY = (6, 16), (6, 17)


class UsageTracker:
    """Follows one device."""

    def __init__(self, device: PluggedDevice, watch: OpenWatch, on_change: Callable[[], None]) -> None:
        self._device = device
        self._watch = watch
        self._on_change = on_change
        self._touched: set[V4l2Node] = set()
        self._last_event_was_open: dict[V4l2Node, bool] = {}
        self._suspects: Counter[V4l2Node] = Counter()  # With the evidence against each so far.
        self._holders: set[V4l2Node] = set()
        self._stale: set[V4l2Node] = set()
        self._next_refresh = 0.0
        self._looking = False

    def note(self, node: V4l2Node, is_open: bool) -> None:
        self._touched.add(node)
        self._last_event_was_open[node] = is_open
        self.suspect(node)

    def suspect(self, node: V4l2Node) -> None:
        # Nodes can share their priority, so a close of one may clear another.
        for suspect in (node, *self._holders):
            self._suspects[suspect] += 0
        self.resume()

    def resume(self) -> None:
        """Go on with looks that had to wait for the daemon's own capture to end."""
        if self._suspects and not self._looking:
            self._looking = True
            spawn(self._look())

    async def _look(self) -> None:
        try:
            while (self._suspects or self._stale) and self._device.present:
                await asyncio.sleep(_PAUSE)
                touched, self._touched = self._touched, set()
                self._stale |= touched
                if time.monotonic() >= self._next_refresh:
                    for node in list(self._stale):
                        await self._refresh(node)
                if not self._device.captures:
                    for node in list(self._suspects):
                        await self._judge(node, was_touched=node in touched)
                elif not self._touched and not self._stale:
                    return
        finally:
            self._looking = False

    async def _judge(self, node: V4l2Node, was_touched: bool) -> None:
        held: bool | None = False
        if _is_asleep(node.record) and _release(node) < _FIRST_TO_SLEEP_THROUGH_PRIORITY:
            held = _release(node) >= _FIRST_TO_SLEEP_WHILE_OPEN and self._last_event_was_open.get(node, False)
        else:
            try:
                held = await node.run(partial(self._is_held, node))
            except errors.Error as error:  # If no thread could start, the next look asks again.
                held = None if isinstance(error, errors.LimitExceeded) else False
        if held is None:
            return
        # Fresh opens may be passing queries, so they count less. They must not hide a program that stays.
        self._suspects[node] += 1 if was_touched else 3
        if held and node not in self._holders:
            if self._suspects[node] < 3 * (_LOOKS_TO_CONFIRM - 1):
                return
            self._holders.add(node)
            await self._refresh(node)  # It has set the node up by now: a loopback node changes its kind.
        elif not held:
            self._holders.discard(node)
        del self._suspects[node]
        if node in self._touched:
            self._suspects[node] = 0
        if self._device.open_elsewhere != bool(self._holders):
            self._device.open_elsewhere = bool(self._holders)
            self._on_change()

    def _is_held(self, node: V4l2Node, handle: Handle) -> bool | None:
        """None if one of the daemon's own handles was in the way."""
        held = is_open_elsewhere(handle)
        if held is None:
            return self._last_event_was_open.get(node, False)
        own = sum(self._watch.own_handles(sibling.record.path) for sibling in self._device.nodes.values())
        return None if held and own > 1 else held

    async def _refresh(self, node: V4l2Node) -> None:
        self._stale.discard(node)
        if _is_asleep(node.record):
            return
        known = node.info
        with suppress(errors.Error):  # Most likely it is being unplugged.
            await node.refresh()
        # Each refresh keeps it awake for a while. Let it fall asleep, or a run of passing opens never would.
        if node.info == known and _release(node) >= _FIRST_TO_SLEEP_WHILE_OPEN and not self._device.captures:
            delay = _autosuspend_delay(node.record)
            self._next_refresh = time.monotonic() + delay + _PAUSE if 0 < delay <= _LONGEST_DEFERRAL else 0


def _release(node: V4l2Node) -> tuple[int, ...]:
    return kernel_release(node.info.capabilities.version)


def _power_attribute(record: NodeRecord, name: str) -> str:
    """Reading sysfs never wakes the camera."""
    try:
        return Path(record.parent, "power", name).read_text().strip() if record.usb else ""
    except OSError:
        return ""


def _is_asleep(record: NodeRecord) -> bool:
    return _power_attribute(record, "runtime_status") in ("suspended", "suspending")


def _autosuspend_delay(record: NodeRecord) -> float:
    """The idle seconds after which it falls asleep; 0 if it never does."""
    delay = _power_attribute(record, "autosuspend_delay_ms")
    return int(delay) / 1000 if delay.isdigit() and _power_attribute(record, "control") == "auto" else 0.0
