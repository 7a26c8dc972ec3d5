"""The nodes of simulated cameras, and their hotplug."""

import itertools
from collections.abc import Iterable, Mapping, Sequence

from v4l2d.common.text import from_device
from v4l2d.daemon.sources.v4l2.records import NodeListener, NodeRecord

from .demo import DemoNode
from .node import SimulatedNode
from .spec import DeviceSpec, demo_camera
from .uvc import profile
from .uvc.node import WebcamNode, WebcamSpec, webcam

_UNUSED_MAJOR = 4000
_minors = itertools.count()


def build_nodes(device: DeviceSpec) -> list[SimulatedNode]:
    numbers = [spec.number or (_UNUSED_MAJOR, next(_minors)) for spec in device.nodes]
    numbered = list(zip(device.nodes, numbers, strict=True))
    nodes: list[SimulatedNode] = []
    for spec, number in numbered:
        if isinstance(spec, WebcamSpec):  # uvcvideo makes a media device for each function.
            topology = [other for sibling, other in numbered if sibling.interface == spec.interface]
            nodes.append((WebcamNode if spec.captures else SimulatedNode)(device, spec, number, topology))
        else:
            nodes.append(DemoNode(device, spec, number, numbers))
    return nodes


def records(nodes: Sequence[SimulatedNode], parent: str, directory: str) -> list[NodeRecord]:
    return [
        NodeRecord(
            syspath=f"{parent}/{node.spec.family}{node.number[1]}",
            path=f"{directory}/{node.spec.family}{node.number[1]}",
            number=node.number,
            parent=parent,
            open=node.open,
            name=from_device(node.card),
            index=index,
            usb=node.device.usb,
            interface=node.spec.interface,
            interface_name=node.spec.interface_name,
            simulated=True,
        )
        for index, node in enumerate(nodes)
    ]


class SimulatedHotplug:
    """A `place` is any word, and stands for one socket for a device."""

    def __init__(
        self, at_start: Mapping[str, DeviceSpec], sysfs: str = "/simulated", dev: str = "/dev/v4l2d-demo"
    ) -> None:
        self.nodes: dict[str, list[SimulatedNode]] = {}  # By place.
        self.records: dict[str, list[NodeRecord]] = {}
        self._at_start, self._sysfs, self._dev = at_start, sysfs, dev

    def start(self, listener: NodeListener) -> None:
        self._listener = listener
        for place, spec in self._at_start.items():
            self.plug(place, spec)

    def unsettled(self) -> set[str]:
        return set()

    def plug(self, place: str, spec: DeviceSpec) -> None:
        self.connect(place, spec)
        self.announce(place)

    def connect(self, place: str, spec: DeviceSpec) -> None:
        """Make the nodes, of which the daemon learns only in `announce`."""
        self.nodes[place] = build_nodes(spec)
        self.records[place] = records(self.nodes[place], f"{self._sysfs}/{place}", self._dev)

    def announce(self, place: str, indexes: Iterable[int] | None = None) -> None:
        """All nodes, or only these. For the latter the daemon waits whether more follow, as it does with udev."""
        found = self.records[place]
        for record in found if indexes is None else (found[index] for index in indexes):
            self._listener.node_appeared(record, is_last=indexes is None and record is found[-1])

    def unplug(self, place: str) -> None:
        for node, record in zip(self.nodes.pop(place), self.records.pop(place), strict=True):
            with node.lock:
                node.is_plugged = False
                node.wake_readers()
            self._listener.node_vanished(record.syspath)


def demo_hotplug(choices: Sequence[str | None]) -> SimulatedHotplug:
    """A webcam for each profile's name or file, and a demo camera for each None.

    The two kinds are numbered apart, so that one more of the other kind changes no id.
    """
    cameras = [demo_camera(number) for number in range(1, choices.count(None) + 1)]
    profiles = [profile.load(choice) for choice in choices if choice is not None]
    cameras += [webcam(each, f"usb-demo-{number}") for number, each in enumerate(profiles, 1)]
    return SimulatedHotplug({f"demo{number}": camera for number, camera in enumerate(cameras, 1)})
