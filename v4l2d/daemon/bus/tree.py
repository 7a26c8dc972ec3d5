"""The published objects. It compares each with what was last announced, and signals the difference."""

from collections.abc import Mapping
from typing import Any

from v4l2d.common import names
from v4l2d.common.dbus.messages import SIGNAL, Message
from v4l2d.common.dbus.values import Typed

from .connection import Connection
from .introspection import load_interfaces

Properties = dict[str, Typed]


class Interface:
    """One interface of one object. Each method of the XML is a coroutine that takes the caller first."""

    def properties(self) -> dict[str, Any]:
        return {}


class Tree:
    def __init__(self, connection: Connection) -> None:
        self.interfaces = load_interfaces()
        self.objects: dict[str, Mapping[str, Interface]] = {}
        self._connection = connection
        self._announced: dict[str, dict[str, Properties]] = {}

    def read(self, interface: str, implementation: Interface) -> Properties:
        signatures = self.interfaces[interface].properties
        return {name: Typed(signatures[name], value) for name, value in implementation.properties().items()}

    def read_all(self, path: str) -> dict[str, Properties]:
        return {
            interface: self.read(interface, implementation) for interface, implementation in self.objects[path].items()
        }

    def publish(self, path: str, implementations: Mapping[str, Interface]) -> None:
        """Add an object, or bring it up to date."""
        self.objects[path] = implementations
        before, now = self._announced.get(path, {}), self.read_all(path)
        self._announced[path] = now
        if gone := [interface for interface in before if interface not in now]:
            self.signal(names.ROOT, names.OBJECT_MANAGER, "InterfacesRemoved", path, gone)
        added = {interface: values for interface, values in now.items() if interface not in before}
        if added and path != names.ROOT:  # The manager is not one of its own objects.
            self.signal(names.ROOT, names.OBJECT_MANAGER, "InterfacesAdded", path, added)
        for interface in (interface for interface in now if interface in before):
            old, quiet = before[interface], self.interfaces[interface].unsignalled
            if changed := {name: new for name, new in now[interface].items() if new != old[name] and name not in quiet}:
                self.signal(path, names.PROPERTIES, "PropertiesChanged", interface, changed, [])

    def withdraw(self, path: str) -> None:
        if path in self.objects:
            self.publish(path, {})
            del self.objects[path], self._announced[path]

    def signal(self, path: str, interface: str, member: str, *values: Any, to: str = "") -> None:
        signature = self.interfaces[interface].signals[member]
        self._connection.send(Message(SIGNAL, to, path, interface, member).holding(signature, values))

    def children(self, path: str) -> list[str]:
        prefix = path.rstrip("/") + "/"
        below = (other.removeprefix(prefix) for other in self.objects if other.startswith(prefix))
        return sorted({rest.partition("/")[0] for rest in below})
