"""Keeping WirePlumber's own nodes for a libcamera camera out of the graph, for as long as ours is in it.

A consumer of its node would take the camera from everyone else, and its nodes for the raw devices give no picture.
WirePlumber reads its rules only when it starts, so a rule could not follow the sharing.
"""

import re
import select
import time
from typing import NamedTuple

from .library import PipeWireConnection, PipeWireRegistry

_LONGEST_RESTORING = 2.0
_KEPT_KEYS = ("node.", "media.", "priority.", "device.id", "object.path")


class CameraOrigin(NamedTuple):
    libcamera_id: str
    paths: tuple[str, ...]  # Of its pipeline's nodes.


class Duplicates:
    def __init__(self, connection: PipeWireConnection, origin: CameraOrigin) -> None:
        self._connection, self._origin = connection, origin
        self._name = "libcamera_input." + re.sub(r"[^A-Za-z0-9_.-]", "_", origin.libcamera_id)
        self._removed: dict[str, str] = {}  # The properties of its node for the camera itself.
        self._is_restoring = False
        self._registry = PipeWireRegistry(connection, self._on_node)

    def restore(self) -> None:
        """WirePlumber does not make its node again, so this does, as it would."""
        if self._removed:
            self._is_restoring = True
            source = {"factory.name": "api.libcamera.source", "api.libcamera.path": self._origin.libcamera_id}
            self._registry.create_lasting_node(self._removed | source)
        deadline, poller = time.monotonic() + _LONGEST_RESTORING, select.poll()
        poller.register(self._connection, select.POLLIN)
        while self._removed and (left := deadline - time.monotonic()) > 0:  # PipeWire drops what a closed socket holds.
            poller.poll(left * 1000)
            self._connection.dispatch()

    def close(self) -> None:
        self._registry.close()

    def _on_node(self, number: int, properties: dict[str, str]) -> None:
        api, _, path = properties.get("object.path", "").partition(":")
        if api == "libcamera" and (path == self._origin.libcamera_id or properties.get("node.name") == self._name):
            if self._is_restoring:
                self._removed = {}
            else:
                self._removed = {key: value for key, value in properties.items() if key.startswith(_KEPT_KEYS)}
                self._registry.destroy(number)
        elif api == "v4l2" and path in self._origin.paths:
            self._registry.destroy(number)
