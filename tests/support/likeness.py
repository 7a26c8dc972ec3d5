"""What a camera and the simulated one from its profile must have in common."""

from dataclasses import replace

UNUSUAL_WEBCAM = {
    "name": "Laptop Camera",
    "id": "04f2:b6be",
    "serial": "SN482913",
    "functions": [
        {
            "default": "NV12 160x120",
            "formats": [
                {"fourcc": "MJPG", "sizes": {"320x240": [59.94, 29.97, 24, 7.5, 0.5]}},
                {"fourcc": "NV12", "sizes": {"320x240": [30], "160x120": [30, 27.5]}, "matrix": "bt709"},
                *({"fourcc": each, "sizes": {"64x48": [15]}} for each in ("YV12", "BA81", "GBRG", "RGGB", "XR24")),
            ],
            "controls": {
                "brightness": {"min": -64, "max": 64, "step": 2, "value": -10},
                "power_line_frequency": {"min": 1, "max": 2, "default": 2},
                "white_balance_automatic": {"default": 1, "value": 0},
                "blue_red_balance": {"max": [200, 100], "default": [20, 10]},
                "auto_exposure": {"step": 9, "default": 8},
                "exposure_time_absolute": {"min": 3, "max": 2047, "default": 250},
                "pan_tilt_absolute": {"min": [-36000, -18000], "max": [36000, 18000], "step": 3600},
                "pan_tilt_speed": {"min": [0, 1, 0, 2], "max": [0, 9, 0, 8], "default": [0, 3, 0, 4], "value": 0},
                "zoom_continuous": {"max": [0, 0, 7]},
                "privacy": {"read_only": True},
            },
        },
        {"name": "Laptop Camera with an IR sensor", "formats": [{"fourcc": "YUYV", "sizes": {"340x340": [30]}}]},
    ],
}


def description(device):
    facts = {"name": device.name, "usb": (device.vendor_id, device.product_id), "main": device.capture_node.name}
    for node in device.nodes:
        if node.kind == "capture":
            formats = node.formats()
            tried = [node.try_format(format=entry["format"], native=True) for entry in formats]
            controls = [replace(control, remembered=None) for control in node.controls()]
            facts[node.name] = node.card, node.infrared, node.default_format, formats, tried, controls
    return facts
