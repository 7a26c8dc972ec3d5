"""The nodes of simulated cameras, and the hotplug of the demo camera."""

import itertools
from collections.abc import Sequence

from v4l2d.common.text import from_device
from v4l2d.daemon.sources.v4l2.records import NodeListener, NodeRecord

from .demo import DemoNode
from .node import SimulatedNode
from .spec import DEMO_CAMERA, DeviceSpec
from .uvc import profile
from .uvc.node import WebcamNode, WebcamSpec, webcam

_UNUSED_MAJOR = 4000
_minors = itertools.count()


def build_nodes(device: DeviceSpec) -> list[SimulatedNode]:
    numbers = [(_UNUSED_MAJOR, next(_minors)) for _ in device.nodes]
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


class DemoHotplug:
    def __init__(self, name_or_file: str | None = None) -> None:
        """Plays a webcam's profile, or else the demo camera."""
        self._device = DEMO_CAMERA if name_or_file is None else webcam(profile.load(name_or_file), "usb-demo-1")

    def start(self, listener: NodeListener) -> None:
        for record in records(build_nodes(self._device), "/simulated/demo", "/dev/v4l2d-demo"):
            listener.node_appeared(record)

    def unsettled(self) -> set[str]:
        return set()
