"""What a simulated device is made of."""

import errno
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

from v4l2d.daemon.sources.v4l2.records import UsbDevice
from v4l2d.kernel.constants import Capability, Colorspace

from .slideshow import Slide

CAMERA = Capability.VIDEO_CAPTURE | Capability.EXT_PIX_FORMAT | Capability.READWRITE | Capability.STREAMING
WEBCAM, TV, S_VIDEO, HDMI = "Webcam", "TV", "S-Video", "HDMI"

_T = TypeVar("_T")


def refuse(code: int) -> OSError:
    return OSError(code, os.strerror(code))


def entry_at(entries: Sequence[_T], index: int) -> _T:
    """An enumeration ends with EINVAL."""
    if not 0 <= index < len(entries):
        raise refuse(errno.EINVAL)
    return entries[index]


@dataclass(frozen=True)
class NodeSpec:
    family: str = "video"
    flags: int = CAMERA
    card: bytes = b""  # If empty, `card` and `bus_info` are the device's.
    bus_info: str = ""
    number: tuple[int, int] | None = None  # Its major and minor, if they matter.
    has_sensor: bool = False  # Of a media node.
    interface: int = 0
    interface_name: str = ""
    inputs: tuple[str, ...] = (WEBCAM,)
    formats: tuple[str, ...] = ("YUYV", "MJPG")
    sizes: tuple[tuple[int, int], ...] = ((320, 240), (640, 480), (1280, 720))
    rates: tuple[int, ...] = (30, 15, 5)
    row_padding: int = 0
    data_offset: int = 0
    colorspace: int = Colorspace.SRGB  # It is only reported: the picture is the same in all.

    @property
    def is_multi_planar(self) -> bool:
        return bool(self.flags & Capability.VIDEO_CAPTURE_MPLANE)

    @property
    def captures(self) -> bool:
        return self.is_multi_planar or bool(self.flags & Capability.VIDEO_CAPTURE)


@dataclass(frozen=True)
class DeviceSpec:
    nodes: tuple[NodeSpec, ...]
    card: bytes
    bus_info: str
    driver: str = "v4l2d-demo"
    serial: str = ""
    usb: UsbDevice | None = None
    version: int = 6 << 16 | 12 << 8
    slides: tuple[Slide, ...] = ()  # What it sees, in place of its own picture.


def demo_camera(number: int = 1, name: str = "Demo Camera", serial: str | None = None) -> DeviceSpec:
    capture = NodeSpec(
        flags=CAMERA | Capability.TUNER | Capability.AUDIO,
        inputs=(WEBCAM, TV, S_VIDEO, HDMI),
        formats=("YUYV", "NV12", "RGB3", "GREY", "MJPG"),
    )
    radio = NodeSpec("radio", Capability.RADIO | Capability.TUNER | Capability.EXT_PIX_FORMAT)
    return DeviceSpec(
        nodes=(capture, radio, NodeSpec("media", 0)),
        card=name.encode(errors="replace"),
        bus_info="platform:v4l2d-demo" + (f".{number}" if number > 1 else ""),
        serial=f"{number:04}" if serial is None else serial,
    )


DEMO_CAMERA = demo_camera()
