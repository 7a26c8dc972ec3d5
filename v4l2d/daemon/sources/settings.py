"""The changes that users make to a source of any kind: each is applied, published and remembered."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from v4l2d.common.text import folded
from v4l2d.daemon.controls import presets, writing
from v4l2d.daemon.controls.motion import Step, split_step
from v4l2d.daemon.controls.state import Group, OpenControls
from v4l2d.daemon.settings.schema import NodeSettings, merged_controls, spellings
from v4l2d.daemon.settings.store import Store
from v4l2d.kernel.controls import Value

from .source import Source

_T = TypeVar("_T")
_Opened = TypeVar("_Opened")


class SourceSettings:
    def __init__(self, source: Source, store: Store) -> None:
        self._source = source
        self._store = store

    @property
    def stored(self) -> NodeSettings:
        return self._store.node_settings(self._source.device.id, self._source.name)

    async def _change(
        self,
        run: Callable[[Callable[[_Opened], Any]], Awaitable[Any]],
        change: Callable[[_Opened], _T],
        record: Callable[[_T], Awaitable[None] | None],
    ) -> _T:
        """Make a change through `run`, and record its result on the event loop before a start can undo it.

        `record` may return the save to wait for. That wait is outside the lock, so no start waits for the disk.
        """
        loop = asyncio.get_running_loop()

        async def record_on_loop(result: _T) -> Awaitable[None] | None:
            return record(result)

        def change_and_record(opened: _Opened) -> tuple[_T, Awaitable[None] | None]:
            with self._source.settings_lock:
                result = change(opened)
                return result, asyncio.run_coroutine_threadsafe(record_on_loop(result), loop).result()

        result: _T
        result, saved = await run(change_and_record)
        if saved:
            await saved
        return result

    def _remember(self, edit: Callable[[NodeSettings], object]) -> Awaitable[None]:
        device_id, name = self._source.device.id, self._source.name
        return self._store.change_now(lambda state: edit(state.node(device_id, name)))


class ControlSettings(SourceSettings):
    async def set_controls(
        self, wanted: Mapping[str, object], amounts: Mapping[str, object], remembers: bool
    ) -> dict[str, Value]:
        """`amounts` are added to the present values."""
        record = self._remember_controls if remembers else self._keep_temporarily
        taken = await self._write(
            lambda controls: writing.set_controls(controls, wanted, amounts),
            lambda taken: record(dict(taken.values())),
        )
        return {name: value for name, (_, value) in taken.items()}

    async def move(self, step: Step, remembers: bool) -> None:
        def run_motors(controls: OpenControls) -> dict[str, int]:
            motorised, amounts = split_step(controls, step)
            if motorised.directions:
                self._source.controls.motors.move(controls, motorised)
            return amounts

        if amounts := await self._source.controls.use(run_motors):
            await self.set_controls({}, amounts, remembers)

    async def reset_controls(self) -> None:
        def forget_all(_: object) -> Awaitable[None]:
            controls = self._source.controls
            controls.temporary = _only_privacy(controls.temporary)
            return self._remember(lambda settings: setattr(settings, "controls", _only_privacy(settings.controls)))

        if failure := await self._write(writing.reset_controls, forget_all):
            raise failure

    async def forget_controls(self, names: Sequence[str]) -> None:
        """The camera is not touched, so this also works for a control that it no longer has."""
        stored = self.stored.controls
        known = {*stored, *(control.name for control in self._source.controls.tracked)}
        for name in names:
            if known.isdisjoint(spellings(name)):
                await self._source.controls.use(partial(_check_exists, name))
        self._drop_temporary(names)
        if remembered := [each for name in names for each in spellings(name) if each in stored]:
            await self._remember(lambda settings: [settings.controls.pop(name, None) for name in remembered])

    def preset_names(self) -> list[str]:
        return sorted(self.stored.presets, key=folded)

    async def save_preset(self, name: str, control_names: Sequence[str] = ()) -> None:
        name = presets.check_preset_name(name)
        values = await self._source.controls.use(lambda controls: presets.read_preset(controls, control_names))
        await self._change_presets(lambda stored: presets.put_preset(stored, name, values, self._source.title), True)

    async def apply_preset(self, wanted: str) -> None:
        stored = self.stored.presets
        name = presets.find_preset(stored, wanted, self._source.title)
        await self._write(lambda controls: presets.write_preset(controls, name, stored[name]), self._remember_controls)

    async def delete_preset(self, name: str) -> None:
        await self._change_presets(lambda stored: stored.pop(presets.find_preset(stored, name, self._source.title)))

    async def _change_presets(self, edit: Callable[[presets.Presets], object], is_bounded: bool = False) -> None:
        device_id, name = self._source.device.id, self._source.name
        await self._store.change(lambda state: edit(state.node(device_id, name).presets), is_bounded)
        self._source.properties_changed.emit()

    def _keep_temporarily(self, taken: Group) -> None:
        controls = self._source.controls
        controls.temporary = merged_controls(controls.temporary, _settings_among(taken))

    def _drop_temporary(self, names: Iterable[str]) -> None:
        """The dict is replaced and never changed, since a capture thread may be reading it."""
        controls, dropped = self._source.controls, {each for name in names for each in spellings(name)}
        controls.temporary = {name: value for name, value in controls.temporary.items() if name not in dropped}

    def _remember_controls(self, taken: Group) -> Awaitable[None] | None:
        lasting = _settings_among(taken)
        self._drop_temporary(lasting)

        def edit(settings: NodeSettings) -> None:
            settings.controls = merged_controls(settings.controls, lasting)

        return self._remember(edit) if lasting else None

    async def _write(self, write: Callable[[OpenControls], _T], remember: Callable[[_T], Awaitable[None] | None]) -> _T:
        controls = self._source.controls

        def write_and_read(opened: OpenControls) -> tuple[_T, dict[str, Value]]:
            return write(opened), opened.read(controls.tracked)  # One control can change others.

        def record(outcome: tuple[_T, dict[str, Value]]) -> Awaitable[None] | None:
            controls.note_values(outcome[1])
            controls.follow_travel()
            return remember(outcome[0])

        return (await self._change(controls.use, write_and_read, record))[0]


def _settings_among(taken: Group) -> dict[str, Value]:
    return {control.name: value for control, value in taken.items() if control.is_setting}


def _only_privacy(values: Mapping[str, Value]) -> dict[str, Value]:
    return {name: value for name, value in values.items() if name == "privacy"}


def _check_exists(name: str, controls: OpenControls) -> None:
    if not controls.state.is_faulty(name):
        controls.find(name)
