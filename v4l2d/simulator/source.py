"""The hotplug source of the demo camera."""

import itertools
from collections.abc import Sequence

from v4l2d.common.text import from_device
from v4l2d.daemon.devices.records import NodeListener, NodeRecord

from .node import SimulatedNode
from .spec import DEMO_CAMERA, DeviceSpec

_UNUSED_MAJOR = 4000
_minors = itertools.count()


def build_nodes(device: DeviceSpec) -> list[SimulatedNode]:
    numbers = [(_UNUSED_MAJOR, next(_minors)) for _ in device.nodes]
    return [SimulatedNode(device, spec, number, numbers) for spec, number in zip(device.nodes, numbers, strict=True)]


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
            simulated=True,
        )
        for index, node in enumerate(nodes)
    ]


class DemoSource:
    def start(self, listener: NodeListener) -> None:
        for record in records(build_nodes(DEMO_CAMERA), "/simulated/demo", "/dev/v4l2d-demo"):
            listener.node_appeared(record)

    def unsettled(self) -> set[str]:
        return set()
