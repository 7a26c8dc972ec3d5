"""The changes that users make to a node: each is applied, published and remembered."""

from collections.abc import Callable, Mapping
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
        await self._retune(lambda handle: input_configuration.select_input(handle, index), "input", index)

    async def set_standard(self, name: str) -> None:
        await self._retune(lambda handle: input_configuration.select_standard(handle, name), "standard")

    async def set_timings(self, name: str) -> None:
        await self._retune(lambda handle: input_configuration.select_timings(handle, name))

    async def set_audio_input(self, index: int) -> None:
        await self._apply(lambda handle: input_configuration.select_audio_input(handle, index))

    async def set_frequency(self, hertz: int) -> int:
        return await self._apply(lambda handle: input_configuration.tune(handle, hertz))

    async def set_crop(self, wanted: Rectangle | None) -> Rectangle:
        """None is the default crop."""

        def crop(handle: Handle) -> tuple[Rectangle, probe.CropState]:
            state = probe.with_crop(handle, self._node.info).crop
            taken = input_configuration.set_crop(handle, state.settable_limits, wanted)
            return taken, replace(state, current=taken)

        taken, state = await self._node.run(crop)
        self._node.update(replace(self._node.info, crop=state))
        await self._remember(lambda settings: setattr(settings, "crop", wanted and taken))
        return taken

    async def set_controls(self, wanted: Mapping[str, object]) -> dict[str, controls.Value]:
        taken = await self._write_controls(lambda handle: control_writing.set_controls(handle, wanted))
        lasting = {control.name: value for control, value in taken.items() if control.is_setting}
        if lasting:
            await self._remember(lambda settings: settings.controls.update(lasting))
        return {control.name: value for control, value in taken.items()}

    async def reset_controls(self) -> None:
        await self._write_controls(control_writing.reset_controls)
        await self._remember(lambda settings: settings.controls.clear())

    async def _write_controls(self, write: Callable[[Handle], _T]) -> _T:
        # One control can move others, so read them all.
        tracked = self._node.info.tracked_controls
        result, values = await self._node.run(lambda handle: (write(handle), controls.read_values(handle, tracked)))
        self._node.note_controls(values)
        return result

    async def _apply(self, change: Callable[[Handle], _T]) -> _T:
        result, info = await self._node.run(lambda handle: (change(handle), probe.probe(handle, self._node.record)))
        self._node.update(info)
        return result

    async def _retune(self, change: Callable[[Handle], object], setting: str = "", value: object = None) -> None:
        """Remember `value`, or else the result of the change, under the name `setting`."""
        before = self._node.info
        result = await self._apply(change)
        after = self._node.info
        other_picture = (before.video.configuration.input, before.crop.limits) != (
            after.video.configuration.input,
            after.crop.limits,
        )

        def edit(settings: NodeSettings) -> None:
            if setting:
                setattr(settings, setting, result if value is None else value)
            if other_picture:
                settings.crop = None

        await self._remember(edit)

    async def _remember(self, edit: Callable[[NodeSettings], object]) -> None:
        await self._store.change(lambda state: edit(state.node(self._node.device.id, self._node.name)))
