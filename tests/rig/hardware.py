"""Kinds of hardware, as the simulated driver plays them."""

from dataclasses import replace

from v4l2d.daemon.devices.records import UsbDevice
from v4l2d.simulator.spec import CAMERA, DEMO_CAMERA, HDMI, TV, DeviceSpec, NodeSpec

METADATA = NodeSpec(flags=0x04A00000)
MEDIA = NodeSpec("media", 0)
SMALL = ((320, 240), (640, 480))
COLOUR = NodeSpec(sizes=SMALL)


def webcam(port=1, serial="A1", name="HD Webcam", nodes=(COLOUR, METADATA, MEDIA), card=None):
    usb = UsbDevice("046d", "0825", name, serial, f"usb-0000:00:14.0-{port}")
    return DeviceSpec(nodes, card or name.encode(), usb.port, "uvcvideo", serial, usb)


def board(*nodes, bus_info="platform:board", driver="board", serial=""):
    return DeviceSpec(nodes, driver.encode(), bus_info, driver, serial)


def plain(**changes):
    return board(replace(COLOUR, **changes))


TV_CARD = board(NodeSpec(inputs=(TV,), formats=("YUYV",)))
GRABBER = board(NodeSpec(inputs=(HDMI,), formats=("YUYV",)))
MULTI_PLANAR = CAMERA & ~0x1000001 | 0x1000
DEMO = DEMO_CAMERA
