"""The nodes that uvcvideo makes for a webcam: for each function a capture, a metadata and a media node."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from v4l2d.daemon.sources.v4l2.records import UsbDevice
from v4l2d.kernel.constants import Capability, EventType
from v4l2d.simulator.node import SimulatedFile, SimulatedNode
from v4l2d.simulator.spec import DeviceSpec, NodeSpec

from .controls import WebcamControls
from .firmware import Firmware
from .formats import WebcamFormats
from .profile import FunctionProfile, Profile

_STREAMS = Capability.STREAMING | Capability.EXT_PIX_FORMAT
_CONTROL_CALLS = ("query_ext_ctrl", "querymenu", "g_ext_ctrls", "s_ext_ctrls")


@dataclass(frozen=True, kw_only=True)
class WebcamSpec(NodeSpec):
    function: FunctionProfile


def webcam(profile: Profile, port: str) -> DeviceSpec:
    nodes = []
    for number, function in enumerate(profile.functions):
        name = function.name or profile.name
        own: dict[str, Any] = {"card": f"{profile.name}: {name}".encode(), "interface": 2 * number}
        own |= {"interface_name": name, "function": function}
        fourccs = tuple(listed.fourcc for listed in function.formats)
        nodes += [
            WebcamSpec(flags=Capability.VIDEO_CAPTURE | _STREAMS, formats=fourccs, **own),
            WebcamSpec(flags=Capability.META_CAPTURE | _STREAMS, **own),
            WebcamSpec("media", 0, **own),
        ]
    usb = UsbDevice(profile.vendor_id, profile.product_id, profile.name, profile.serial, port)
    major, minor = map(int, profile.linux.split("."))
    return DeviceSpec(tuple(nodes), b"", port, "uvcvideo", profile.serial, usb, major << 16 | minor << 8)


class WebcamNode(SimulatedNode):
    def __init__(
        self, device: DeviceSpec, spec: NodeSpec, number: tuple[int, int], topology: Sequence[tuple[int, int]]
    ) -> None:
        super().__init__(device, spec, number, topology)
        assert isinstance(spec, WebcamSpec)
        self.log: list[str] = []
        self.firmware = Firmware(spec.function, self._note)
        self.formats = WebcamFormats(spec, self.queue, self.firmware)
        self._controls = WebcamControls(self, self.firmware)
        self._control_lock = threading.Lock()

    def _note(self, line: str) -> None:
        self.log.append(line)
        del self.log[:-10_000]

    @property
    def parts(self) -> list[object]:
        return [self, self.formats, self.queue]

    def answer(self, file: SimulatedFile, call: str, argument: Any) -> None:
        if call not in _CONTROL_CALLS:
            super().answer(file, call, argument)
            return
        with self._control_lock:  # Not the node's lock: frames flow while a control request hangs.
            self.check_plugged()
            getattr(self._controls, f"on_{call}")(file, argument)

    def has_event(self, kind: int, source: int) -> bool:
        return kind == EventType.CTRL and self._controls.has(source)

    def paint(self, sequence: int) -> list[bytes]:
        return [self.firmware.next_frame()]

    def _start_sensor(self, stopped: threading.Event, delay: float = 0) -> None:
        self.firmware.start()
        super()._start_sensor(stopped, self.firmware.profile.start_delay)

    def _send_frame(self, sequence: int, taken_at: float) -> None:
        if not self.queue.has_empty_buffer:
            self.paint(sequence)  # The camera sends its frame all the same, and the driver drops it.
        super()._send_frame(sequence, taken_at)
