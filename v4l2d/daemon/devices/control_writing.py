"""Writing several controls of an open node: in the right order, and all or none."""

from collections.abc import Mapping
from contextlib import suppress

from v4l2d import errors
from v4l2d.kernel.constants import ControlFlag, ControlType
from v4l2d.kernel.controls import Control, Value, list_controls, read_values, write_values
from v4l2d.kernel.handle import Handle

from .control_values import checked_value, find_control


def _is_mode(control: Control) -> bool:
    """Whether it may decide if other controls apply. uvcvideo flags no such control, hence the name."""
    is_choice = control.type in (ControlType.BOOLEAN, ControlType.MENU)
    return control.has(ControlFlag.UPDATE) or (is_choice and "auto" in control.name)


def in_writing_order(values: Mapping[Control, Value]) -> list[tuple[Control, Value]]:
    """Modes go before the values that depend on them. Actions cannot be undone, so they go last."""
    return sorted(values.items(), key=lambda item: (not item[0].is_setting, not _is_mode(item[0])))


def set_controls(handle: Handle, wanted: Mapping[str, object]) -> dict[Control, Value]:
    """Return what the driver took."""
    controls = list_controls(handle)
    values = {}
    for name, given in wanted.items():
        control = find_control(controls, name, handle.name)
        values[control] = checked_value(control, given, handle.name)
    before = read_values(handle, values)
    written: list[Control] = []
    try:
        for control, value in in_writing_order(values):
            if not write_values(handle, {control: value}):
                raise _refusal(handle, control, value)
            written.append(control)
    except errors.Error:
        for control in reversed(written):
            if control.name in before:
                with suppress(errors.Error):
                    write_values(handle, {control: before[control.name]})
        raise
    after = read_values(handle, values)
    return {control: after.get(control.name, value) for control, value in values.items()}


def is_inactive_now(handle: Handle, control: Control) -> bool:
    """Asks the driver again, since a mode may have been written since the control was listed."""
    return list_controls(handle).get(control.name, control).has(ControlFlag.INACTIVE)


def _refusal(handle: Handle, control: Control, value: Value) -> errors.Error:
    if is_inactive_now(handle, control):
        return errors.InvalidArgument(
            f"{control.name} of {handle.name} is inactive. Turn off the automatic mode that governs it, "
            "in the same call if you like."
        )
    return errors.InvalidArgument(f"{handle.name} refuses {control.name}={value!r}. Try another value.")


def reset_controls(handle: Handle) -> None:
    """Put back every default that the driver takes now."""
    defaults: dict[Control, Value] = {
        control: " " * control.minimum if control.type == ControlType.STRING else control.default
        for control in list_controls(handle).values()
        if control.is_setting
    }
    order = in_writing_order(defaults)
    # Twice, since a value may apply only under the present mode, or only under the default one.
    for control, default in (*reversed(order), *order):
        if read_values(handle, [control]).get(control.name) != default:
            with suppress(errors.Busy):
                write_values(handle, {control: default})
