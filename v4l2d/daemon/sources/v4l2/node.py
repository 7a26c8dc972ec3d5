"""A node while it is plugged in, and the only way to open it."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Coroutine, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from v4l2d import errors
from v4l2d.common.text import printable
from v4l2d.daemon.controls.motion import Motors
from v4l2d.daemon.controls.state import ControlState
from v4l2d.daemon.tasks import DEVICE_TIMEOUT, Signal, Worker, from_any_thread, no_answer, spawn
from v4l2d.kernel import controls
from v4l2d.kernel.handle import Handle, explain

from .opens import OpenWatch
from .probe import NodeInfo, probe, with_controls
from .records import NodeRecord

if TYPE_CHECKING:
    from v4l2d.daemon.devices.device import Device

log = logging.getLogger(__name__)

_PERMISSION_TIMEOUT = 2.0
_TRAVEL_CHECK_INTERVAL = 0.5
_T = TypeVar("_T")


class Node:
    device: "Device"  # Set, with `name`, once the node is part of one.
    probing: asyncio.Future[NodeInfo]  # The last look that `start_probe` began.

    def __init__(self, record: NodeRecord, watch: OpenWatch) -> None:
        self.record = record
        self.info = NodeInfo(record)
        self.name = ""
        self.present = True
        self.probed = False
        self.capture_closed: asyncio.Event | None = None  # Of the last capture that lost all its clients.
        # Held while a setting is changed and remembered, and while the remembered ones are read and applied.
        self.settings_lock = threading.Lock()
        self.changed: Signal[[]] = Signal()
        self.controls_changed: Signal[[dict[str, controls.Value]]] = Signal()
        self.presets_changed: Signal[[]] = Signal()
        self.quirks: dict[str, str] = {}  # By kind. It belongs to the event loop.
        self.quirks_changed: Signal[[]] = Signal()
        self._early_quirks: dict[str, Callable[[], str]] = {}
        self._add_quirk_on_loop = from_any_thread(self._add_quirk)
        self.controls = ControlState(self._note_control_quirk)
        self.motors = Motors(self.controls)
        self.early_info: NodeInfo | None = None  # What the first probe knew before it came to the controls.
        self.control_values: dict[str, controls.Value] = {}
        self._reread_is_due = self._follows_travel = False
        self._watch = watch
        self._worker = Worker()

    @property
    def title(self) -> str:
        """What messages call it."""
        return self.device.name if self.name else self.record.path

    def note_quirk(self, kind: str, sentence: str) -> None:
        """Name a fault of the camera, and what v4l2d does about it. From any thread; each kind counts once a plug."""
        if kind not in self.quirks:
            self._add_quirk_on_loop(kind, lambda: sentence)

    def _note_control_quirk(self, kind: str, predicate: str) -> None:
        if kind not in self.quirks:
            self._add_quirk_on_loop(kind, lambda: f"{self.title} {predicate}")

    def _add_quirk(self, kind: str, sentence: Callable[[], str]) -> None:
        if kind not in self.quirks:
            self._early_quirks.setdefault(kind, sentence)
            if self.name:
                self.publish_quirks()
                self.quirks_changed.emit()

    def publish_quirks(self) -> None:
        """Those that the first probe finds have waited for the device's name and id."""
        waiting, self._early_quirks = self._early_quirks, {}
        for kind, sentence in waiting.items():
            self.quirks[kind] = printable(sentence())
            fields = {"V4L2D_NODE": self.record.path, "V4L2D_EVENT": "quirk", "V4L2D_QUIRK": kind}
            log.warning("%s", self.quirks[kind], extra=self.device.log_fields | fields)

    @contextmanager
    def open(self) -> Iterator[Handle]:
        """Blocks, so it is never called on the event loop."""
        try:
            if not self.present:  # Its path may belong to another camera by now.
                raise FileNotFoundError(2, "")
            with self._watch.own_open(self.record.path):
                file = self.record.open()
        except OSError as error:
            raise explain(error, self.title, "open") from None
        try:
            yield Handle(file, self.title)
        finally:
            with self._watch.own_close(self.record.path):
                file.close()

    async def run(self, job: Callable[[Handle], _T]) -> _T:
        """Do something with the open node, on its own thread, and close it again."""

        def opened() -> _T:
            with self.open() as handle:
                return job(handle)

        try:
            async with asyncio.timeout(DEVICE_TIMEOUT):
                if self.capture_closed:  # Or a caller who has just closed a stream would find the node busy.
                    await self.capture_closed.wait()
                return await self._worker.submit(opened)
        except TimeoutError:
            raise no_answer(self.title) from None

    async def change_settings(
        self, job: Callable[[Handle], _T], record: Callable[[_T], Coroutine[Any, Any, None]]
    ) -> _T:
        """Like `run`. `record` remembers the result, on the event loop, before a start can restore older values."""
        loop = asyncio.get_running_loop()

        def locked(handle: Handle) -> _T:
            with self.settings_lock:
                result = job(handle)
                asyncio.run_coroutine_threadsafe(record(result), loop).result()
                return result

        return await self.run(locked)

    def start_probe(self) -> asyncio.Future[NodeInfo]:
        """The first look at the node. It has no time limit, and a failure becomes the node's error."""
        self.early_info = None
        self.probing = self._worker.submit(self._probe_when_permitted)
        return self.probing

    def _probe_when_permitted(self) -> NodeInfo:
        deadline = time.monotonic() + _PERMISSION_TIMEOUT
        while True:
            try:
                with self.open() as handle:
                    info = probe(handle, self.record)
                    self.early_info = replace(info, awaits_controls=True)
                    return with_controls(handle, info, self.controls)
            except errors.Error as error:
                # The event can come before udev has set the node's group.
                if not isinstance(error, errors.NotAuthorized) or time.monotonic() > deadline:
                    return NodeInfo(self.record, error=str(error))
            time.sleep(0.1)

    def probe(self, handle: Handle) -> NodeInfo:
        return with_controls(handle, probe(handle, self.record), self.controls)

    async def refresh(self) -> None:
        self.update(await self.run(self.probe))

    def update(self, info: NodeInfo) -> None:
        known = self.info
        if info.awaits_controls and known.has_controls:  # From a capture that began before they were known.
            found = replace(info, tracked_controls=known.tracked_controls, control_values=known.control_values)
            info = replace(found, has_controls=True, awaits_controls=False)
        self.info, self.probed = info, True
        if info.control_values is not known.control_values:
            self.note_controls(info.control_values)
        if info != known:
            self.changed.emit()

    def note_controls(self, values: Mapping[str, controls.Value]) -> None:
        """Signal the values that differ from the last ones seen."""
        changes = {name: value for name, value in values.items() if self.control_values.get(name) != value}
        self.control_values |= changes
        if changes:
            self.controls_changed.emit(changes)

    def reread_controls(self) -> None:
        if not self._reread_is_due:
            self._reread_is_due = True
            spawn(self._reread_controls())

    async def _reread_controls(self) -> None:
        await asyncio.sleep(0.02)  # A dragged slider sends events far faster than they are worth reading.
        self._reread_is_due = False
        self.note_controls(await self.run(self.read_tracked_controls))

    def read_tracked_controls(self, handle: Handle) -> dict[str, controls.Value]:
        return self.controls.read(handle, self.info.tracked_controls)

    def follow_travel(self) -> None:
        """Signal a motor's place until it arrives or stands still. Few cameras send an event for that."""
        if self.controls.is_travelling and not self._follows_travel:
            self._follows_travel = True
            spawn(self._follow_travel())

    async def _follow_travel(self) -> None:
        before = None
        with suppress(errors.Error):  # It was unplugged on the way.
            while self.controls.is_travelling and before != self.control_values:
                before = self.control_values.copy()
                await asyncio.sleep(_TRAVEL_CHECK_INTERVAL)
                self.note_controls(await self.run(self.read_tracked_controls))
        self._follows_travel = False
