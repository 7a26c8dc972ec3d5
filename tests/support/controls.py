"""A camera's own controls, without the software ones that every camera has."""

SOFTWARE_DEFAULTS = {"horizontal_flip": False, "vertical_flip": False, "rotate": 0}
SOFTWARE_DEFAULTS |= {"digital_zoom": 100, "digital_pan": 0, "digital_tilt": 0}


def own_controls(device):
    return [control for control in device.controls() if "software" not in control.flags]


def own_values(device):
    return {control.name: control.value for control in own_controls(device) if control.value is not None}
