"""What is known of a node before anyone has opened it, and how its coming and going is reported."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from v4l2d.kernel.handle import DeviceFile


@dataclass(frozen=True)
class UsbDevice:
    vendor_id: str
    product_id: str
    product: str
    serial: str
    port: str  # Spelled as the kernel spells `bus_info`, but never cut.
    removable: bool = False


@dataclass(frozen=True)
class NodeRecord:
    syspath: str
    path: str
    number: tuple[int, int]
    parent: str  # The USB device, else the sysfs parent, else the node's own syspath.
    open: Callable[[], DeviceFile] = field(compare=False, repr=False)
    instance: int = 0  # Differs between two plugs that get the same syspath.
    name: str = ""
    index: int = 0  # The order in which the driver registered its nodes.
    usb: UsbDevice | None = None
    interface: int = 0
    interface_name: str = ""
    infrared: bool = False
    simulated: bool = False

    @property
    def family(self) -> str:
        """The kernel's name without its number: `video`, `media`, `vbi`, `v4l-subdev` and so on."""
        return self.syspath.rpartition("/")[2].rstrip("0123456789")

    @property
    def position(self) -> tuple[int, int, str, str]:
        """The node's place in its device, whatever the `/dev` numbers and the order of events."""
        return self.interface, self.index, self.family, self.name


class NodeListener(Protocol):
    def node_appeared(self, record: NodeRecord, is_last: bool = False) -> None:
        """A new node, or a change of a known one. `is_last` says that its hardware has no more, which udev cannot."""

    def node_vanished(self, syspath: str) -> None: ...


class Hotplug(Protocol):
    """Where nodes come from: udev, or the simulator."""

    def start(self, listener: NodeListener) -> None:
        """Report the nodes that are present, then follow changes on the running loop."""

    def unsettled(self) -> set[str]:
        """The parents for which more events are known to be on their way."""
