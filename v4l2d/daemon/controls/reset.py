"""Putting a node's settings back to their defaults, and its motors to rest."""

from v4l2d import errors
from v4l2d.kernel.constants import ControlType
from v4l2d.kernel.control_faults import Failure, Rejected
from v4l2d.kernel.controls import Control, Value
from v4l2d.kernel.handle import Handle

from .state import ControlState
from .writing import Group, in_writing_order, is_automatic_now, names_of


def reset_controls(handle: Handle, state: ControlState) -> errors.Error | None:
    """Resets all that it can. The error names the rest."""
    controls = state.list(handle)
    defaults = {control: _default(control, state) for control in controls.values()}
    groups = in_writing_order({control: value for control, value in defaults.items() if value is not None})
    failures: dict[str, tuple[Group, Failure]] = {}
    done: set[str] = set()
    # Twice, since a value may apply only under the present mode, or only under the default one.
    for group in (*reversed(groups), *groups):
        name = names_of(group)
        failures.pop(name, None)
        if _is_at(handle, state, group):
            continue
        try:
            state.write(handle, controls, group)
            done.add(name)
        except Rejected as rejected:
            if name not in done:
                failures[name] = group, rejected.failure
    left = {name: why for name, (group, why) in failures.items() if not is_automatic_now(handle, state, group, why)}
    if not left:
        return None
    is_busy = set(left.values()) == {Failure.BUSY}
    return (errors.Busy if is_busy else errors.Failed)(
        f"{handle.name} did not reset {', '.join(f'{name} ({why.value})' for name, why in left.items())}. "
        "The other controls are reset, and no value is remembered. "
        + ("Try again after the capture has stopped." if is_busy else "Unplugging the camera resets them all.")
    )


def _default(control: Control, state: ControlState) -> Value | None:
    if control.is_speed:  # Its default is a speed to move at.
        return 0 if control.can_rest and control.is_writable else None
    if not control.is_setting:
        return None
    if control.type == ControlType.STRING:
        return " " * control.minimum
    if control.usable_default is None:  # The driver would clamp it to one end of the range.
        state.note_quirk(
            f"default-{control.id:x}",
            f"gives {control.default} as the default of {control.name}, which it does not take. "
            "A reset leaves that control alone.",
        )
    return control.usable_default


def _is_at(handle: Handle, state: ControlState, group: Group) -> bool:
    """A motor that passes its default on the way elsewhere is not."""
    readings = state.read(handle, group)
    is_there = all(readings.get(control.name) == value for control, value in group.items())
    return is_there and (not state.is_travelling or state.read_targets(handle, group) == group)
