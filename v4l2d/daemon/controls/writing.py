"""Writing several controls in the right order: as a user asks, back to their defaults, or as remembered."""

from collections.abc import Callable, Mapping
from contextlib import suppress

from v4l2d import errors
from v4l2d.kernel import control_ids
from v4l2d.kernel.constants import ControlFlag, ControlType
from v4l2d.kernel.control_faults import Failure, Rejected
from v4l2d.kernel.controls import ControlInfo, Value

from .state import ControlState, Group, OpenControls
from .values import adjusted_value, checked_value, reply_name


def _is_mode(control: ControlInfo) -> bool:
    """Whether it can make other controls inactive. uvcvideo sets no flag for that, so the name has to tell."""
    is_choice = control.type in (ControlType.BOOLEAN, ControlType.MENU)
    return control.has(ControlFlag.UPDATE) or (is_choice and "auto" in control.name)


def in_writing_order(values: Mapping[ControlInfo, Value]) -> list[Group]:
    """Modes go before the values that depend on them. Actions cannot be undone, so they go last."""
    groups: dict[tuple[int, ...], Group] = {}
    for control in sorted(values, key=lambda control: (not control.is_setting, not _is_mode(control))):
        groups.setdefault(control_ids.group_of(control.id), {})[control] = values[control]
    return list(groups.values())


def set_controls(
    controls: OpenControls, wanted: Mapping[str, object], amounts: Mapping[str, object]
) -> dict[str, tuple[ControlInfo, Value]]:
    """Set `wanted` and add `amounts`. Returns what the driver took, under the names for the reply."""
    named = {name: controls.find(name) for name in (*wanted, *amounts)}
    before = controls.read_targets(dict.fromkeys(control for control in named.values() if control.is_setting))
    values = {named[name]: checked_value(named[name], given, controls.camera_name) for name, given in wanted.items()}
    for name, amount in amounts.items():
        control = named[name]
        values[control] = adjusted_value(
            control, values.get(control, before.get(control)), amount, controls.camera_name
        )
    for group in in_writing_order(values):
        controls.allow_retry(group)
    taken = write_all_or_none(controls, values, before)
    return {reply_name(control, name): (control, taken[control]) for name, control in named.items()}


def write_all_or_none(
    controls: OpenControls,
    values: Group,
    before: Group,
    is_harmless: Callable[[Group, Failure], bool] = lambda *_: False,
) -> Group:
    """Returns what the driver took. A refusal that is not harmless puts `before` back."""
    taken: Group = {}
    try:
        for group in in_writing_order(values):
            try:
                taken |= controls.write(group)
            except Rejected as rejected:
                if not is_harmless(group, rejected.failure):
                    raise explain_rejection(controls, group, rejected.failure) from None
    except errors.Error:
        undo = {control: before[control] for control in taken if control in before}
        undo |= {control: 0 for control in taken if control.is_speed and control.can_rest}
        for group in reversed(in_writing_order(undo)):
            with suppress(errors.Error, Rejected):
                controls.write(group)
        raise
    return taken


def is_automatic_now(controls: OpenControls, group: Group, failure: Failure) -> bool:
    """Whether an automatic mode explains a failure. Asks the driver again, since one may just have been written."""
    if failure not in (Failure.WRONG_STATE, Failure.REFUSED):
        return False
    now, control = {control.id: control for control in controls.list_again().values()}, next(iter(group))
    if now.get(control.id, control).has(ControlFlag.INACTIVE):
        return True
    # UVC lets automatic exposure govern these too, which uvcvideo does not show.
    mode = now.get(control_ids.EXPOSURE_AUTO)
    if not mode or failure != Failure.WRONG_STATE or control.id not in (control_ids.GAIN, control_ids.IRIS_ABSOLUTE):
        return False
    return controls.read([mode]).get(mode.name, control_ids.EXPOSURE_MANUAL) != control_ids.EXPOSURE_MANUAL


def names_of(group: Group) -> str:
    return " and ".join(control.name for control in group)


def explain_rejection(controls: OpenControls, group: Group, failure: Failure) -> errors.Error:
    names = names_of(group)
    if is_automatic_now(controls, group, failure):
        return errors.InvalidArgument(
            f"{names} of {controls.camera_name} is inactive. Turn off the automatic mode that governs it, "
            "in the same call if you like."
        )
    if failure == Failure.BUSY and any(control.has(ControlFlag.GRABBED) for control in group):
        return errors.Busy(f"{controls.camera_name} cannot change {names} while it is in use. Stop the capture first.")
    message = f"{controls.camera_name} cannot set {names}: {failure.value}."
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
    return errors.InvalidArgument(f"{controls.camera_name} refuses {asked}. Try another value.")


def reset_controls(controls: OpenControls) -> errors.Error | None:
    """Resets all that it can. The error names the rest."""
    defaults = {control: _default(control, controls.state) for control in controls.by_name.values()}
    groups = in_writing_order({control: value for control, value in defaults.items() if value is not None})
    failures: dict[str, tuple[Group, Failure]] = {}
    done: set[str] = set()
    # Twice, since a value may apply only under the present mode, or only under the default one.
    for group in (*reversed(groups), *groups):
        name = names_of(group)
        failures.pop(name, None)
        if _is_at(controls, group):
            continue
        try:
            controls.write(group)
            done.add(name)
        except Rejected as rejected:
            if name not in done:
                failures[name] = group, rejected.failure
    left = {name: why for name, (group, why) in failures.items() if not is_automatic_now(controls, group, why)}
    if not left:
        return None
    is_busy = set(left.values()) == {Failure.BUSY}
    return (errors.Busy if is_busy else errors.Failed)(
        f"{controls.camera_name} did not reset {', '.join(f'{name} ({why.value})' for name, why in left.items())}. "
        "The other controls are reset, and no value is remembered. "
        + ("Try again after the capture has stopped." if is_busy else "Unplugging the camera resets them all.")
    )


def _default(control: ControlInfo, state: ControlState) -> Value | None:
    if control.is_speed:  # Its default is a speed to move at.
        return 0 if control.can_rest and control.is_writable else None
    if not control.is_setting or control.is_privacy:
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


def _is_at(controls: OpenControls, group: Group) -> bool:
    """Whether the controls rest at these values. A motor that passes them on its way elsewhere does not."""
    readings = controls.read(group)
    is_there = all(readings.get(control.name) == value for control, value in group.items())
    return is_there and (not controls.state.travels or controls.read_targets(group) == group)


def restore_controls(controls: OpenControls, remembered: Mapping[str, Value]) -> None:
    """A value that the camera refuses becomes a quirk, stays remembered, and does not stop the others."""

    def note(name: str, error: errors.Error) -> None:
        predicate = f"has a remembered control that was not restored: {error} It stays remembered."
        controls.state.note_quirk(f"restore-{name}", predicate)

    values: Group = {}
    for name, value in remembered.items():
        try:
            control = controls.find(name)
            if control.is_action:  # The first release stored speeds and relative moves too.
                continue
            checked = checked_value(control, value, controls.camera_name)
            if checked or not control.is_privacy:  # Someone may have closed the shutter since.
                values[control] = checked
        except (errors.InvalidArgument, errors.NotSupported) as error:
            if not controls.state.is_faulty(name):
                note(name, error)
    for group in in_writing_order({each: value for each, value in values.items() if not each.has(ControlFlag.GRABBED)}):
        try:
            controls.write(group)
        except Rejected as rejected:
            has_own_quirk = rejected.failure in (Failure.TIMEOUT, Failure.TRANSFER)
            # Under an automatic mode, a refusal of the manual value is expected.
            if not has_own_quirk and not is_automatic_now(controls, group, rejected.failure):
                note(names_of(group), explain_rejection(controls, group, rejected.failure))
