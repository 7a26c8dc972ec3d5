"""Asks to block the cameras, with a password agent that prints a line and never answers."""

import os
from pathlib import Path

from gi.repository import Gio, GLib

AGENT = """<node><interface name="org.freedesktop.PolicyKit1.AuthenticationAgent"><method name="BeginAuthentication">
<arg type="s"/><arg type="s"/><arg type="s"/><arg type="a{ss}"/><arg type="s"/><arg type="a(sa{sv})"/>
</method></interface></node>"""
AUTHORITY = (
    "org.freedesktop.PolicyKit1",
    "/org/freedesktop/PolicyKit1/Authority",
    "org.freedesktop.PolicyKit1.Authority",
)

bus, unanswered = Gio.bus_get_sync(Gio.BusType.SYSTEM), []


def begin(*call):
    unanswered.append(call)
    print("prompted for", call[5][0], flush=True)


bus.register_object("/agent", Gio.DBusNodeInfo.new_for_xml(AGENT).interfaces[0], begin)
started = int(Path("/proc/self/stat").read_text().split()[21])
subject = ("unix-process", {"pid": GLib.Variant("u", os.getpid()), "start-time": GLib.Variant("t", started)})
bus.call_sync(
    *AUTHORITY, "RegisterAuthenticationAgent", GLib.Variant("((sa{sv})ss)", (subject, "C", "/agent")), None, 0, -1
)
request = ("org.v4l2d", "/org/v4l2d", "org.v4l2d.Manager1", "SetBlocked", GLib.Variant("(b)", [True]), None)
bus.call(*request, Gio.DBusCallFlags.ALLOW_INTERACTIVE_AUTHORIZATION, GLib.MAXINT, None, lambda *_: os._exit(1))
GLib.MainLoop().run()
