"""The interfaces that every D-Bus object has, and the object manager. All answer from memory."""

from contextlib import suppress
from pathlib import Path

from v4l2d.common import names
from v4l2d.common.dbus.messages import RemoteError
from v4l2d.common.dbus.values import Typed
from v4l2d.common.text import listed, quoted
from v4l2d.daemon.negotiation.request import Client

from .tree import Interface, Properties, Tree


def standard_error(name: str, text: str) -> RemoteError:
    return RemoteError(names.BUS_ERROR + name, text)


class StandardInterface(Interface):
    def __init__(self, tree: Tree, path: str) -> None:
        self._tree = tree
        self._path = path

    @property
    def interfaces(self) -> list[str]:
        managers = [names.OBJECT_MANAGER] if self._path == names.ROOT else []
        return [names.PEER, names.INTROSPECTABLE, names.PROPERTIES, *managers]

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
        wanted = (
            self._tree.read(name, implementation)
            for name, implementation in implementations.items()
            if interface in ("", name)
        )
        return {name: value for values in wanted for name, value in values.items()}

    async def set(self, client: Client, interface: str, name: str, _: object) -> None:
        await self.get(client, interface, name)
        raise standard_error("PropertyReadOnly", f"{name} is read-only. Methods make all changes.")

    async def get_managed_objects(self, _: Client) -> dict[str, dict[str, Properties]]:
        return {path: self._tree.read_all(path) for path in self._tree.objects if path != names.ROOT}
