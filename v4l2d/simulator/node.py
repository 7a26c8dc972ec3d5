"""What all simulated nodes share: identity, open handles, events and the sensor's clock."""

import errno
import itertools
import mmap
import os
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from operator import or_
from typing import Any

from v4l2d.kernel import structs
from v4l2d.kernel.capabilities import MEDIA_ENT_F_CAM_SENSOR
from v4l2d.kernel.constants import Capability, EventType, Priority
from v4l2d.kernel.ioctls import NAMES

from .formats import Formats
from .queue import Queue
from .slideshow import Slideshow
from .spec import DeviceSpec, NodeSpec, refuse


class SimulatedFile:
    def __init__(self, node: "SimulatedNode") -> None:
        self.priority = int(Priority.INTERACTIVE)
        self.subscriptions: set[tuple[int, int]] = set()
        self.events: deque[tuple[int, int]] = deque()
        self._node = node
        self._bell = os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK)

    def ioctl(self, request: int, argument: Any, /) -> None:
        call = NAMES[request].removeprefix("VIDIOC_").lower()
        if isinstance(argument, bytearray):  # DriverQueue passes a v4l2_buffer as plain bytes.
            argument = structs.v4l2_buffer.from_buffer(argument)
        self._node.answer(self, call, argument)

    def fileno(self) -> int:
        return self._bell

    def map(self, offset: int, length: int) -> mmap.mmap:
        with self._node.lock:
            return self._node.queue.map(offset, length)

    def read_into(self, memory: mmap.mmap) -> int:
        with self._node.lock:
            try:
                self._node.check_plugged()
                return self._node.queue.read(self, memory)
            finally:
                self.update_readiness()

    def close(self) -> None:
        with self._node.lock:
            self._node.files.remove(self)
            self._node.queue.release(self)
            os.close(self._bell)

    def update_readiness(self) -> None:
        """An eventfd cannot tell frames from events, so it is readable when there is either."""
        with suppress(BlockingIOError):
            os.eventfd_read(self._bell)
        if self.events or self._node.queue.has_frame_for(self) or not self._node.is_plugged:
            os.eventfd_write(self._bell, 1)


class SimulatedNode:
    """Each part has a method `on_<call>` for each ioctl that it answers. All run under one lock."""

    formats: Formats  # A subclass that captures sets this, and overrides `paint`.

    def __init__(
        self, device: DeviceSpec, spec: NodeSpec, number: tuple[int, int], topology: Sequence[tuple[int, int]]
    ) -> None:
        self.device = device
        self.spec = spec
        self.number = number
        self.card = spec.card or device.card
        self.bus_info = (spec.bus_info or device.bus_info).encode()
        self.is_plugged = True
        self.slideshow = Slideshow(device.slides) if device.slides else None
        self.lock = threading.RLock()
        self.files: list[SimulatedFile] = []
        self._topology = topology
        self.queue = Queue(spec, lambda: self.formats.image, self._start_sensor)

    def open(self) -> SimulatedFile:
        with self.lock:
            self.check_plugged()
            self.files.append(SimulatedFile(self))
            return self.files[-1]

    @property
    def parts(self) -> list[object]:
        return [self]

    def has_event(self, kind: int, source: int) -> bool:
        return False

    def paint(self, sequence: int) -> Sequence[bytes | bytearray]:
        """Returns each memory plane of the frame with this sequence number, or none to send no frame."""
        return []

    def check_plugged(self) -> None:
        if not self.is_plugged:
            raise refuse(errno.ENODEV)

    def answer(self, file: SimulatedFile, call: str, argument: Any) -> None:
        handler = next(filter(None, (getattr(part, f"on_{call}", None) for part in self.parts)), None)
        with self.lock:
            self.check_plugged()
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

    def _start_sensor(self, stopped: threading.Event, delay: float = 0) -> None:
        threading.Thread(target=self._run_sensor, args=(stopped, delay), name="sensor", daemon=True).start()

    def _run_sensor(self, stopped: threading.Event, delay: float) -> None:
        due = time.monotonic() + delay
        for sequence in itertools.count():
            stopped.wait(due - time.monotonic())
            period = self.formats.period
            due += max(time.monotonic() - due, 0) // period * period  # After a stall, skip the frames that are overdue.
            with self.lock:
                # After an unplug STREAMOFF fails, and the caller may have unmapped its buffers.
                if stopped.is_set() or not self.is_plugged:
                    return
                self._send_frame(sequence, due)
            due += period

    def _send_frame(self, sequence: int, taken_at: float) -> None:
        if self.queue.has_empty_buffer and (planes := self.paint(sequence)):
            slide = self.slideshow.paint(self.formats.image, sequence) if self.slideshow else []
            self.queue.fill(slide or planes, sequence, taken_at)
            self.wake_readers()

    def on_querycap(self, _: SimulatedFile, answer: structs.v4l2_capability) -> None:
        answer.driver, answer.card = self.device.driver.encode()[:15], self.card[:31]
        answer.bus_info = self.bus_info[:31]
        answer.version, answer.device_caps = self.device.version, self.spec.flags
        answer.capabilities = reduce(or_, (node.flags for node in self.device.nodes), int(Capability.DEVICE_CAPS))

    def on_media_ioc_device_info(self, _: SimulatedFile, answer: structs.media_device_info) -> None:
        answer.driver, answer.model = self.device.driver.encode()[:15], self.card[:31]
        answer.serial = self.device.serial.encode()[:39]
        answer.bus_info = self.bus_info[:31]
        answer.media_version = answer.driver_version = self.device.version

    def on_media_ioc_g_topology(self, _: SimulatedFile, answer: structs.media_v2_topology) -> None:
        interfaces = (structs.media_v2_interface * answer.num_interfaces).from_address(answer.ptr_interfaces)
        numbers = [number for number in self._topology if number != self.number]
        for interface, number in zip(interfaces, numbers, strict=False):
            interface.devnode.major, interface.devnode.minor = number
        answer.num_interfaces = len(numbers)
        if answer.ptr_entities and self.spec.has_sensor:
            structs.media_v2_entity.from_address(answer.ptr_entities).function = MEDIA_ENT_F_CAM_SENSOR
        answer.num_entities = int(self.spec.has_sensor)

    def on_s_priority(self, file: SimulatedFile, priority: Any) -> None:
        file.priority = priority.value

    def on_g_priority(self, _: SimulatedFile, priority: Any) -> None:
        priority.value = max(file.priority for file in self.files)

    def on_subscribe_event(self, file: SimulatedFile, wanted: structs.v4l2_event_subscription) -> None:
        if not self.has_event(wanted.type, wanted.id):
            raise refuse(errno.EINVAL)
        file.subscriptions.add((wanted.type, wanted.id))

    def on_dqevent(self, file: SimulatedFile, event: structs.v4l2_event) -> None:
        if not file.events:
            raise refuse(errno.ENOENT)
        event.type, event.id = file.events.popleft()
