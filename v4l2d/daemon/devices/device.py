"""What every kind of device has. The registry, the resolver, sharing and the bus know no more of it."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import ClassVar

from v4l2d.daemon.sources.source import Owner, Source
from v4l2d.daemon.sources.v4l2.node import V4l2Node
from v4l2d.daemon.sources.v4l2.records import UsbDevice
from v4l2d.kernel.crop import CropLimits

from .identity import Fingerprint


@dataclass(frozen=True, kw_only=True)
class DeviceFacts:
    """What `Device1` shows. A kind leaves out what it does not know."""

    fingerprint: Fingerprint
    product: str  # `Name` is made from it.
    driver: str = ""
    model: str = ""
    serial: str = ""
    bus_info: str = ""
    hardware_revision: int = 0
    driver_version: str = ""
    media_version: str = ""
    usb: UsbDevice | None = None
    capability_flags: int = 0


class PluggedDevice(Owner, ABC):
    """A device while it is present. Its camera may be one of its kernel nodes, or another source beside them."""

    kind: ClassVar[str]
    is_virtual: ClassVar[bool] = False  # A user has made it up, so it gives way to every other device.

    def __init__(self, device_id: str, facts: DeviceFacts) -> None:
        super().__init__(device_id, facts.product)
        self.fingerprint = facts.fingerprint  # Kept as it was at first: the id rests on it.
        self.facts = facts
        self.nodes: dict[str, V4l2Node] = {}
        self.camera: Source | None = None  # The source that gives the ordinary picture.
        self.crop_limits: CropLimits | None = None  # Of a camera that is no kernel node.
        self.former_ids: tuple[str, ...] = ()  # Of the devices that have become part of this one.
        self.libcamera_id = ""
        self.problem = ""  # Why it has no camera although it has a sensor, and what to do.
        self.ask_again: Callable[[], Awaitable[None]] | None = None  # What `Refresh` does beside asking the nodes.

    @property
    @abstractmethod
    def camera_rank(self) -> tuple[bool, ...] | None:
        """Lower is a better default, as in `Hardware.camera_rank`. None for what is never one by itself."""

    @property
    def sources(self) -> dict[str, Source]:
        """By name. Each has an object on the bus."""
        return {**self.nodes, **({self.camera.name: self.camera} if self.camera else {})}

    @property
    def capture_node(self) -> V4l2Node | None:
        """The camera, if it is a kernel node."""
        return self.nodes.get(self.camera.name) if self.camera else None

    @property
    def in_use(self) -> str:
        if self.captures:
            return "daemon"
        return "other" if self.open_elsewhere else "no"

    def set_camera(self, source: Source, name: str) -> None:
        """For a camera that is no kernel node. Its settings are stored under `name`, which no node may have."""
        self.camera, source.device, source.name = source, self, name

    def default_sharing(self, general: str) -> str:
        """Its mode while it has no setting of its own, given the one for all cameras. Empty for `off`."""
        return general if self.camera and self.camera_rank is not None else ""

    async def restore(self) -> None:
        for source in self.sources.values():
            await source.restore()
