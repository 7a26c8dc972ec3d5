#!/usr/bin/python3
"""Follow the cameras with GLib alone, as a GTK app would. Usage: glib_object_manager.py [--session]"""

import sys

from gi.repository import Gio, GLib


def report(event: str, remote: Gio.DBusObject) -> None:
    if device := remote.get_interface("org.v4l2d.Device1"):
        print(event, *(device.get_cached_property(name).unpack() for name in ("Id", "Name")), flush=True)


bus = Gio.BusType.SESSION if "--session" in sys.argv else Gio.BusType.SYSTEM
manager = Gio.DBusObjectManagerClient.new_for_bus_sync(bus, 0, "org.v4l2d", "/org/v4l2d", None, None, None)
manager.connect("object-added", lambda _, remote: report("added", remote))
manager.connect("object-removed", lambda _, remote: report("removed", remote))
for remote in manager.get_objects():
    report("present", remote)
GLib.MainLoop().run()
