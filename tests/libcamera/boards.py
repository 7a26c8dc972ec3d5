"""The media graphs of machines that need libcamera, as simulated nodes. Each device is a place of the rig."""

import os
from dataclasses import replace

from v4l2d.simulator.spec import DeviceSpec, NodeSpec

_RAW, _META, _PROCESSED, _INPUT, _CODEC = 0x25200001, 0x24A00000, 0x04200001, 0x04200002, 0x04204000
_UNUSED_MAJOR, _FIRST_MINOR = 4001, 100  # The rig names a node after its minor.


def _device(first_minor, driver, model, bus_info, flags, sensors=(), serial=""):
    """Its media node comes first, then its video nodes, then its sensors' subdevices."""
    nodes = [
        NodeSpec("media", 0, has_sensor=bool(sensors)),
        *(NodeSpec(flags=each, inputs=("Webcam",) if each == _RAW else (), sizes=((320, 240),)) for each in flags),
        *(NodeSpec("v4l-subdev", 0, card=name.encode()) for name in sensors),
    ]
    numbered = (
        replace(node, number=(_UNUSED_MAJOR, _FIRST_MINOR + first_minor + index)) for index, node in enumerate(nodes)
    )
    return DeviceSpec(tuple(numbered), model.encode(), bus_info, driver, serial)


def system_devices(*devices):
    """As libcamera lists them: the capture nodes of all the devices in a pipeline."""
    nodes = (node for device in devices for node in device.nodes)
    return [os.makedev(*node.number) for node in nodes if node.flags in (_RAW, _META, _PROCESSED)]


def _isp(first_minor, name, bus_info):
    return _device(first_minor, name, name, bus_info, (_INPUT, _PROCESSED, _PROCESSED, _META))


PI_4 = {
    "unicam": _device(0, "unicam", "unicam", "platform:fe801000.csi", (_RAW, _META), ["imx708 10-001a"]),
    "isp": _isp(10, "bcm2835-isp", "platform:bcm2835-isp"),
    "spare": _isp(20, "bcm2835-isp", "platform:bcm2835-isp"),
    "codec": _device(30, "bcm2835-codec", "bcm2835-codec", "platform:bcm2835-codec", (_CODEC,) * 2, serial="0000"),
}
PI_5 = {
    "cfe0": _device(0, "rp1-cfe", "rp1-cfe", "platform:1f00110000.csi", (_RAW, _META, _RAW), ["imx219 6-0010"]),
    "cfe1": _device(10, "rp1-cfe", "rp1-cfe", "platform:1f00128000.csi", (_RAW, _META, _RAW), ["imx219 4-0010"]),
    "be0": _isp(20, "pispbe", "platform:1000880000.pisp_be"),
    "be1": _isp(30, "pispbe", "platform:1000880000.pisp_be"),
}
IPU6 = _device(0, "intel-ipu6", "ipu6", "PCI:0000:00:05.0", (_RAW,) * 8, ["ov2740 4-0036", "ov8865 3-0010"])

# The limits of a Raspberry Pi's controls in libcamera 0.5 and later, for a sensor with a lens motor.
PI_CONTROLS = {
    "AeEnable": [False, True, True],
    "ExposureTimeMode": [0, 1, 0],
    "AnalogueGainMode": [0, 1, 0],
    "ExposureTime": [26, 112015443, 20000],
    "AnalogueGain": [1.1228070259094238, 16.0, 1.0],
    "AwbEnable": [False, True, None],
    "ColourGains": [0.0, 32.0, None],
    "ColourTemperature": [100, 100000, None],
    "Brightness": [-1.0, 1.0, 0.0],
    "Contrast": [0.0, 32.0, 1.0],
    "Saturation": [0.0, 32.0, 1.0],
    "Sharpness": [0.0, 16.0, 1.0],
    "AfMode": [0, 2, 0],
    "LensPosition": [0.0, 15.0, 1.0],
}


def bind_sensor(media_node):
    """For `rig.apply`."""
    media_node.spec = replace(media_node.spec, has_sensor=True)
