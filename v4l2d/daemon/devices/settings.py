"""The changes that users make to a node: each is applied, published and remembered."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace
from typing import TypeVar

from v4l2d.kernel import controls
from v4l2d.kernel.crop import Rectangle
from v4l2d.kernel.handle import Handle

from . import control_writing, input_configuration, probe
from .node import Node
from .store import NodeSettings, Store

_T = TypeVar("_T")


class Settings:
    def __init__(self, node: Node, store: Store) -> None:
        self._node = node
        self._store = store

    async def set_input(self, index: int) -> None:
        await self._reconfigure(lambda handle: input_configuration.select_input(handle, index), "input", index)

    async def set_standard(self, name: str) -> None:
        await self._reconfigure(lambda handle: input_configuration.select_standard(handle, name), "standard")

    async def set_timings(self, name: str) -> None:
        await self._reconfigure(lambda handle: input_configuration.select_timings(handle, name))

    async def set_audio_input(self, index: int) -> None:
        await self._apply(lambda handle: input_configuration.select_audio_input(handle, index))

    async def set_frequency(self, hertz: int) -> int:
        return await self._apply(lambda handle: input_configuration.tune(handle, hertz))

    async def set_crop(self, wanted: Rectangle | None) -> Rectangle:
        """None is the default crop."""

        def crop(handle: Handle) -> probe.CropState:
            state = probe.with_crop(handle, self._node.info).crop
            return replace(state, current=input_configuration.set_crop(handle, state.settable_limits, wanted))

        async def record(state: probe.CropState) -> None:
            self._node.update(replace(self._node.info, crop=state))
            await self._remember(lambda settings: setattr(settings, "crop", wanted and state.current))

        taken = (await self._node.change_settings(crop, record)).current
        assert taken
        return taken

    async def set_controls(self, wanted: Mapping[str, object], remembers: bool = True) -> dict[str, controls.Value]:
        async def remember(taken: dict[controls.Control, controls.Value]) -> None:
            if lasting := {control.name: value for control, value in taken.items() if control.is_setting and remembers}:
                await self._remember(lambda settings: settings.controls.update(lasting))

        taken = await self._write_controls(lambda handle: control_writing.set_controls(handle, wanted), remember)
        return {control.name: value for control, value in taken.items()}

    async def reset_controls(self) -> None:
        await self._write_controls(
            control_writing.reset_controls, lambda _: self._remember(lambda settings: settings.controls.clear())
        )

    async def _write_controls(self, write: Callable[[Handle], _T], remember: Callable[[_T], Awaitable[None]]) -> _T:
        def write_and_read(handle: Handle) -> tuple[_T, dict[str, controls.Value]]:
            return write(handle), controls.read_values(handle, self._node.info.tracked_controls)  # One can move others.

        async def record(outcome: tuple[_T, dict[str, controls.Value]]) -> None:
            self._node.note_controls(outcome[1])
            await remember(outcome[0])

        return (await self._node.change_settings(write_and_read, record))[0]

    async def _apply(self, change: Callable[[Handle], _T]) -> _T:
        result, info = await self._node.run(lambda handle: (change(handle), probe.probe(handle, self._node.record)))
        self._node.update(info)
        return result

    async def _reconfigure(self, change: Callable[[Handle], object], setting: str = "", value: object = None) -> None:
        """Remember `value`, or else the result of the change, under the name `setting`."""

        async def record(outcome: tuple[object, probe.NodeInfo]) -> None:
            result, info = outcome
            before, after = ((each.video.configuration.input, each.crop.limits) for each in (self._node.info, info))
            self._node.update(info)

            def edit(settings: NodeSettings) -> None:
                if setting:
                    setattr(settings, setting, result if value is None else value)
                if before != after:
                    settings.crop = None

            await self._remember(edit)

        await self._node.change_settings(
            lambda handle: (change(handle), probe.probe(handle, self._node.record)), record
        )

    async def _remember(self, edit: Callable[[NodeSettings], object]) -> None:
        await self._store.change(lambda state: edit(state.node(self._node.device.id, self._node.name)))
