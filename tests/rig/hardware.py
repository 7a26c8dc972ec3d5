"""Kinds of hardware, as the simulated driver plays them."""

import itertools
import json
from dataclasses import replace

from v4l2d.daemon.sources.v4l2.records import UsbDevice
from v4l2d.simulator.spec import CAMERA, DEMO_CAMERA, HDMI, TV, DeviceSpec, NodeSpec
from v4l2d.simulator.uvc import node as uvc
from v4l2d.simulator.uvc import profile as profiles

METADATA = NodeSpec(flags=0x04A00000)
MEDIA = NodeSpec("media", 0)
SMALL = ((320, 240), (640, 480))
COLOUR = NodeSpec(sizes=SMALL)


def webcam(port=1, serial="A1", name="HD Webcam", nodes=(COLOUR, METADATA, MEDIA), card=None):
    usb = UsbDevice("046d", "0825", name, serial, f"usb-0000:00:14.0-{port}")
    return DeviceSpec(nodes, card or name.encode(), usb.port, "uvcvideo", serial, usb)


def profile(source, port=1, **changes):
    """A webcam from a profile's name, path or dict. A dict's frames may be bytes. `changes` replace keys at its top."""
    loaded = profiles.parse(source | changes) if isinstance(source, dict) else profiles.load(source, **changes)
    return uvc.webcam(loaded, f"usb-0000:00:14.0-{port}")


def profile_file(source, directory):
    """The same source as a path, for `--profile` in the lab."""
    if not isinstance(source, dict):
        return profiles.find(source)
    paths = (path for number in itertools.count() if not (path := directory / f"staged-{number}").exists())

    def as_file(frame):
        if isinstance(frame, bytes):
            frame, data = next(paths), frame
            frame.write_bytes(data)
        return str(frame)

    return as_file(json.dumps(source, default=as_file).encode())


def board(*nodes, bus_info="platform:board", driver="board", serial=""):
    return DeviceSpec(nodes, driver.encode(), bus_info, driver, serial)


def plain(**changes):
    return board(replace(COLOUR, **changes))


TV_CARD = board(NodeSpec(inputs=(TV,), formats=("YUYV",)))
GRABBER = board(NodeSpec(inputs=(HDMI,), formats=("YUYV",)))
MULTI_PLANAR = CAMERA & ~0x1000001 | 0x1000
DEMO = DEMO_CAMERA
