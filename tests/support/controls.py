"""Telling a camera's own controls from the software ones, and judging what those do."""

import numpy

from .frames import BARS

SOFTWARE_DEFAULTS = {"horizontal_flip": False, "vertical_flip": False, "rotate": 0}
SOFTWARE_DEFAULTS |= {"digital_zoom": 100, "digital_pan": 0, "digital_tilt": 0}


def own_controls(device):
    return [control for control in device.controls() if "software" not in control.flags]


def own_values(device):
    return {control.name: control.value for control in own_controls(device) if control.value is not None}


def orientation(row):
    """Of the profile `upside-down`, by the order of the colour bars in its middle row. None for any other picture."""
    seen = numpy.array(row, int)[[(2 * bar + 1) * len(row) // 16 for bar in range(8)], :3]
    orders = {"upright": BARS, "upside down": BARS[::-1]}
    return next((name for name, bars in orders.items() if numpy.abs(seen - numpy.array(bars) * 191).max() <= 12), None)


def orientation_of(image):
    """The bars also have to be above the grey ramp if it is upright, and below it if not."""
    height = len(image)
    found = orientation(image[height // 2])
    ramp = image[height * 9 // 10 if found == "upright" else height // 10]
    return found if numpy.ptp(ramp, axis=1).max() <= 12 else None
