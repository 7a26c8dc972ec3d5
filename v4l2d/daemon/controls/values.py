"""Checking the value that a user gives for a control, as people and programs write them."""

import re
from collections.abc import Mapping

from v4l2d import errors
from v4l2d.common.text import did_you_mean, listed, shown
from v4l2d.kernel.constants import ControlFlag, ControlType
from v4l2d.kernel.control_ids import IDS_BY_NAME
from v4l2d.kernel.controls import ControlInfo, Value, control_name

_SWITCH_WORDS = {"on": 1, "true": 1, "yes": 1, "off": 0, "false": 0, "no": 0}


def lookup(controls: Mapping[str, ControlInfo], name: str) -> ControlInfo | None:
    """By the driver's name, or by the one that an older or a newer kernel has for it."""
    if control := controls.get(name) or controls.get(control_name(name)):
        return control
    control_id = IDS_BY_NAME.get(control_name(name))
    return next((control for control in controls.values() if control.id == control_id), None)


def reply_name(control: ControlInfo, asked: str) -> str:
    """A caller who uses another kernel's name looks for the value under it."""
    return control_name(asked) if IDS_BY_NAME.get(control_name(asked)) == control.id else control.name


def adjusted_value(control: ControlInfo, value: Value | None, amount: object, device: str) -> int:
    """An amount is rounded up to whole steps, and the sum stops at the ends of the range."""
    if not control.is_number or control.is_action:
        raise errors.InvalidArgument(f"{control.name} of {device} is no number to add to. Write {control.name}=VALUE.")
    number = None if isinstance(amount, bool) else whole_number(amount, takes_words=False)
    if number is None:
        raise errors.InvalidArgument(
            f"{control.name} of {device} cannot change by {shown(amount)}. Give a whole number."
        )
    checked_value(control, control.minimum, device)
    if not isinstance(value, int):
        raise errors.NotSupported(f"{control.name} of {device} reports no usable value. Write {control.name}=VALUE.")
    step = control.step or 1
    change = -(-abs(number) // step) * step
    return min(max(value + (change if number > 0 else -change), control.minimum), control.maximum)


def checked_value(control: ControlInfo, given: object, device: str) -> Value:
    if not control.is_scalar:
        raise errors.NotSupported(f"{control.name} of {device} is an array or a structure, which cannot be set here.")
    if control.has(ControlFlag.READ_ONLY):
        raise errors.InvalidArgument(f"{control.name} of {device} is read-only.")
    value = parsed_value(control, given)
    if value is None:
        hint = did_you_mean(given, (label for _, label in control.menu)) if isinstance(given, str) else ""
        raise errors.InvalidArgument(
            f"{control.name} of {device} cannot be {shown(given)}. {hint}It takes {_choices(control)}."
        )
    return value


def is_action_name(name: str) -> bool:
    """As far as that can be told without the camera."""
    return ControlInfo(IDS_BY_NAME.get(name, 0), name, name, ControlType.INTEGER, 0, 0, 0, 0, 0).is_action


def parsed_value(control: ControlInfo, given: object) -> Value | None:
    """None if the control does not take it."""
    if control.type == ControlType.BUTTON:
        return 1
    if control.type == ControlType.STRING:
        if not isinstance(given, str):
            return None
        extra = len(given.encode()) - control.minimum
        return given if 0 <= extra <= control.maximum - control.minimum and not extra % (control.step or 1) else None
    if control.type in (ControlType.MENU, ControlType.INTEGER_MENU):
        items = _menu_items(control, given)
        return items[0] if len(items) == 1 else None
    number = whole_number(given, takes_words=control.type == ControlType.BOOLEAN)
    if number is None:
        return None
    if control.type == ControlType.BITMASK:
        return number if number >= 0 and not number & ~(control.maximum & 0xFFFFFFFF) else None
    if not control.minimum <= number <= control.maximum:
        return None
    if control.is_software and (number - control.minimum) % control.step:  # A driver would round it.
        return None
    return bool(number) if control.type == ControlType.BOOLEAN else number


def _menu_items(control: ControlInfo, given: object) -> list[int]:
    """The items that `given` may mean: by label, else by index, else by the first words or number of the label."""
    labels, number = dict(control.menu), whole_number(given, takes_words=False)
    if same := [index for index, label in labels.items() if given == label]:
        return same[:1]
    if number is not None:  # Compared as a number, or -5 would pass for 5.
        if number in labels:
            return [number]
        # An index that the camera leaves out of its menu is no label. The value of an integer menu may be that small.
        if control.type == ControlType.MENU and control.minimum <= number <= control.maximum:
            return []
        return [index for index, label in labels.items() if re.match(rf"{number}(?![\d.,/:x])", label)]
    if not isinstance(given, str) or not (words := control_name(given)):
        return []
    same = [index for index, label in labels.items() if _squeeze(label) == _squeeze(given)]
    return same[:1] or [index for index, label in labels.items() if control_name(label).startswith(f"{words}_")]


def _squeeze(label: str) -> str:
    return control_name(label).replace("_", "")


def whole_number(given: object, takes_words: bool) -> int | None:
    if isinstance(given, str):
        text = given.strip().lower()
        if takes_words and text in _SWITCH_WORDS:
            return _SWITCH_WORDS[text]
        try:
            return int(text, 16 if text.startswith("0x") else 10)
        except ValueError:
            return None
    if isinstance(given, float) and given.is_integer():
        return int(given)
    return int(given) if isinstance(given, int) else None


def _choices(control: ControlInfo) -> str:
    match control.type:
        case ControlType.BOOLEAN:
            return "on or off"
        case ControlType.MENU | ControlType.INTEGER_MENU:
            return "one of " + listed(f'{index} ("{label}")' for index, label in control.menu)
        case ControlType.BITMASK:
            return f"the bits of {control.maximum & 0xFFFFFFFF:#x}"
        case ControlType.STRING:
            steps = f", in steps of {control.step}" if control.step > 1 else ""
            return f"text of {control.minimum} to {control.maximum} bytes{steps}"
    if control.is_software and control.step > 1:
        return "one of " + listed(map(str, range(control.minimum, control.maximum + 1, control.step)))
    return f"a whole number from {control.minimum} to {control.maximum}"
