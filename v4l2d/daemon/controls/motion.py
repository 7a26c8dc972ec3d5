"""Moving a camera that has speeds or relative controls by one step."""

import itertools
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from v4l2d import errors
from v4l2d.common.text import listed, quoted, shown, suggestion
from v4l2d.kernel.control_faults import Rejected
from v4l2d.kernel.control_ids import group_of
from v4l2d.kernel.controls import ControlInfo, Value

from .state import Group, OpenControls
from .values import lookup
from .writing import explain_rejection, in_writing_order, names_of

_DIRECTIONS = {
    "left": ("pan", -1),
    "right": ("pan", 1),
    "up": ("tilt", 1),
    "down": ("tilt", -1),
    "in": ("zoom", 1),
    "out": ("zoom", -1),
    "near": ("focus", 1),
    "far": ("focus", -1),
}
_SPEEDS = {"pan": "pan_speed", "tilt": "tilt_speed", "zoom": "zoom_continuous", "focus": ""}
_DIGITAL = {"pan": "digital_pan", "tilt": "digital_tilt", "zoom": "digital_zoom"}
_OPTION_LIMITS = {"seconds": 5.0, "speed": 1.0}
_USUAL_SECONDS = 0.25
_USUAL_SPEED, _USUAL_DISTANCE = 0.5, 0.1  # As parts of the control's range.
_FEWEST_STOPS, _TIME_TO_STOP, _PAUSE_BETWEEN_STOPS = 3, 3.0, 0.1


@dataclass(frozen=True)
class Step:
    directions: tuple[str, ...]
    seconds: float = _USUAL_SECONDS
    speed: float | None = None

    @classmethod
    def checked(cls, directions: Sequence[str], options: Mapping[str, object]) -> "Step":
        words = tuple(dict.fromkeys(word.strip().lower() for word in directions))
        if not words:
            raise errors.InvalidArgument(f"Name a direction to move in: {listed(_DIRECTIONS)}.")
        for word in words:
            if word not in _DIRECTIONS:
                raise errors.InvalidArgument(f"{quoted(word)} is no direction. {suggestion(word, _DIRECTIONS)}")
        for one, other in itertools.combinations(words, 2):
            if _DIRECTIONS[one][0] == _DIRECTIONS[other][0]:
                raise errors.InvalidArgument(f'"{one}" and "{other}" are opposites. Name one of them.')
        numbers = {}
        for name, value in options.items():
            if name not in _OPTION_LIMITS:
                raise errors.InvalidArgument(f"There is no option {quoted(name)}. {suggestion(name, _OPTION_LIMITS)}")
            if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value <= _OPTION_LIMITS[name]:
                raise errors.InvalidArgument(
                    f"{name} cannot be {shown(value)}. It takes a number above 0, up to {_OPTION_LIMITS[name]:g}."
                )
            numbers[name] = value
        return cls(words, **numbers)


def directions_of(control: ControlInfo, controls: OpenControls) -> list[str]:
    """Those in which a step can move the picture through this control."""
    if control.is_software:
        return [word for word, (axis, _) in _DIRECTIONS.items() if _digital_control(controls, axis) == control]
    if not (control.is_writable and control.is_number and (control.can_rest or not control.is_speed)):
        return []
    return [
        word
        for word, (axis, sign) in _DIRECTIONS.items()
        if control.name in (_SPEEDS[axis], f"{axis}_relative") and _reach(control, sign) > 0
    ]


def split_step(controls: OpenControls, step: Step) -> tuple[Step, dict[str, int]]:
    """The part for the motors, and the amounts to add to software controls where the camera has no motor."""
    motorised, amounts = [], {}
    for word in step.directions:
        axis, sign = _DIRECTIONS[word]
        if control := _digital_control(controls, axis):
            size = round((control.maximum - control.minimum) * (step.speed or _USUAL_DISTANCE))
            amounts[control.name] = sign * max(size, 1)
        else:
            motorised.append(word)
    return replace(step, directions=tuple(motorised)), amounts


def _digital_control(controls: OpenControls, axis: str) -> ControlInfo | None:
    motors = _SPEEDS[axis], f"{axis}_relative", f"{axis}_absolute"
    if axis not in _DIGITAL or any(lookup(controls.by_name, name) or controls.state.is_faulty(name) for name in motors):
        return None
    control = controls.by_name.get(_DIGITAL[axis])
    return control if control and control.is_software else None


def _reach(control: ControlInfo, sign: int) -> int:
    return control.maximum if sign > 0 else -control.minimum


def stop_running_motors(controls: OpenControls) -> None:
    """For a camera that has just been found. A daemon that was killed in mid-step has left its motors running."""
    speeds = [each for each in controls.by_name.values() if each.is_speed and each.is_writable and each.can_rest]
    readings = controls.read(speeds)
    for group in in_writing_order({each: 0 for each in speeds if readings.get(each.name)}):
        with suppress(Rejected):
            controls.write(group)


class Motors:
    """One thread starts a step, times it and stops it, so nothing that happens to the caller can leave it running."""

    def __init__(self) -> None:
        self.is_moving = False
        self._halted = threading.Event()

    def halt(self) -> None:
        """End the present step now, and start no other."""
        self._halted.set()

    def move(self, controls: OpenControls, step: Step) -> None:
        values = dict(self._value(controls, word, step.speed) for word in step.directions)
        paired_ids = {each for control in values if control.is_speed for each in group_of(control.id)}
        values = {each: 0 for each in controls.by_name.values() if each.id in paired_ids and each.can_rest} | values
        started: list[Group] = []
        self.is_moving = True  # Set before the check, so that `halt` cannot miss a step that is starting.
        try:
            if self._halted.is_set():
                raise errors.Failed(f"{controls.camera_name} was not moved: v4l2d is stopping.")
            for group in in_writing_order(values):
                # A start that fails may have reached the camera all the same.
                started += [dict.fromkeys(group, 0)] if next(iter(group)).is_speed else []
                if rejected := self._write(controls, group):
                    raise explain_rejection(controls, group, rejected.failure)
            self._halted.wait(step.seconds if started else 0)
        finally:
            try:
                self._stop(controls, started)
            finally:
                self.is_moving = False

    def _write(self, controls: OpenControls, group: Group) -> Rejected | None:
        controls.allow_retry(group)
        try:
            controls.write(group)
        except Rejected as rejected:
            return rejected
        return None

    def _stop(self, controls: OpenControls, groups: list[Group]) -> None:
        deadline = time.monotonic() + _TIME_TO_STOP
        for attempt in itertools.count(1):
            groups = [group for group in groups if self._write(controls, group)]
            if not groups:
                return
            if attempt >= _FEWEST_STOPS and time.monotonic() > deadline:
                break
            time.sleep(_PAUSE_BETWEEN_STOPS)
        stuck = f"does not take 0 for {' and '.join(map(names_of, groups))}, and may still be moving."
        controls.state.note_quirk("no-stop", f"{stuck} v4l2d repeats each stop for {_TIME_TO_STOP:g} s.")
        raise errors.Failed(f"{controls.camera_name} {stuck} Run `v4l2dctl controls --reset`, or unplug it.")

    def _value(self, controls: OpenControls, word: str, part: float | None) -> tuple[ControlInfo, Value]:
        axis, sign = _DIRECTIONS[word]
        speed, relative = lookup(controls.by_name, _SPEEDS[axis]), lookup(controls.by_name, f"{axis}_relative")
        control = next((each for each in (speed, relative) if each and word in directions_of(each, controls)), None)
        if control is None:
            raise errors.NotSupported(
                f"{controls.camera_name} cannot move {word}: {self._why_not(controls, axis, sign)}"
            )
        if part is None and control.is_speed and control.default > 0:
            size = control.default
        else:
            size = round(control.maximum * (part or (_USUAL_SPEED if control.is_speed else _USUAL_DISTANCE)))
        if size > _reach(control, sign) and sign < 0 and control.is_speed:
            controls.state.note_quirk(
                f"slow-{control.id:x}",
                f"moves {word} at a speed of {-control.minimum} at most, and the other way at up to {control.maximum}. "
                "v4l2d takes what the driver allows. Newer kernels allow the same both ways.",
            )
        return control, sign * min(max(size, control.step, 1), _reach(control, sign))

    def _why_not(self, controls: OpenControls, axis: str, sign: int) -> str:
        if speed := lookup(controls.by_name, _SPEEDS[axis]):
            lack = "moves that way" if speed.can_rest else "stops it"
            return (
                f"its driver takes {speed.minimum} to {speed.maximum} for {speed.name}, and no such value {lack}. "
                "Newer kernels have lifted this limit of uvcvideo."
            )
        if failure := controls.state.is_faulty(_SPEEDS[axis]):
            return f"{failure.value}. `v4l2dctl refresh` asks again."
        if position := lookup(controls.by_name, f"{axis}_absolute"):
            change = f"{position.name}{'+' if sign > 0 else '-'}={position.step or 1}"
            return f"it has a position for that, not a speed. Use `v4l2dctl controls {change}`."
        return f"it has no control for {axis}."
