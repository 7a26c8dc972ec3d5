"""Writing several controls of an open node: in the right order, pairs together, and all or none."""

from collections.abc import Callable, Mapping
from contextlib import suppress

from v4l2d import errors
from v4l2d.kernel import control_ids
from v4l2d.kernel.constants import ControlFlag, ControlType
from v4l2d.kernel.control_faults import Failure, Operation, Rejected
from v4l2d.kernel.controls import Control, Value
from v4l2d.kernel.handle import Handle

from .state import ControlState
from .values import adjusted_value, checked_value, reply_name

Group = dict[Control, Value]  # The values of one ioctl.


def _is_mode(control: Control) -> bool:
    """Whether it may decide if other controls apply. uvcvideo flags no such control, hence the name."""
    is_choice = control.type in (ControlType.BOOLEAN, ControlType.MENU)
    return control.has(ControlFlag.UPDATE) or (is_choice and "auto" in control.name)


def in_writing_order(values: Mapping[Control, Value]) -> list[Group]:
    """Modes go before the values that depend on them. Actions cannot be undone, so they go last."""
    groups: dict[tuple[int, ...], Group] = {}
    for control in sorted(values, key=lambda control: (not control.is_setting, not _is_mode(control))):
        groups.setdefault(control_ids.group_of(control.id), {})[control] = values[control]
    return list(groups.values())


def set_controls(
    handle: Handle, state: ControlState, wanted: Mapping[str, object], amounts: Mapping[str, object]
) -> dict[str, tuple[Control, Value]]:
    """Set `wanted` and add `amounts`. Returns what the driver took, under the names for the reply."""
    controls = state.list(handle)
    named = {name: state.find(controls, name, handle.name) for name in (*wanted, *amounts)}
    before = state.read_targets(handle, dict.fromkeys(control for control in named.values() if control.is_setting))
    values = {named[name]: checked_value(named[name], given, handle.name) for name, given in wanted.items()}
    for name, amount in amounts.items():
        control = named[name]
        values[control] = adjusted_value(control, values.get(control, before.get(control)), amount, handle.name)
    for group in in_writing_order(values):
        state.faults.forget(Operation.WRITE, next(iter(group)).id)  # Whoever names it is willing to wait.
    taken = write_all_or_none(handle, state, controls, values, before)
    return {reply_name(control, name): (control, taken[control]) for name, control in named.items()}


def write_all_or_none(
    handle: Handle,
    state: ControlState,
    controls: Mapping[str, Control],
    values: Group,
    before: Group,
    is_harmless: Callable[[Group, Failure], bool] = lambda *_: False,
) -> Group:
    """Returns what the driver took. A refusal that is not harmless puts `before` back."""
    taken: Group = {}
    try:
        for group in in_writing_order(values):
            try:
                taken |= state.write(handle, controls, group)
            except Rejected as rejected:
                if not is_harmless(group, rejected.failure):
                    raise explain_rejection(handle, state, group, rejected.failure) from None
    except errors.Error:
        undo = {control: before[control] for control in taken if control in before}
        undo |= {control: 0 for control in taken if control.is_speed and control.can_rest}
        for group in reversed(in_writing_order(undo)):
            with suppress(errors.Error, Rejected):
                state.write(handle, controls, group)
        raise
    return taken


def is_automatic_now(handle: Handle, state: ControlState, group: Group, failure: Failure) -> bool:
    """Whether an automatic mode explains a failure. Asks the driver again, since one may just have been written."""
    if failure not in (Failure.WRONG_STATE, Failure.REFUSED):
        return False
    now, control = {control.id: control for control in state.list(handle).values()}, next(iter(group))
    if now.get(control.id, control).has(ControlFlag.INACTIVE):
        return True
    # UVC lets automatic exposure govern these too, which uvcvideo does not show.
    mode = now.get(control_ids.EXPOSURE_AUTO)
    if not mode or failure != Failure.WRONG_STATE or control.id not in (control_ids.GAIN, control_ids.IRIS_ABSOLUTE):
        return False
    return state.read(handle, [mode]).get(mode.name, control_ids.EXPOSURE_MANUAL) != control_ids.EXPOSURE_MANUAL


def names_of(group: Group) -> str:
    return " and ".join(control.name for control in group)


def explain_rejection(handle: Handle, state: ControlState, group: Group, failure: Failure) -> errors.Error:
    names = names_of(group)
    if is_automatic_now(handle, state, group, failure):
        return errors.InvalidArgument(
            f"{names} of {handle.name} is inactive. Turn off the automatic mode that governs it, "
            "in the same call if you like."
        )
    if failure == Failure.BUSY and any(control.has(ControlFlag.GRABBED) for control in group):
        return errors.Busy(f"{handle.name} cannot change {names} while it is in use. Stop the capture first.")
    message = f"{handle.name} cannot set {names}: {failure.value}."
    match failure:
        case Failure.BUSY:
            return errors.Busy(f"{message} Try again, if need be after the capture has stopped.")
        case Failure.TIMEOUT:
            return errors.Timeout(f"{message} If that lasts, unplug it and plug it in again.")
        case Failure.TRANSFER:
            return errors.Failed(f"{message} If that lasts, try another cable or port.")
        case Failure.WRONG_STATE:
            return errors.InvalidArgument(f"{message} Turn off its automatic modes, or set it during a capture.")
    asked = ", ".join(f"{control.name}={value!r}" for control, value in group.items())
    return errors.InvalidArgument(f"{handle.name} refuses {asked}. Try another value.")
