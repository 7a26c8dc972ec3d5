"""The controls of one source while it is plugged in: access to them, and their last known values."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from v4l2d import errors
from v4l2d.daemon.tasks import Signal, spawn
from v4l2d.kernel.constants import ControlFlag
from v4l2d.kernel.controls import ControlInfo, Value
from v4l2d.video.view import PLAIN

from .motion import Motors
from .software import SOFTWARE_CONTROLS
from .state import ControlDriver, ControlState, OpenControls

_TRAVEL_CHECK_INTERVAL = 0.5
_REREAD_DELAY = 0.02  # A dragged slider sends events far faster than they are worth reading.
_T = TypeVar("_T")


def is_tracked(control: ControlInfo) -> bool:
    """Whether its changes are signalled. A volatile control changes all the time, and an action has no value."""
    return (
        control.is_readable
        and control.is_writable
        and not control.has(ControlFlag.VOLATILE | ControlFlag.EXECUTE_ON_WRITE)
    )


class Controls:
    def __init__(
        self, run: Callable[[Callable[[ControlDriver], Any]], Awaitable[Any]], note_quirk: Callable[[str, str], None]
    ) -> None:
        """`run` calls a blocking job with the source's driver, away from the event loop."""
        self.state = ControlState(note_quirk)
        self.motors = Motors()
        self.tracked: tuple[ControlInfo, ...] = SOFTWARE_CONTROLS
        self.values: dict[str, Value] = {}
        self.view = PLAIN
        self.view_changed: Signal[[]] = Signal()
        self.has_privacy = False
        self.temporary: dict[str, Value] = {}  # A start applies these in place of the remembered values.
        self.changed: Signal[[dict[str, Value]]] = Signal()
        self._run = run
        self._is_reread_due = self._is_following_travel = False

    async def use(self, job: Callable[[OpenControls], _T]) -> _T:
        try:
            result: _T = await self._run(lambda driver: job(OpenControls(driver, self.state)))
        finally:
            self.publish_view()
        return result

    def publish_view(self) -> None:
        """After a whole job, so that no frame shows only some of the values that one call sets."""
        if (view := self.state.software.view) != self.view:
            self.view = view
            self.view_changed.emit()

    def note_values(self, values: Mapping[str, Value]) -> None:
        """Signal the values that differ from the last ones seen."""
        self.publish_view()
        changes = {name: value for name, value in values.items() if self.values.get(name) != value}
        self.values |= changes
        if changes:
            self.changed.emit(changes)

    def reread_soon(self) -> None:
        """For a source that has heard of a change by someone else."""
        if not self._is_reread_due:
            self._is_reread_due = True
            spawn(self._reread_after_delay())

    def follow_travel(self) -> None:
        """Signal a motor's position until it arrives or stands still. Few cameras send an event for that."""
        if self.state.travels and not self._is_following_travel:
            self._is_following_travel = True
            spawn(self._follow_travel())

    async def _reread_after_delay(self) -> None:
        await asyncio.sleep(_REREAD_DELAY)
        self._is_reread_due = False
        await self._reread()

    async def _follow_travel(self) -> None:
        before = None
        try:
            with suppress(errors.Error):  # The camera was unplugged on the way.
                while self.state.travels and before != self.values:
                    before = self.values.copy()
                    await asyncio.sleep(_TRAVEL_CHECK_INTERVAL)
                    await self._reread()
        finally:
            self._is_following_travel = False

    async def _reread(self) -> None:
        self.note_values(await self.use(lambda controls: controls.read(self.tracked)))
