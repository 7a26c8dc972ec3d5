"""The changes that users make to a node: each is applied, published and remembered."""

from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

from v4l2d.common.text import folded
from v4l2d.daemon.controls import presets
from v4l2d.daemon.controls import reset as control_reset
from v4l2d.daemon.controls import writing as control_writing
from v4l2d.daemon.settings.schema import NodeSettings, merged_controls, spellings
from v4l2d.daemon.settings.store import Store
from v4l2d.kernel import controls
from v4l2d.kernel.crop import Rectangle
from v4l2d.kernel.handle import Handle

from . import inputs as input_configuration
from . import probe
from .node import Node

_T = TypeVar("_T")


def _drop(settings: NodeSettings, names: Iterable[str]) -> None:
    for name in names:
        settings.controls.pop(name, None)


def put_controls(settings: NodeSettings, values: Mapping[str, controls.Value]) -> None:
    settings.controls = merged_controls(settings.controls, values)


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

    async def set_controls(
        self, wanted: Mapping[str, object], remembers: bool = True, amounts: Mapping[str, object] | None = None
    ) -> dict[str, controls.Value]:
        """`amounts` are added to the present values."""

        async def remember(taken: dict[str, tuple[controls.Control, controls.Value]]) -> None:
            if remembers:
                await self._remember_controls(dict(taken.values()))

        taken = await self._write_controls(
            lambda handle: control_writing.set_controls(handle, self._node.controls, wanted, amounts or {}), remember
        )
        return {name: value for name, (_, value) in taken.items()}

    async def reset_controls(self) -> None:
        failure = await self._write_controls(
            lambda handle: control_reset.reset_controls(handle, self._node.controls),
            lambda _: self._remember(lambda settings: settings.controls.clear()),
        )
        if failure:
            raise failure

    def remembered_controls(self) -> dict[str, controls.Value]:
        return self._store.node_settings(self._node.device.id, self._node.name).controls

    async def forget_controls(self, names: Sequence[str]) -> None:
        """The camera is not touched, so this also works for a control that it no longer has."""
        stored = self.remembered_controls()
        known = dict.fromkeys((*stored, *(control.name for control in self._node.info.tracked_controls)))
        for name in names:
            if known.keys().isdisjoint(spellings(name)):
                await self._node.run(partial(self._check_control_exists, name))
        if remembered := [each for name in names for each in spellings(name) if each in stored]:
            await self._remember(lambda settings: _drop(settings, remembered))

    def preset_names(self) -> list[str]:
        return sorted(self._store.node_settings(self._node.device.id, self._node.name).presets, key=folded)

    async def save_preset(self, name: str, control_names: Sequence[str] = ()) -> None:
        name = presets.check_preset_name(name)
        values = await self._node.run(lambda handle: presets.read_preset(handle, self._node.controls, control_names))
        await self._remember(
            lambda settings: presets.put_preset(settings.presets, name, values, self._node.title), is_bounded=True
        )
        self._node.presets_changed.emit()

    async def apply_preset(self, wanted: str) -> None:
        stored = self._store.node_settings(self._node.device.id, self._node.name).presets
        name = presets.find_preset(stored, wanted, self._node.title)
        await self._write_controls(
            lambda handle: presets.write_preset(handle, self._node.controls, name, stored[name]),
            self._remember_controls,
        )

    async def delete_preset(self, name: str) -> None:
        await self._remember(
            lambda settings: settings.presets.pop(presets.find_preset(settings.presets, name, self._node.title))
        )
        self._node.presets_changed.emit()

    async def _remember_controls(self, taken: Mapping[controls.Control, controls.Value]) -> None:
        lasting = {control.name: value for control, value in taken.items() if control.is_setting}
        if lasting:
            await self._remember(lambda settings: put_controls(settings, lasting))

    def _check_control_exists(self, name: str, handle: Handle) -> None:
        state = self._node.controls
        if not state.is_faulty(name):
            state.find(state.list(handle), name, handle.name)

    async def _write_controls(self, write: Callable[[Handle], _T], remember: Callable[[_T], Awaitable[None]]) -> _T:
        def write_and_read(handle: Handle) -> tuple[_T, dict[str, controls.Value]]:
            return write(handle), self._node.read_tracked_controls(handle)  # One can move others.

        async def record(outcome: tuple[_T, dict[str, controls.Value]]) -> None:
            self._node.note_controls(outcome[1])
            self._node.follow_travel()
            await remember(outcome[0])

        return (await self._node.change_settings(write_and_read, record))[0]

    async def _apply(self, change: Callable[[Handle], _T]) -> _T:
        result, info = await self._node.run(lambda handle: (change(handle), self._node.probe(handle)))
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

        await self._node.change_settings(lambda handle: (change(handle), self._node.probe(handle)), record)

    async def _remember(self, edit: Callable[[NodeSettings], object], is_bounded: bool = False) -> None:
        await self._store.change(lambda state: edit(state.node(self._node.device.id, self._node.name)), is_bounded)
