"""The published objects: their paths, the signals that announce their changes, and their standard interfaces."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from v4l2d.common import names
from v4l2d.common.dbus.messages import SIGNAL, Message, RemoteError
from v4l2d.common.dbus.values import Typed
from v4l2d.common.text import listed, quoted
from v4l2d.daemon.negotiation.request import Client
from v4l2d.daemon.sources.source import Owner, Source
from v4l2d.daemon.streams.stream import ClientStream

from .connection import ServiceConnection
from .introspection import load_interfaces

Properties = dict[str, Typed]


def device_path(device: Owner | None) -> str:
    return f"{names.ROOT}/devices/{device.id}" if device else names.NO_OBJECT


def node_path(node: Source | None) -> str:
    return f"{device_path(node.device)}/{node.name}" if node else names.NO_OBJECT


def stream_path(stream: ClientStream) -> str:
    return f"{names.ROOT}/streams/{stream.number}"


class Interface:
    """One interface of one object. Each method of the XML is a coroutine that takes the caller first."""

    def properties(self) -> dict[str, Any]:
        return {}


class Tree:
    def __init__(self, connection: ServiceConnection) -> None:
        self.interfaces = load_interfaces()
        self.objects: dict[str, Mapping[str, Interface]] = {}
        self._connection = connection
        self._announced: dict[str, dict[str, Properties]] = {}

    def _read(self, interface: str, implementation: Interface) -> Properties:
        signatures = self.interfaces[interface].properties
        return {name: Typed(signatures[name], value) for name, value in implementation.properties().items()}

    def read_all(self, implementations: Mapping[str, Interface]) -> dict[str, Properties]:
        return {name: self._read(name, implementation) for name, implementation in implementations.items()}

    def describe(self, paths: Iterable[str]) -> dict[str, dict[str, Properties]]:
        """Those of the objects that exist, in the form of `GetManagedObjects`."""
        return {path: self.read_all(self.objects[path]) for path in paths if path in self.objects}

    def publish(self, path: str, implementations: Mapping[str, Interface]) -> None:
        """Add an object, or bring it up to date."""
        before, now = self._announced.get(path, {}), self.read_all(implementations)
        # Stored only once it has been read: an object that raises would fail GetManagedObjects for everyone.
        self.objects[path], self._announced[path] = implementations, now
        if gone := [interface for interface in before if interface not in now]:
            self.signal(names.ROOT, names.OBJECT_MANAGER, "InterfacesRemoved", path, gone)
        added = {interface: values for interface, values in now.items() if interface not in before}
        if added and path != names.ROOT:  # The manager is not one of its own objects.
            self.signal(names.ROOT, names.OBJECT_MANAGER, "InterfacesAdded", path, added)
        for interface in (interface for interface in now if interface in before):
            self._signal_changes(path, interface, before[interface], now[interface])

    def update(self, path: str, interface: str) -> None:
        """Bring one interface up to date, if the object has it."""
        if implementation := self.objects.get(path, {}).get(interface):
            before, now = self._announced[path][interface], self._read(interface, implementation)
            self._announced[path][interface] = now
            self._signal_changes(path, interface, before, now)

    def _signal_changes(self, path: str, interface: str, before: Properties, now: Properties) -> None:
        quiet = self.interfaces[interface].unsignalled
        if changed := {name: new for name, new in now.items() if new != before[name] and name not in quiet}:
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


def standard_error(name: str, text: str) -> RemoteError:
    return RemoteError(names.BUS_ERROR + name, text)


class StandardInterface(Interface):
    def __init__(self, tree: Tree, path: str) -> None:
        managers = [names.OBJECT_MANAGER] if path == names.ROOT else []
        self.interfaces = [names.PEER, names.INTROSPECTABLE, names.PROPERTIES, *managers]
        self._tree = tree
        self._path = path

    async def ping(self, _: Client) -> None:
        pass

    async def get_machine_id(self, _: Client) -> str:
        for path in ("/etc/machine-id", "/var/lib/dbus/machine-id"):
            with suppress(OSError):
                return Path(path).read_text().strip()
        raise standard_error("FileNotFound", "This machine has no /etc/machine-id.")

    async def introspect(self, _: Client) -> str:
        own = self._tree.objects.get(self._path, ())
        parts = [self._tree.interfaces[name].xml for name in (*self.interfaces, *own)]
        parts += [f'<node name="{child}"/>' for child in self._tree.children(self._path)]
        return "<node>\n" + "".join(f"  {part}\n" for part in parts) + "</node>\n"

    async def get(self, client: Client, interface: str, name: str) -> Typed:
        values = await self.get_all(client, interface)
        if name not in values:
            raise standard_error(
                "UnknownProperty", f"There is no property {quoted(name)}. There are: {listed(values)}."
            )
        return values[name]

    async def get_all(self, _: Client, interface: str) -> Properties:
        implementations = self._tree.objects.get(self._path, {})
        if interface and interface not in (*implementations, *self.interfaces):
            raise standard_error(
                "UnknownInterface", f"The object has no {quoted(interface)}. It has: {listed(implementations)}."
            )
        wanted = self._tree.read_all({name: each for name, each in implementations.items() if interface in ("", name)})
        return {name: value for values in wanted.values() for name, value in values.items()}

    async def set(self, client: Client, interface: str, name: str, _: object) -> None:
        await self.get(client, interface, name)
        raise standard_error("PropertyReadOnly", f"{name} is read-only. Methods make all changes.")

    async def get_managed_objects(self, _: Client) -> dict[str, dict[str, Properties]]:
        return self._tree.describe(path for path in self._tree.objects if path != names.ROOT)
