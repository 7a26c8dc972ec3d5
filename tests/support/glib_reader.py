"""A client that shares no code with v4l2d: GLib's D-Bus, and a plain read of the pipe."""

import json
import os
import sys
import zlib

from gi.repository import Gio, GLib

selector, count = sys.argv[1], int(sys.argv[2])
bus = Gio.bus_get_sync(Gio.BusType.SESSION if os.environ.get("V4L2D_BUS") == "session" else Gio.BusType.SYSTEM)


def call(path, interface, member, signature, *values):
    arguments = GLib.Variant(signature, values)
    return bus.call_with_unix_fd_list_sync("org.v4l2d", path, interface, member, arguments, None, 0, -1, None, None)


[device], _ = call("/org/v4l2d", "org.v4l2d.Manager1", "FindDevice", "(s)", selector)
options = {"format": GLib.Variant("s", "yuyv"), "frames": GLib.Variant("i", count)}
options |= {"width": GLib.Variant("q", 320), "height": GLib.Variant("d", 240)}
(_, _, described), descriptors = call(device, "org.v4l2d.VideoCapture1", "Capture", "(a{sv})", options)
frames = []
with os.fdopen(descriptors.steal_fds()[0], "rb") as pipe:
    while frame := pipe.read(described["frame-size"]):
        is_even = frame[8:] == frame[:1] * (len(frame) - 8)
        number = int.from_bytes(frame[:8], "little")
        frames.append({"size": len(frame), "number": number, "even": is_even, "foot": zlib.crc32(frame[-640:])})
print(json.dumps({"format": described, "frames": frames}))
