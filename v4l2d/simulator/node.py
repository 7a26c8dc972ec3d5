"""A simulated node: its identity, its handles and its events. Other parts answer the other calls."""

import errno
import threading
from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import Any, Protocol

from v4l2d.kernel import structs
from v4l2d.kernel.constants import Capability, EventType
from v4l2d.kernel.formats import ImageFormat

from .controls import DemoControls
from .file import SimulatedFile
from .formats import Formats
from .inputs import Inputs
from .picture import Painter, paint_scene
from .queue import Queue
from .spec import DeviceSpec, NodeSpec, refuse
from .tuner import Tuner


class FormatState(Protocol):
    @property
    def image(self) -> ImageFormat: ...
    @property
    def interval(self) -> tuple[int, int]: ...
    def follow_input(self) -> None: ...


class SimulatedNode:
    """Each part has a method `on_<call>` for each ioctl that it answers. All run under one lock."""

    def __init__(
        self, device: DeviceSpec, spec: NodeSpec, number: tuple[int, int], topology: Sequence[tuple[int, int]]
    ) -> None:
        self.device = device
        self.spec = spec
        self.number = number
        self.card = spec.card or device.card
        self.is_plugged = True
        self.lock = threading.RLock()
        self.files: list[SimulatedFile] = []
        self.paint: Painter = paint_scene
        self._topology = topology
        self.controls = DemoControls(self)
        self.inputs = Inputs(self)
        self.formats: FormatState = Formats(self)
        self.queue = Queue(self)
        self._tuner = Tuner(self)

    def open(self) -> SimulatedFile:
        with self.lock:
            if not self.is_plugged:
                raise refuse(errno.ENODEV)
            self.files.append(SimulatedFile(self))
            return self.files[-1]

    @property
    def parts(self) -> list[object]:
        parts: list[object] = [self]
        parts += [self.controls, self.inputs, self.formats, self.queue] if self.spec.captures else []
        return parts + ([self._tuner] if self.spec.flags & Capability.TUNER else [])

    def answer(self, file: SimulatedFile, call: str, argument: Any) -> None:
        handler = next(filter(None, (getattr(part, f"on_{call}", None) for part in self.parts)), None)
        with self.lock:
            if not self.is_plugged:
                raise refuse(errno.ENODEV)
            if handler is None or call.startswith("media_") != (self.spec.family == "media"):
                raise refuse(errno.ENOTTY)
            try:
                handler(file, argument)
            finally:
                self.wake_readers()

    def wake_readers(self) -> None:
        for file in self.files:
            file.update_readiness()

    def send_event(self, kind: EventType, source: int, cause: SimulatedFile | None = None) -> None:
        for file in self.files:
            if file is not cause and (kind, source) in file.subscriptions and (kind, source) not in file.events:
                file.events.append((kind, source))

    def on_querycap(self, _: SimulatedFile, answer: structs.v4l2_capability) -> None:
        answer.driver, answer.card = self.device.driver.encode()[:15], self.card[:31]
        answer.bus_info = (self.spec.bus_info or self.device.bus_info).encode()[:31]
        answer.version, answer.device_caps = self.device.version, self.spec.flags
        answer.capabilities = reduce(or_, (node.flags for node in self.device.nodes), int(Capability.DEVICE_CAPS))

    def on_media_ioc_device_info(self, _: SimulatedFile, answer: structs.media_device_info) -> None:
        answer.driver, answer.model = self.device.driver.encode()[:15], self.card[:31]
        answer.serial = self.device.serial.encode()[:39]
        answer.bus_info = (self.spec.bus_info or self.device.bus_info).encode()[:31]
        answer.media_version = answer.driver_version = self.device.version

    def on_media_ioc_g_topology(self, _: SimulatedFile, answer: structs.media_v2_topology) -> None:
        interfaces = (structs.media_v2_interface * answer.num_interfaces).from_address(answer.ptr_interfaces)
        numbers = [number for number in self._topology if number != self.number]
        for interface, number in zip(interfaces, numbers, strict=False):
            interface.devnode.major, interface.devnode.minor = number
        answer.num_interfaces = len(numbers)

    def on_s_priority(self, file: SimulatedFile, priority: Any) -> None:
        file.priority = priority.value

    def on_g_priority(self, _: SimulatedFile, priority: Any) -> None:
        priority.value = max(file.priority for file in self.files)

    def on_subscribe_event(self, file: SimulatedFile, wanted: structs.v4l2_event_subscription) -> None:
        if wanted.type == EventType.CTRL and all(entry.id != wanted.id for entry in self.controls.entries):
            raise refuse(errno.EINVAL)
        file.subscriptions.add((wanted.type, wanted.id))

    def on_dqevent(self, file: SimulatedFile, event: structs.v4l2_event) -> None:
        if not file.events:
            raise refuse(errno.ENOENT)
        event.type, event.id = file.events.popleft()
