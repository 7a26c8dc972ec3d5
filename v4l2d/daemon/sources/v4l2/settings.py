"""The settings that only a V4L2 node has: input, standard, timings, tuner and crop."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import TypeVar

from v4l2d.daemon.settings.schema import NodeSettings
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.sources.settings import SourceSettings
from v4l2d.kernel.crop import Rect
from v4l2d.kernel.handle import Handle

from . import inputs
from .node import V4l2Node
from .probe import CropState, NodeInfo, with_crop

_T = TypeVar("_T")


class InputSettings(SourceSettings):
    """Each change is applied and published. The input, the standard and the crop are remembered too."""

    def __init__(self, node: V4l2Node, store: Store) -> None:
        super().__init__(node, store)
        self.node = node

    async def set_input(self, index: int) -> None:
        await self._reconfigure(lambda handle: inputs.select_input(handle, index), "input", index)

    async def set_standard(self, name: str) -> None:
        await self._reconfigure(lambda handle: inputs.select_standard(handle, name), "standard")

    async def set_timings(self, name: str) -> None:
        await self._reconfigure(lambda handle: inputs.select_timings(handle, name))

    async def set_audio_input(self, index: int) -> None:
        await self._apply(lambda handle: inputs.select_audio_input(handle, index))

    async def set_frequency(self, hertz: int) -> int:
        return await self._apply(lambda handle: inputs.tune(handle, hertz))

    async def set_crop(self, wanted: Rect | None) -> Rect:
        """None is the default crop."""

        def crop(handle: Handle) -> CropState:
            state = with_crop(handle, self.node.info).crop
            return replace(state, current=inputs.set_crop(handle, state.settable_limits, wanted))

        def record(state: CropState) -> Awaitable[None]:
            self.node.update(replace(self.node.info, crop=state))
            return self._remember(lambda settings: setattr(settings, "crop", wanted and state.current))

        taken = (await self._change(self.node.run, crop, record)).current
        assert taken
        return taken

    async def _apply(self, change: Callable[[Handle], _T]) -> _T:
        result, info = await self.node.run(lambda handle: (change(handle), self.node.probe(handle)))
        self.node.update(info)
        return result

    async def _reconfigure(self, change: Callable[[Handle], object], setting: str = "", value: object = None) -> None:
        """Remember `value`, or else the result of the change, under the name `setting`."""

        def record(outcome: tuple[object, NodeInfo]) -> Awaitable[None]:
            result, info = outcome
            before, after = ((each.video.configuration.input, each.crop.limits) for each in (self.node.info, info))
            self.node.update(info)

            def edit(settings: NodeSettings) -> None:
                if setting:
                    setattr(settings, setting, result if value is None else value)
                if before != after:  # A crop belongs to one input and its limits.
                    settings.crop = None

            return self._remember(edit)

        await self._change(self.node.run, lambda handle: (change(handle), self.node.probe(handle)), record)
