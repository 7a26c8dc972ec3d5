"""Reading and writing a source's controls, with what the daemon has learnt of their faults and their motors."""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Protocol

from v4l2d import errors
from v4l2d.common.text import quoted, suggestion
from v4l2d.kernel import control_ids
from v4l2d.kernel.control_faults import Failure, Faults, Operation, Rejected
from v4l2d.kernel.controls import ControlInfo, Value, control_name

from .software import SoftwareControls
from .values import lookup

_LONGEST_TRAVEL = 30.0
_SLACK = 0.05  # Of a control's range: how far a motor may overshoot, or a sensor be off.

Group = dict[ControlInfo, Value]  # Values that are written in one request, such as pan with tilt.


class ControlDriver(Protocol):
    """How a kind of source reaches its controls. The calls may block. They note failing controls in `faults`."""

    @property
    def name(self) -> str:
        """What messages call the camera."""

    def list(self, faults: Faults) -> dict[str, ControlInfo]: ...

    def read(self, wanted: Iterable[ControlInfo], faults: Faults) -> dict[str, Value]: ...

    def write(self, values: Group, faults: Faults) -> Group:
        """Returns the values as the camera took them. Raises `Rejected`."""


class NoControls(NamedTuple):
    """The `ControlDriver` of a source that has only the software controls."""

    name: str

    def list(self, faults: Faults) -> dict[str, ControlInfo]:
        return {}

    def read(self, wanted: Iterable[ControlInfo], faults: Faults) -> dict[str, Value]:
        return {}

    def write(self, values: Group, faults: Faults) -> Group:
        raise Rejected(Failure.REFUSED)


class _Travel(NamedTuple):
    origin: int
    target: int
    began: float


class ControlState:
    """What the daemon learns of a source's controls, from the plug to the unplug."""

    def __init__(self, note_quirk: Callable[[str, str], None]) -> None:
        """`note_quirk` takes a kind, and a sentence without its subject, which is the camera."""
        self.note_quirk = note_quirk
        self.faults = Faults(self._report)
        self.software = SoftwareControls()
        self.written: dict[int, int] = {}  # The last value that each control took, by its id.
        self.travels: dict[int, _Travel] = {}  # The motors that are on their way to a position.

    def is_faulty(self, name: str) -> Failure | None:
        """Why the control of this name is missing from the list, if the camera has it."""
        return self.faults.last_failure(Operation.QUERY, control_ids.IDS_BY_NAME.get(control_name(name), 0))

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


class OpenControls:
    """The controls of an open source, for one job on a worker thread."""

    def __init__(self, driver: ControlDriver, state: ControlState) -> None:
        self.camera_name = driver.name
        self.state = state
        self._driver = driver
        self._listed: dict[str, ControlInfo] | None = None

    @property
    def by_name(self) -> dict[str, ControlInfo]:
        # Not `cached_property`: in Python 3.11 all instances share its lock, so a hung camera would block the others.
        if self._listed is None:
            self._listed = self.list_again()
        return self._listed

    def list_again(self) -> dict[str, ControlInfo]:
        """With the present flags. Writing an automatic mode changes those of other controls."""
        return self.state.software.beside(self._driver.list(self.state.faults))

    def find(self, name: str) -> ControlInfo:
        if control := lookup(self.by_name, name):
            return control
        if failure := self.state.is_faulty(name):
            raise errors.NotSupported(
                f"{control_name(name)} of {self.camera_name} cannot be used: {failure.value}. "
                "`v4l2dctl refresh` asks again."
            )
        raise errors.InvalidArgument(
            f"{self.camera_name} has no control {quoted(name)}. {suggestion(name, self.by_name)}"
        )

    def read(self, controls: Iterable[ControlInfo]) -> dict[str, Value]:
        wanted, travels = tuple(controls), self.state.travels
        values = self._driver.read([each for each in wanted if not each.is_software], self.state.faults)
        for control in wanted:
            travel = travels.get(control.id)
            if travel and not _is_under_way(control, travel, values.get(control.name)):
                travels.pop(control.id, None)
        return values | self.state.software.read(wanted)

    def read_targets(self, controls: Iterable[ControlInfo]) -> Group:
        """Like `read`, but a moving motor gives its destination, and a reading far out of range is replaced."""
        wanted = tuple(controls)
        values, targets = self.read(wanted), {}
        for control in wanted:
            value = values.get(control.name)
            if travel := self.state.travels.get(control.id):
                value = travel.target
            elif control.is_number and isinstance(value, int) and not control.minimum <= value <= control.maximum:
                value = self._plausible(control, value)
            if value is not None:
                targets[control] = value
        return targets

    def write(self, values: Mapping[ControlInfo, Value]) -> Group:
        """Write one group in one request, and return what the camera took. Raises `Rejected`."""
        if next(iter(values)).is_software:
            return self.state.software.write(values)
        group = control_ids.group_of(next(iter(values)).id)
        members = [control for control in self.by_name.values() if control.id in group and control.is_writable]
        origins = self.read(control for control in members if control.is_position)
        partners = self._unchanged(control for control in members if control not in values)
        taken = self._driver.write({**values, **partners}, self.state.faults)
        for control, value in taken.items():
            if isinstance(value, int):
                self.state.written[control.id] = value
                if isinstance(origin := origins.get(control.name), int):
                    self.state.travels[control.id] = _Travel(origin, value, time.monotonic())
        return {control: taken[control] for control in values}

    def allow_retry(self, group: Group) -> None:
        """An explicit write retries a control that timed out."""
        self.state.faults.forget(Operation.WRITE, next(iter(group)).id)

    def _unchanged(self, partners: Iterable[ControlInfo]) -> Group:
        """UVC writes pan and tilt together. For the one left out, uvcvideo would send a reading, which can move it."""
        values: Group = {}
        for partner in partners:
            if partner.is_setting:
                values[partner] = self.read_targets([partner]).get(partner, partner.usable_default or 0)
            elif partner.can_rest:
                # A motor goes on only if we started it, and the camera does not say that it has stopped.
                speed = self.state.written.get(partner.id, 0) if partner.is_speed else 0
                values[partner] = speed if speed and self.read([partner]).get(partner.name) != 0 else 0
        return values

    def _plausible(self, control: ControlInfo, reading: int) -> int | None:
        nearest = min(max(reading, control.minimum), control.maximum)
        if abs(reading - nearest) <= (control.maximum - control.minimum) * _SLACK:
            return nearest
        self.state.note_quirk(
            f"range-{control.id:x}",
            f"reports {control.name} as {reading}, outside {control.minimum} to {control.maximum}. "
            "Where v4l2d needs the value, it takes the last one that it wrote, or else the default.",
        )
        return self.state.written.get(control.id)


def _is_under_way(control: ControlInfo, travel: _Travel, reading: Value | None) -> bool:
    """A reading that is not between origin and target means that another program or a remote has moved the motor."""
    if not isinstance(reading, int) or reading == travel.target or time.monotonic() > travel.began + _LONGEST_TRAVEL:
        return False
    low, high = sorted((travel.origin, travel.target))
    slack = (control.maximum - control.minimum) * _SLACK
    return low - slack <= reading <= high + slack
