"""org.v4l2d.Controls1"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from v4l2d import errors
from v4l2d.common.dbus.values import Typed
from v4l2d.daemon.bus.tree import Interface
from v4l2d.daemon.controls.motion import Step, directions_of
from v4l2d.daemon.controls.state import OpenControls
from v4l2d.daemon.controls.values import lookup, parsed_value, reply_name
from v4l2d.daemon.negotiation.request import Client
from v4l2d.daemon.sources.settings import ControlSettings
from v4l2d.daemon.sources.source import Source
from v4l2d.daemon.streams.conversion import load_transcoder
from v4l2d.kernel.constants import ControlFlag, ControlType, flag_names
from v4l2d.kernel.control_faults import Operation
from v4l2d.kernel.controls import ControlInfo, Value


def typed_values(values: Mapping[str, Value]) -> dict[str, object]:
    return {name: Typed("x", value) if type(value) is int else value for name, value in values.items()}


@dataclass
class ControlsInterface(Interface):
    source: Source
    settings: ControlSettings

    def properties(self) -> dict[str, Any]:
        return {"Presets": self.settings.preset_names(), "HasPrivacy": self.source.controls.has_privacy}

    async def list_controls(self, _: Client) -> list[dict[str, Any]]:
        stored, temporary = self.settings.stored.controls, self.source.controls.temporary

        def describe_all(controls: OpenControls) -> list[dict[str, Any]]:
            listed = controls.by_name.values()
            values = controls.read(listed)
            remembered = {lookup(controls.by_name, name): value for name, value in stored.items()}
            return [
                _describe(each, values.get(each.name), remembered.get(each))
                | {"temporary": each.name in temporary, "moves": Typed("as", directions_of(each, controls))}
                for each in listed
            ]

        return await self.source.controls.use(describe_all)

    async def get_controls(self, _: Client, names: list[str]) -> dict[str, object]:
        def read(controls: OpenControls) -> dict[str, Value]:
            if not names:
                return controls.read(controls.by_name.values())
            wanted, faults = {name: controls.find(name) for name in names}, controls.state.faults
            for control in wanted.values():
                faults.forget(Operation.READ, control.id)  # An explicit read retries a control that timed out.
            values = controls.read(dict.fromkeys(wanted.values()))
            for control in wanted.values():
                if control.name not in values:
                    failure = faults.last_failure(Operation.READ, control.id)
                    cause = f": {failure.value}" if failure else ""
                    raise errors.NotSupported(
                        f"{control.name} of {controls.camera_name} has no value that can be read{cause}."
                    )
            return {reply_name(control, name): values[control.name] for name, control in wanted.items()}

        return typed_values(await self.source.controls.use(read))

    async def set_controls(self, client: Client, values: dict[str, object]) -> dict[str, object]:
        return await self.adjust_controls(client, {}, values)

    async def adjust_controls(
        self, client: Client, amounts: dict[str, object], values: dict[str, object]
    ) -> dict[str, object]:
        if client.via:  # As on the real node, what a program sets through a camera file is no lasting choice.
            return await self.adjust_temporary(client, amounts, values)
        return await self._set(values, amounts, remembers=True)

    async def set_temporary(self, client: Client, values: dict[str, object]) -> dict[str, object]:
        return await self.adjust_temporary(client, {}, values)

    async def adjust_temporary(
        self, _: Client, amounts: dict[str, object], values: dict[str, object]
    ) -> dict[str, object]:
        return await self._set(values, amounts, remembers=False)

    async def _set(self, values: dict[str, object], amounts: dict[str, object], remembers: bool) -> dict[str, object]:
        tracked = {control.name: control for control in self.source.controls.tracked}
        named = filter(None, (lookup(tracked, name) for name in (*values, *amounts)))
        if self.source.device.captures and any(control.is_software for control in named):
            await load_transcoder()  # Or the running streams would lose frames while it loads.
        return typed_values(await self.settings.set_controls(values, amounts, remembers))

    async def forget_controls(self, _: Client, names: list[str]) -> None:
        await self.settings.forget_controls(names)

    async def save_preset(self, _: Client, name: str) -> None:
        await self.settings.save_preset(name)

    async def save_partial_preset(self, _: Client, name: str, controls: list[str]) -> None:
        await self.settings.save_preset(name, controls)

    async def apply_preset(self, _: Client, name: str) -> None:
        await self.settings.apply_preset(name)

    async def delete_preset(self, _: Client, name: str) -> None:
        await self.settings.delete_preset(name)

    async def move(self, client: Client, directions: list[str], options: dict[str, object]) -> None:
        await self.settings.move(Step.checked(directions, options), remembers=not client.via)

    async def reset_controls(self, _: Client) -> None:
        await self.settings.reset_controls()


def _describe(control: ControlInfo, value: Value | None, remembered: Value | None) -> dict[str, Any]:
    is_switch = control.type == ControlType.BOOLEAN
    numbers: dict[str, Value] = {
        "minimum": control.minimum,
        "maximum": control.maximum,
        "default": bool(control.default) if is_switch else control.default,
    }
    if remembered is not None and control.is_setting:
        # An import for an absent camera stores a menu item by its name, and may store a switch as a number.
        parsed = parsed_value(control, remembered)
        numbers["remembered"] = remembered if parsed is None else parsed
    return {
        "name": control.name,
        "label": control.label,
        "id": control.id,
        "type": control.type_name,
        **typed_values(numbers if value is None else numbers | {"value": value}),
        "step": Typed("t", control.step),
        "menu": Typed("a{us}", dict(control.menu)),
        "dimensions": Typed("au", control.dimensions),
        "flags": Typed("as", flag_names(ControlFlag, control.flags) + ["software"] * control.is_software),
        "action": control.is_action,
    }
