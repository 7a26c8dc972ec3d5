"""A V4L2 or media node while it is plugged in: the only way to open it, and what probing has found."""

import asyncio
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

from v4l2d import errors
from v4l2d.daemon.controls.state import ControlDriver, OpenControls
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.sources.source import Source
from v4l2d.daemon.tasks import DEVICE_TIMEOUT, Signal, no_answer
from v4l2d.kernel.handle import DeviceFile, Handle, explain

from . import inputs
from .opens import OpenWatch
from .probe import HandleControls, NodeInfo, probe, with_controls, with_crop
from .records import NodeRecord

_PERMISSION_TIMEOUT = 2.0
_T = TypeVar("_T")


class _TimedHandle(Handle):
    """It notes when the driver last answered, which tells a slow driver from a hung one."""

    def __init__(self, file: DeviceFile, node: "V4l2Node") -> None:
        super().__init__(file, node.title)
        self._node = node

    def attempt(self, request: int, argument: Any, *expected: int) -> int:
        failure = super().attempt(request, argument, *expected)
        self._node.answered_at = time.monotonic()
        return failure


class V4l2Node(Source):
    def __init__(self, record: NodeRecord, watch: OpenWatch, store: Store) -> None:
        super().__init__(store)
        self.record = record
        self.info = NodeInfo(record)
        self.info_changed: Signal[[]] = Signal()
        self.is_probed = False
        self.early_info: NodeInfo | None = None  # What the running probe knew before it came to the controls.
        self.answered_at = time.monotonic()
        self.capture_closed: asyncio.Event | None = None  # Of the last run that was told to stop.
        self._probing: asyncio.Future[NodeInfo] | None = None
        self._watch = watch

    @property
    def key(self) -> Hashable:
        return self.device.id, self.record.position  # The name can change while a device's nodes arrive.

    @property
    def title(self) -> str:
        return self.device.name if self.name else self.record.path

    @property
    def log_fields(self) -> dict[str, object]:
        return self.device.log_fields | {"V4L2D_NODE": self.record.path}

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
            yield _TimedHandle(file, self)
        finally:
            with self._watch.own_close(self.record.path):
                file.close()

    async def run(self, job: Callable[[Handle], _T]) -> _T:
        """Do something with the open node, on its worker thread, and close it again."""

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

    async def with_control_driver(self, job: Callable[[ControlDriver], Any]) -> Any:
        return await self.run(lambda handle: job(HandleControls(handle)))

    def start_probe(self) -> asyncio.Future[NodeInfo]:
        """The first look at the node. It has no time limit, and a failure becomes the node's error."""
        self.early_info, self.answered_at = None, time.monotonic()
        self._probing = self._worker.submit(self._probe_when_permitted)
        return self._probing

    def probe(self, handle: Handle) -> NodeInfo:
        return with_controls(handle, probe(handle, self.record), self.controls.state)

    async def refresh(self) -> None:
        self.update(await self.run(self.probe))

    def update(self, info: NodeInfo) -> None:
        known = self.info
        if info.awaits_controls and known.has_controls:  # From a capture that began before they were known.
            found = replace(info, tracked_controls=known.tracked_controls, control_values=known.control_values)
            info = replace(found, has_controls=True, has_privacy=known.has_privacy, awaits_controls=False)
        self.info, self.is_probed, self.controls.tracked = info, True, info.tracked_controls
        self.controls.has_privacy = info.has_privacy
        if info.control_values is not known.control_values:
            self.controls.note_values(info.control_values)
        if info != known:
            self.info_changed.emit()

    async def restore(self) -> None:
        self.controls.temporary = {}
        if self.stored.needs_restoring:
            if self._probing:  # Controls that time out in the probe must not use up this job's time limit.
                await asyncio.wait([self._probing])
            with inputs.tolerating("setup", self.device):
                self.update(await self.run(self._restore))

    def restore_controls(self, handle: Handle) -> None:
        self.apply_remembered(OpenControls(HandleControls(handle), self.controls.state))

    def _restore(self, handle: Handle) -> NodeInfo:
        with self.settings_lock:
            stored = self.stored
            if not self.device.captures:  # A running capture keeps its picture, and the next start applies these.
                inputs.restore_input(handle, stored, self.device)
                if stored.crop:
                    with inputs.tolerating("crop", self.device):
                        limits = with_crop(handle, self.info).crop.settable_limits
                        inputs.restore_crop(handle, limits, stored.crop, self.device)
            self.restore_controls(handle)
        return self.probe(handle)

    def _probe_when_permitted(self) -> NodeInfo:
        deadline, is_new = time.monotonic() + _PERMISSION_TIMEOUT, not self.info.has_controls
        while True:
            try:
                with self.open() as handle:
                    info = probe(handle, self.record)
                    self.early_info = replace(info, awaits_controls=True)
                    return with_controls(handle, info, self.controls.state, is_new)
            except errors.Error as error:
                # The event can come before udev has set the node's group.
                if not isinstance(error, errors.NotAuthorized) or time.monotonic() > deadline:
                    return NodeInfo(self.record, error=str(error))
            time.sleep(0.1)
