"""org.v4l2d.Controls1"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from v4l2d import errors
from v4l2d.common.dbus.values import Typed
from v4l2d.daemon.bus.tree import Interface
from v4l2d.daemon.devices.control_values import find_control
from v4l2d.daemon.devices.node import Node
from v4l2d.daemon.devices.settings import Settings
from v4l2d.daemon.streams.request import Client
from v4l2d.kernel.constants import ControlFlag, ControlType, flag_names
from v4l2d.kernel.controls import Control, Value, list_controls, read_values
from v4l2d.kernel.handle import Handle


def typed_values(values: Mapping[str, Value]) -> dict[str, object]:
    return {name: Typed("x", value) if type(value) is int else value for name, value in values.items()}


@dataclass
class ControlsInterface(Interface):
    node: Node
    settings: Settings

    async def list_controls(self, _: Client) -> list[dict[str, Any]]:
        def describe_all(handle: Handle) -> list[dict[str, Any]]:
            controls = list_controls(handle).values()
            values = read_values(handle, controls)
            return [_describe(control, values.get(control.name)) for control in controls]

        return await self.node.run(describe_all)

    async def get_controls(self, _: Client, names: list[str]) -> dict[str, object]:
        def read(handle: Handle) -> dict[str, Value]:
            controls = list_controls(handle)
            wanted = dict.fromkeys(find_control(controls, name, handle.name) for name in names)
            values = read_values(handle, wanted or controls.values())
            if unread := [control.name for control in wanted if control.name not in values]:
                raise errors.NotSupported(f"{unread[0]} of {handle.name} has no value that can be read.")
            return values

        return typed_values(await self.node.run(read))

    async def set_controls(self, client: Client, values: dict[str, object]) -> dict[str, object]:
        # As on the real node, what a program sets through a camera file is not the user's lasting choice.
        return typed_values(await self.settings.set_controls(values, remembers=not client.via))

    async def reset_controls(self, _: Client) -> None:
        await self.settings.reset_controls()


def _describe(control: Control, value: Value | None) -> dict[str, Any]:
    is_switch = control.type == ControlType.BOOLEAN
    numbers: dict[str, Value] = {
        "minimum": control.minimum,
        "maximum": control.maximum,
        "default": bool(control.default) if is_switch else control.default,
    }
    return {
        "name": control.name,
        "label": control.label,
        "id": control.id,
        "type": control.type_name,
        **typed_values(numbers if value is None else numbers | {"value": value}),
        "step": Typed("t", control.step),
        "menu": Typed("a{us}", dict(control.menu)),
        "dimensions": Typed("au", control.dimensions),
        "flags": Typed("as", flag_names(ControlFlag, control.flags)),
    }
