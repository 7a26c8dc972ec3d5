"""What the daemon has learnt of a node's controls since the plug: their faults, and where its motors are heading."""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from v4l2d import errors
from v4l2d.common.text import quoted, suggestion
from v4l2d.kernel import control_ids
from v4l2d.kernel.control_faults import Failure, Faults, Operation
from v4l2d.kernel.controls import Control, Value, control_name, list_controls, read_values, write_values
from v4l2d.kernel.handle import Handle

from .values import lookup

_LONGEST_TRAVEL = 30.0
_SLACK = 0.05  # Of a control's range: how far a motor may overshoot, or a sensor be off.


class _Travel(NamedTuple):
    origin: int
    target: int
    began: float


class ControlState:
    def __init__(self, note_quirk: Callable[[str, str], None]) -> None:
        """`note_quirk` takes a kind, and a sentence without its subject, which is the camera."""
        self.note_quirk = note_quirk
        self.faults = Faults(self._report)
        self._written: dict[int, int] = {}
        self._travels: dict[int, _Travel] = {}

    @property
    def is_travelling(self) -> bool:
        return bool(self._travels)

    def list(self, handle: Handle) -> dict[str, Control]:
        return list_controls(handle, self.faults)

    def is_faulty(self, name: str) -> Failure | None:
        """Why the control of this name is missing from the list, if the camera has it."""
        return self.faults.last_failure(Operation.QUERY, control_ids.IDS_BY_NAME.get(control_name(name), 0))

    def find(self, controls: Mapping[str, Control], name: str, device: str) -> Control:
        if control := lookup(controls, name):
            return control
        if failure := self.is_faulty(name):
            raise errors.NotSupported(
                f"{control_name(name)} of {device} cannot be used: {failure.value}. `v4l2dctl refresh` asks again."
            )
        raise errors.InvalidArgument(f"{device} has no control {quoted(name)}. {suggestion(name, controls)}")

    def read(self, handle: Handle, controls: Iterable[Control]) -> dict[str, Value]:
        wanted = tuple(controls)
        values = read_values(handle, wanted, self.faults)
        for control in wanted:
            travel = self._travels.get(control.id)
            if travel and not _is_under_way(control, travel, values.get(control.name)):
                self._travels.pop(control.id, None)
        return values

    def read_targets(self, handle: Handle, controls: Iterable[Control]) -> dict[Control, Value]:
        """Like `read`, but a motor counts as having arrived, and a reading far out of range as none."""
        wanted = tuple(controls)
        values, targets = self.read(handle, wanted), {}
        for control in wanted:
            value = values.get(control.name)
            if travel := self._travels.get(control.id):
                value = travel.target
            elif control.is_number and isinstance(value, int) and not control.minimum <= value <= control.maximum:
                value = self._plausible(control, value)
            if value is not None:
                targets[control] = value
        return targets

    def write(
        self, handle: Handle, controls: Mapping[str, Control], values: Mapping[Control, Value]
    ) -> dict[Control, Value]:
        """Write one group in one ioctl, and return what the driver took. Raises `Rejected`."""
        group = control_ids.group_of(next(iter(values)).id)
        members = [control for control in controls.values() if control.id in group and control.is_writable]
        positions = [control for control in members if control.is_position]
        origins = self.read(handle, positions)
        others = self._other_halves(handle, [control for control in members if control not in values])
        taken = write_values(handle, {**values, **others}, self.faults)
        for control, value in taken.items():
            if isinstance(value, int):
                self._written[control.id] = value
                if isinstance(origin := origins.get(control.name), int):
                    self._travels[control.id] = _Travel(origin, value, time.monotonic())
        return {control: taken[control] for control in values}

    def _other_halves(self, handle: Handle, halves: Iterable[Control]) -> dict[Control, Value]:
        """What keeps each as it is. The driver would write back the camera's reading, which may not."""
        values: dict[Control, Value] = {}
        for half in halves:
            if half.is_setting:
                values[half] = self.read_targets(handle, [half]).get(half, half.usable_default or 0)
            elif half.can_rest:
                # A motor goes on only if we started it, and the camera does not say that it has stopped.
                speed = self._written.get(half.id, 0) if half.is_speed else 0
                values[half] = speed if speed and self.read(handle, [half]).get(half.name) != 0 else 0
        return values

    def _plausible(self, control: Control, reading: int) -> int | None:
        nearest = min(max(reading, control.minimum), control.maximum)
        if abs(reading - nearest) <= (control.maximum - control.minimum) * _SLACK:
            return nearest
        self.note_quirk(
            f"range-{control.id:x}",
            f"reports {control.name} as {reading}, outside {control.minimum} to {control.maximum}. "
            "Where v4l2d needs the value, it takes the last one that it wrote, or else the default.",
        )
        return self._written.get(control.id)

    def _report(self, operation: Operation, control_id: int, name: str, failure: Failure) -> None:
        is_normal = (operation, failure) == (Operation.READ, Failure.WRONG_STATE) or (
            operation == Operation.WRITE and failure not in (Failure.TIMEOUT, Failure.TRANSFER)
        )
        if is_normal:
            return
        group = control_ids.group_of(control_id)
        remedy = {
            Operation.QUERY: "leaves it out",
            Operation.READ: "lists it without a value",
            Operation.WRITE: "sets the other controls all the same",
        }[operation]
        self.note_quirk(
            f"control-{group[0]:x}",
            f"cannot {operation.value} {' and '.join(map(control_ids.usual_name, group)) if group[1:] else name}: "
            f"{failure.value}. v4l2d {remedy}. `v4l2dctl refresh` asks again.",
        )


def _is_under_way(control: Control, travel: _Travel, reading: Value | None) -> bool:
    """A reading off the way means that another program, or a remote control, has taken over."""
    if not isinstance(reading, int) or reading == travel.target or time.monotonic() > travel.began + _LONGEST_TRAVEL:
        return False
    low, high = sorted((travel.origin, travel.target))
    slack = (control.maximum - control.minimum) * _SLACK
    return low - slack <= reading <= high + slack
