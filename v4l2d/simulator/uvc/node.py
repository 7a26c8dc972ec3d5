"""The nodes that uvcvideo makes for a webcam: for each function a capture, a metadata and a media node."""

import errno
import threading
from collections.abc import Sequence
from typing import Any

from v4l2d.daemon.sources.v4l2.records import UsbDevice
from v4l2d.kernel import structs
from v4l2d.kernel.constants import Capability, EventType
from v4l2d.simulator.file import SimulatedFile
from v4l2d.simulator.node import SimulatedNode
from v4l2d.simulator.spec import DeviceSpec, NodeSpec, refuse

from .controls import WebcamControls
from .firmware import Firmware
from .formats import WebcamFormats
from .profile import Profile
from .queue import WebcamQueue

_STREAMS = Capability.STREAMING | Capability.EXT_PIX_FORMAT
_CONTROL_CALLS = ("query_ext_ctrl", "querymenu", "g_ext_ctrls", "s_ext_ctrls")


def webcam(profile: Profile, port: str) -> DeviceSpec:
    nodes = []
    for number, function in enumerate(profile.functions):
        name = function.name or profile.name
        own: dict[str, Any] = {"card": f"{profile.name}: {name}".encode(), "interface": 2 * number}
        own |= {"interface_name": name, "function": function}
        nodes += [
            NodeSpec(flags=Capability.VIDEO_CAPTURE | _STREAMS, **own),
            NodeSpec(flags=Capability.META_CAPTURE | _STREAMS, **own),
            NodeSpec("media", 0, **own),
        ]
    usb = UsbDevice(profile.vendor_id, profile.product_id, profile.name, profile.serial, port)
    major, minor = map(int, profile.linux.split("."))
    return DeviceSpec(tuple(nodes), b"", port, "uvcvideo", profile.serial, usb, major << 16 | minor << 8)


class WebcamNode(SimulatedNode):
    """A capture node. The camera's own parts take the place of the demo camera's."""

    def __init__(
        self, device: DeviceSpec, spec: NodeSpec, number: tuple[int, int], topology: Sequence[tuple[int, int]]
    ) -> None:
        super().__init__(device, spec, number, topology)
        assert spec.function
        self.log: list[str] = []
        self.firmware = Firmware(spec.function, self._note)
        self.is_recent = device.version >= 7 << 16
        self.paint = lambda *_: [self.firmware.next_frame()]
        self.queue = WebcamQueue(self, self.firmware)
        self.formats = WebcamFormats(self)
        self._controls = WebcamControls(self)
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
            if not self.is_plugged:
                raise refuse(errno.ENODEV)
            getattr(self._controls, f"on_{call}")(file, argument)

    def on_subscribe_event(self, file: SimulatedFile, wanted: structs.v4l2_event_subscription) -> None:
        if wanted.type != EventType.CTRL or not self._controls.has(wanted.id):
            raise refuse(errno.EINVAL)
        file.subscriptions.add((wanted.type, wanted.id))
