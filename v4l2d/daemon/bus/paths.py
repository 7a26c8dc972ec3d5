"""Where each thing is on the bus."""

from v4l2d.common import names
from v4l2d.daemon.devices.device import Device
from v4l2d.daemon.sources.v4l2.node import Node
from v4l2d.daemon.streams.stream import Stream


def device_path(device: Device | None) -> str:
    return f"{names.ROOT}/devices/{device.id}" if device else names.NO_OBJECT


def node_path(node: Node | None) -> str:
    return f"{device_path(node.device)}/{node.name}" if node else names.NO_OBJECT


def stream_path(stream: Stream) -> str:
    return f"{names.ROOT}/streams/{stream.number}"
