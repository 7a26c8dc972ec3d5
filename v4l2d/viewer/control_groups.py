"""The order in which controls are shown. Drivers list them by number, which parts a switch from its value."""

from collections.abc import Iterable
from fnmatch import fnmatchcase

import v4l2d

# A control takes the place of the first pattern that its name matches.
_GROUPS = {
    "Framing": "horizontal_flip vertical_flip rotate digital_zoom digital_pan digital_tilt zoom* pan* tilt*",
    "Exposure": """auto_exposure exposure_time* *exposure* gain_automatic gain analogue_gain digital_gain iris*
        iso_sensitivity_auto iso* backlight_compensation power_line_frequency""",
    "Tone": "brightness_automatic brightness contrast gamma sharpness",
    "Colour": "white_balance_auto* white_balance* *_balance saturation hue_automatic hue color_*",
    "Focus": "focus_auto* focus* auto_focus*",
    "Other": "*",
}
_PLACES = [(title, pattern) for title, patterns in _GROUPS.items() for pattern in patterns.split()]


def grouped(controls: Iterable[v4l2d.Control]) -> dict[str, list[v4l2d.Control]]:
    """By the group's title, in the order to show."""
    groups: dict[str, list[v4l2d.Control]] = {}
    for control in sorted(controls, key=_place):
        groups.setdefault(_PLACES[_place(control)][0], []).append(control)
    return groups


def _place(control: v4l2d.Control) -> int:
    return next(index for index, (_, pattern) in enumerate(_PLACES) if fnmatchcase(control.name, pattern))
