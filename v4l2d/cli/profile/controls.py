"""A node's V4L2 controls, as the UVC controls from which uvcvideo would make them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from v4l2d import client
from v4l2d.common.text import listed
from v4l2d.kernel.constants import ControlType, name_of
from v4l2d.kernel.controls import control_name
from v4l2d.kernel.uvc import mappings
from v4l2d.kernel.uvc.tables import CONTROLS, Fields

from .formats import Omit

_BY_ID = {mapping.id: mapping for mapping in mappings.MAPPINGS}
_Members = Mapping[mappings.Mapping, client.Control]  # The V4L2 controls of one UVC control, such as pan and tilt.


def describe_controls(controls: Iterable[client.Control], omit: Omit) -> dict[str, dict[str, Any]]:
    own = [control for control in controls if "software" not in control.flags]
    grouped: dict[str, dict[mappings.Mapping, client.Control]] = defaultdict(dict)
    for control in own:
        if (mapping := _BY_ID.get(control.id)) and control.type == name_of(ControlType, mapping.type):
            grouped[mapping.control][mapping] = control
    described = {name: entry for name, members in grouped.items() if (entry := _describe(name, members)) is not None}
    carried = [control for name in described for control in grouped[name].values()]
    if others := [control.name for control in own if control not in carried]:
        omit(f"the controls {listed(others)}")
    for mapping in mappings.MAPPINGS:
        if mapping.control in described and mapping not in grouped[mapping.control]:
            omit(f"the absence of {control_name(mapping.label.decode())}, which is half of {mapping.control}")
    return described


def _describe(name: str, members: _Members) -> dict[str, Any] | None:
    """None if its numbers do not fit UVC's fields."""
    wiring = CONTROLS[name]
    fields: dict[str, Fields] = dict.fromkeys(("min", "max", "step", "default", "value"), (0,) * wiring.field_count)
    for mapping, control in members.items():
        if any(item >= len(mapping.menu) for item in control.menu):
            return None
        for key, number in _limits(mapping, control).items():
            fields[key] = (*fields[key][: mapping.field], number, *fields[key][mapping.field + 1 :])
        value = int(control.default if control.value is None else control.value)
        if mapping.menu and value not in range(len(mapping.menu)):
            return None
        fields["value"] = mapping.put(value, fields["value"])
    is_ordered = all(low <= high for low, high in zip(fields["min"], fields["max"], strict=True))
    if not all(map(wiring.holds, fields.values())) or (wiring.checks_range and not is_ordered):
        return None
    implied = {"min": {0}, "max": {1}, "step": {1}, "default": {0}}
    if fields["value"] == fields["default"]:
        del fields["value"]
    entry: dict[str, Any] = {
        key: numbers[0] if len(numbers) == 1 else list(numbers)
        for key, numbers in fields.items()
        if set(numbers) != implied.get(key)
    }
    if any("read-only" in control.flags for control in members.values()):
        entry["read_only"] = True
    if wiring.is_readable and any(control.value is None for control in members.values()):
        entry["stalls"] = ["GET_CUR"]
    return entry


def _limits(mapping: mappings.Mapping, control: client.Control) -> dict[str, int]:
    default = int(control.default)
    if mapping.control == "auto_exposure":
        bits = dict(enumerate(mappings.EXPOSURE_MODES))
        return {"min": 0, "max": 1, "step": sum(bits[item] for item in control.menu), "default": bits.get(default, 0)}
    if mapping.type == ControlType.BUTTON:
        return {"min": 0, "max": 1, "step": 1, "default": 0}
    minimum = control.minimum if mapping.direction is None else abs(control.minimum)  # UVC keeps the sign apart.
    return {"min": minimum, "max": control.maximum, "step": control.step, "default": default}
