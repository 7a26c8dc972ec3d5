"""The devices of libcamera: when the helper is asked for them, and which nodes they take from the V4L2 devices."""

import asyncio
import json
import logging
import os
import time
from collections.abc import Callable, Coroutine, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from v4l2d import errors
from v4l2d.common import sharing
from v4l2d.common.process import LIBCAMERA_HELPER, name_and_start_time
from v4l2d.daemon.settings.sensors import KnownSensors
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.sources.libcamera.helper import HelperSettings, list_cameras
from v4l2d.daemon.sources.libcamera.listing import ListedCamera, Listing
from v4l2d.daemon.sources.libcamera.source import LibcameraSource
from v4l2d.daemon.sources.remote.source import STOP_TIMEOUT
from v4l2d.daemon.sources.v4l2.probe import NodeInfo
from v4l2d.daemon.tasks import DEVICE_TIMEOUT, Worker, spawn
from v4l2d.kernel.locks import lock_holder
from v4l2d.video import pixels

from .device import PluggedDevice
from .hardware import Hardware, V4l2Device, describe
from .identity import unused
from .pipelines import Pipeline, assemble, explain_absence, needs_libcamera
from .registry import Registry

log = logging.getLogger(__name__)

_PAUSES_AFTER_FAILURE = (1.0, 4.0, 16.0)
_LOCK_CHECK_INTERVAL = 2.0
_OUR_HELPER = "a stream of another camera on the same receiver"


class LibcameraDevice(PluggedDevice):
    kind = "libcamera"
    published: asyncio.Task[None]

    def __init__(self, device_id: str, pipeline: Pipeline, settings: HelperSettings, store: Store) -> None:
        super().__init__(device_id, pipeline.facts)
        self.pipeline = pipeline
        self.libcamera_id = pipeline.camera.id
        self._worker = Worker()
        self.source = LibcameraSource(pipeline.camera, settings, self._check_free, store)
        self.set_camera(self.source, "capture0")

    @property
    def camera_rank(self) -> tuple[bool, ...]:
        camera, receiver, usb = self.source.listed, self.pipeline.receiver, self.facts.usb
        is_simulated = receiver is None or any(node.record.simulated for node in receiver.nodes.values())
        is_grey = all(mode.format in pixels.COLOURLESS for mode in camera.modes)
        return is_simulated, is_grey, False, not usb, not (usb and usb.removable), camera.location == "back"

    def default_sharing(self, general: str) -> str:
        """It has no node to cover. Closing its nodes would only lock out `rpicam-still` and its like."""
        return sharing.ON if general == sharing.IN_PLACE else general

    async def _check_free(self) -> None:
        """Asked before the helper starts: libcamera cannot even list the cameras of an IPU that is in use."""
        deadline = time.monotonic() + STOP_TIMEOUT
        while self.pipeline.receiver and (holder := await _holder([self.pipeline.receiver], self._worker)):
            if holder != _OUR_HELPER or time.monotonic() > deadline:
                raise errors.Busy(f"{self.name} is in use by {holder}. Close that, and try again.")
            await asyncio.sleep(0.05)  # At a switch from the front camera to the back, the first is still stopping.


class LibcameraDevices:
    """The registry's `NodeClaimant`. A camera stays for as long as its nodes do, whatever a later listing says."""

    def __init__(self, registry: Registry, store: Store, settings: HelperSettings) -> None:
        self._registry, self._store, self._settings = registry, store, settings
        self._devices: dict[str, LibcameraDevice] = {}  # By libcamera's id, like `_cameras`.
        self._cameras: dict[str, ListedCamera] = {}
        self._listing = Listing()
        self._candidates: list[Hardware] = []  # The devices that libcamera could use.
        self._listed_for: frozenset[tuple[str, int]] | None = None  # Their nodes when the last listing began.
        self._lister: asyncio.Task[None] | None = None
        self._retry: asyncio.Task[None] | None = None
        self._failures = 0
        self._holder = ""  # Who had a sensor during the last listing.
        self._due: list[Pipeline] = []
        self._known = store.sensors
        self._worker = Worker()

    @property
    def is_busy(self) -> bool:
        return self._lister is not None

    def claim(self, groups: list[list[NodeInfo]], held: set[str]) -> list[list[NodeInfo]]:
        self._candidates = [describe(group) for group in groups if self._is_candidate(group)]
        nodes = [node for hardware in self._candidates for node in hardware.nodes.values()]
        parents = {node.record.parent for node in nodes}
        is_wanted = self._settings.always_lists or any(map(needs_libcamera, self._candidates))
        present = frozenset((node.record.syspath, node.record.instance) for node in nodes)
        if is_wanted and present != self._listed_for and not self._lister and parents.isdisjoint(held):
            self._listed_for, self._failures = present, 0
            self._start_listing()
        is_settled = not (is_wanted and (self._lister or present != self._listed_for))
        if not is_settled:
            held |= parents  # So that the raw nodes of a camera are never listed by themselves first.
        if not is_wanted:
            self._listed_for = None

        pipelines, order = assemble(
            self._cameras.values(), self._candidates, self._store.state.twins, self._known.order
        )
        self._due = [each for each in pipelines if is_settled or each.camera.id in self._devices]
        if is_settled and order != self._known.order:
            self._remember(replace(self._known, order=order))
        self._cameras = {each.camera.id: each.camera for each in pipelines}
        for key in self._devices.keys() - self._cameras.keys():
            self._registry.remove(gone := self._devices.pop(key))
            gone.source.end_idle_helper()
        taken = {node.record.syspath for each in self._due for node in each.nodes}
        return [group for group in groups if group[0].record.syspath not in taken]

    def settle(self, others: Iterable[V4l2Device]) -> None:
        for pipeline in self._due:
            if device := self._devices.get(pipeline.camera.id):
                if pipeline != device.pipeline:
                    self._adopt(device, pipeline)
                    self._registry.announce(device)
            else:
                self._admit(pipeline)
        for other in others if not self._lister and self._listed_for is not None else ():
            problem = self._explain(other) if needs_libcamera(other.facts) else ""
            if problem != other.problem:
                other.problem, other.ask_again = problem, self._refresh if problem else None
                if problem:
                    log.warning("%s", problem, extra=other.log_fields)
                self._registry.announce(other)

    def _is_candidate(self, group: Sequence[NodeInfo]) -> bool:
        may_be_used = not group[0].record.usb or "uvcvideo" in self._settings.pipelines
        return may_be_used and any(node.media for node in group)

    def _admit(self, pipeline: Pipeline) -> None:
        device = LibcameraDevice(
            unused(pipeline.id, self._registry.fingerprints), pipeline, self._settings, self._store
        )
        device.ask_again = self._refresh
        device.source.measured.connect(self._note_measurement)
        self._adopt(device, pipeline)
        device.published = self._registry.admit(device)
        self._devices[pipeline.camera.id] = device

    def _adopt(self, device: LibcameraDevice, pipeline: Pipeline) -> None:
        device.pipeline, device.facts, device.former_ids = pipeline, pipeline.facts, tuple(pipeline.former_ids)
        device.nodes = {name: self._registry.node(info) for name, info in pipeline.named_nodes.items()}
        for name, node in device.nodes.items():
            node.device, node.name = device, name
        device.crop_limits = pipeline.camera.crop
        if pipeline.camera != device.source.listed:
            device.source.update(pipeline.camera)

    def _explain(self, device: V4l2Device) -> str:
        subject = f"The camera on {device.facts.product} needs libcamera."
        if self._holder and not self._listing.error:
            return f"{subject} It is in use by {self._holder}, and will be listed once that lets go."
        cause = explain_absence(device.facts, self._listing, self._settings.is_child) or (
            f"libcamera {self._listing.version} gives no picture from it. "
            f"Check that the package libcamera-ipa is installed. {self._settings.log_hint}."
        )
        return f"{subject} {cause} Then run `v4l2dctl refresh {device.id}`."

    # Listing.

    async def _refresh(self) -> None:
        self._failures = 0
        await asyncio.wait([self._lister or self._start_listing()], timeout=DEVICE_TIMEOUT)
        if self._devices:
            await asyncio.wait([device.published for device in self._devices.values()])

    def _start_listing(self) -> asyncio.Task[None]:
        if self._retry:
            self._retry.cancel()
        self._lister = spawn(self._list())
        return self._lister

    async def _list(self) -> None:
        try:
            holder = await _holder(self._unserved(), self._worker)
            self._take(await list_cameras(self._settings))
            unserved = self._unserved()
            self._holder = (holder or await _holder(unserved, self._worker)) if unserved else ""
            if isinstance(self._listing.error, errors.Failed | errors.Timeout):
                self._failures += 1
                if self._failures <= len(_PAUSES_AFTER_FAILURE):
                    self._list_after(lambda: asyncio.sleep(_PAUSES_AFTER_FAILURE[self._failures - 1]))
            elif self._holder and not self._listing.error:
                self._list_after(self._release)
        finally:
            self._lister = None
            self._registry.reconcile()

    def _take(self, listing: Listing) -> None:
        if listing.error and not any(map(needs_libcamera, self._candidates)):  # No device will show it.
            log.warning("libcamera gives no cameras. %s", listing.error)
        self._listing = replace(listing, version=listing.version or self._listing.version)
        present = (device.source.listed for device in self._devices.values())
        kept = {each.id: each for each in present if each.numbers or listing.error}
        self._cameras = kept | {each.id: self._with_measurement(each) for each in listing.cameras if each.modes}

    def _unserved(self) -> list[Hardware]:
        served = {number for camera in self._cameras.values() for number in camera.numbers}
        sensors = filter(needs_libcamera, self._candidates)
        return [each for each in sensors if served.isdisjoint(node.record.number for node in each.nodes.values())]

    def _list_after(self, wait: Callable[[], Coroutine[Any, Any, None]]) -> None:
        async def retry() -> None:
            await wait()
            self._retry = None
            self._start_listing()

        self._retry = spawn(retry())

    async def _release(self) -> None:
        """The kernel sends no event when a lock is released."""
        await asyncio.sleep(_LOCK_CHECK_INTERVAL)
        while await _holder(self._unserved(), self._worker):
            await asyncio.sleep(_LOCK_CHECK_INTERVAL)

    # What is remembered.

    def _stamp(self, camera: ListedCamera) -> str:
        """Another libcamera, driver or sensor may have other modes."""
        return f"{self._listing.version} {os.uname().release} {camera.model}"

    def _with_measurement(self, camera: ListedCamera) -> ListedCamera:
        stored = self._known.measured.get(camera.id, {})
        if not camera.is_final and stored.get("stamp") == self._stamp(camera) and stored.get("modes"):
            with suppress(errors.Error):  # The next capture measures again.
                return camera.with_measurement(stored)
        return camera

    def _note_measurement(self, camera: ListedCamera) -> None:
        if camera.id in self._cameras:
            self._cameras[camera.id] = camera
        entry = json.loads(json.dumps({"stamp": self._stamp(camera), **camera.measurement}))  # As it is read back.
        self._remember(replace(self._known, measured=self._known.measured | {camera.id: entry}))

    def _remember(self, known: KnownSensors) -> None:
        self._known = known
        spawn(self._store.save_sensors(known))


async def _holder(receivers: Sequence[Hardware], worker: Worker) -> str:
    """Who has acquired a camera on one of these. Empty if nobody has, or there is no telling."""
    paths = [node.record.path for each in receivers for node in each.nodes.values() if node.media]
    with suppress(TimeoutError, errors.LimitExceeded):
        return await asyncio.wait_for(worker.submit(lambda: _name_holder(paths)), DEVICE_TIMEOUT) if paths else ""
    return ""


def _name_holder(paths: list[str]) -> str:
    pid = next((pid for pid in map(lock_holder, paths) if pid is not None), None)
    if pid is None:
        return ""
    with suppress(OSError):
        name = name_and_start_time(pid)[0]
        return _OUR_HELPER if name == LIBCAMERA_HELPER else f"{name} (pid {pid})"
    return "another program"
