"""Presets: named sets of control values. What one may be called, what it holds, and how it is written."""

from collections.abc import Collection, Mapping, Sequence

from v4l2d import errors
from v4l2d.common.text import folded, is_control, listed, quoted, suggestion
from v4l2d.kernel.constants import ControlFlag
from v4l2d.kernel.control_faults import Failure
from v4l2d.kernel.controls import ControlInfo, Value

from .state import Group, OpenControls
from .values import checked_value, parsed_value
from .writing import is_automatic_now, write_all_or_none

MOST_PRESETS = 64
_LONGEST_NAME = 64

Presets = dict[str, dict[str, Value]]


def check_preset_name(name: str) -> str:
    """Return the name without the spaces around it."""
    if any(map(is_control, name)):
        problem = "holds a control character"
    elif not (name := name.strip()):
        problem = "is empty"
    elif len(name) > _LONGEST_NAME:
        problem = f"has {len(name)} characters"
    else:
        return name
    raise errors.InvalidArgument(
        f"The preset name {quoted(name)} {problem}. Use 1 to {_LONGEST_NAME} characters of any script."
    )


def stored_name(names: Collection[str], wanted: str) -> str | None:
    return next((name for name in names if folded(name) == folded(wanted)), None)


def find_preset(names: Collection[str], wanted: str, device: str) -> str:
    if name := stored_name(names, wanted):
        return name
    way_out = suggestion(wanted, names) if names else "It has none yet: `v4l2dctl preset save NAME` makes one."
    raise errors.InvalidArgument(f"{device} has no preset {quoted(wanted)}. {way_out}")


def put_preset(presets: Presets, name: str, values: Mapping[str, Value], device: str) -> None:
    """Replaces the one whose name differs only in letter case."""
    presets.pop(stored_name(presets, name) or name, None)
    if len(presets) >= MOST_PRESETS:
        raise errors.LimitExceeded(f"{device} may have {MOST_PRESETS} presets. Delete one of: {listed(presets)}.")
    presets[name] = dict(values)


def read_preset(controls: OpenControls, names: Sequence[str]) -> dict[str, Value]:
    """The named settings, or else all that no automatic mode governs now."""
    named = [controls.find(name) for name in names]
    for control in named:
        if not control.is_setting:
            raise errors.InvalidArgument(
                f"{control.name} of {controls.camera_name} is an action or a reading. A preset holds only settings."
            )
        if control.is_privacy:
            raise errors.InvalidArgument(f"A preset never changes {control.name}. Set it with `v4l2dctl controls`.")
    settings = (each for each in controls.by_name.values() if each.is_setting and not each.is_privacy)
    free = (each for each in settings if not each.has(ControlFlag.INACTIVE))
    wanted = dict.fromkeys(named or free)
    readings = controls.read_targets(wanted)
    values = {control.name: value for control, value in readings.items() if parsed_value(control, value) is not None}
    missing = [control.name for control in wanted if control.name not in values]
    if missing and (named or all(control.is_software for control in wanted if control.name in values)):
        raise errors.NotSupported(
            f"{controls.camera_name} reports no usable value for {listed(missing)}. Set one first."
        )
    if not values:
        raise errors.NotSupported(f"{controls.camera_name} has no control that a preset could hold.")
    return values


def write_preset(controls: OpenControls, name: str, stored: Mapping[str, Value]) -> Group:
    """Returns what the driver took."""
    values: dict[ControlInfo, Value] = {}
    try:
        for control_name, value in stored.items():
            control = controls.find(control_name)
            # An import for an absent camera cannot tell every action from a setting. Earlier releases saved privacy.
            if not (control.is_action or control.is_privacy):
                values[control] = checked_value(control, value, controls.camera_name)
    except (errors.InvalidArgument, errors.NotSupported) as error:
        raise type(error)(f"The preset {quoted(name)} does not fit, so save it again. {error}") from None
    before = controls.read_targets(values)

    def is_harmless(group: Group, failure: Failure) -> bool:
        """A preset also holds controls that the user never touched, and a camera may refuse any write to those."""
        is_unchanged = all(before.get(control) == value for control, value in group.items())
        return is_unchanged or is_automatic_now(controls, group, failure)

    return write_all_or_none(controls, values, before, is_harmless)
