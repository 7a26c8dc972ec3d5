"""Where each thing is on the bus."""

from v4l2d.common import names
from v4l2d.daemon.sources.source import Owner, Source
from v4l2d.daemon.streams.stream import ClientStream


def device_path(device: Owner | None) -> str:
    return f"{names.ROOT}/devices/{device.id}" if device else names.NO_OBJECT


def node_path(node: Source | None) -> str:
    return f"{device_path(node.device)}/{node.name}" if node else names.NO_OBJECT


def stream_path(stream: ClientStream) -> str:
    return f"{names.ROOT}/streams/{stream.number}"
