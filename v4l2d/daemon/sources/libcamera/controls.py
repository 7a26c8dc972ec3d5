"""The controls of a libcamera camera. libcamera keeps no values, and its helper runs only during a capture."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from v4l2d.daemon.controls.state import Group
from v4l2d.kernel.constants import ControlFlag, ControlType
from v4l2d.kernel.control_faults import Failure, Faults, Rejected
from v4l2d.kernel.control_ids import EXPOSURE_MANUAL
from v4l2d.kernel.controls import ControlInfo, Value

# Each control that applies only while another has this value.
_MANUAL_UNDER = {
    **dict.fromkeys(("exposure_time_absolute", "gain"), ("auto_exposure", EXPOSURE_MANUAL)),
    **dict.fromkeys(("white_balance_temperature", "red_balance", "blue_balance"), ("white_balance_automatic", 0)),
    "focus_absolute": ("focus_automatic_continuous", 0),
}


class HeldControls:
    """A `ControlDriver` that never blocks. Its dicts are replaced and never changed, so any thread may read them."""

    def __init__(self, title: Callable[[], str], on_change: Callable[[], None]) -> None:
        self.described: dict[str, ControlInfo] = {}
        self._written: dict[str, int] = {}
        self._title, self._on_change = title, on_change

    @property
    def name(self) -> str:
        return self._title()

    @property
    def active_values(self) -> dict[str, int]:
        return {name: self._value(each) for name, each in self.described.items() if self._is_active(name)}

    def list(self, faults: Faults) -> dict[str, ControlInfo]:
        return {
            name: each if self._is_active(name) else replace(each, flags=each.flags | ControlFlag.INACTIVE)
            for name, each in self.described.items()
        }

    def read(self, wanted: Iterable[ControlInfo], faults: Faults) -> dict[str, Value]:
        described = self.described
        return {each.name: self._typed(described[each.name]) for each in wanted if each.name in described}

    def write(self, values: Group, faults: Faults) -> Group:
        if not all(self._is_active(control.name) for control in values):
            raise Rejected(Failure.WRONG_STATE)
        self._written = self._written | {control.name: int(value) for control, value in values.items()}
        self._on_change()
        return {control: self._typed(control) for control in values}

    def _value(self, control: ControlInfo) -> int:
        """The limits may have narrowed since it was written."""
        return min(max(self._written.get(control.name, control.default), control.minimum), control.maximum)

    def _typed(self, control: ControlInfo) -> Value:
        return bool(self._value(control)) if control.type == ControlType.BOOLEAN else self._value(control)

    def _is_active(self, name: str) -> bool:
        mode_name, manual = _MANUAL_UNDER.get(name, ("", 0))
        mode = self.described.get(mode_name)
        return mode is None or self._value(mode) == manual
