"""Finding devices, and what concerns the daemon as a whole: streams, the kill switch, rules and the settings."""

import os
from typing import Any, Unpack

from v4l2d import errors
from v4l2d.common import names, packing
from v4l2d.common.dbus.link import LARGEST_CALL
from v4l2d.common.rules import Rule
from v4l2d.common.text import listed, mode_text, quoted

from .connection import Connection, connect, look_up, one_connection
from .frames import Format
from .objects import Device, Node, Property, RemoteObject
from .options import CaptureOptions, wait_for
from .preview import ImportPreview
from .records import KnownDevice
from .stream import Stream

_ROOM_IN_A_CALL = LARGEST_CALL - 8  # Less the length that goes before the text.
Selector = str | os.PathLike[str]


class StreamInfo(RemoteObject):
    """Somebody's stream."""

    state = Property[str](names.STREAM)
    io = Property[str](names.STREAM)
    via = Property[str](names.STREAM, str)
    frames = Property[int](names.STREAM)
    dropped = Property[int](names.STREAM)
    measured_fps = Property[float](names.STREAM, float)
    error = Property[str](names.STREAM, str)
    client_pid = Property[int](names.STREAM)
    client_uid = Property[int](names.STREAM)
    client_name = Property[str](names.STREAM)
    app_id = Property[str](names.STREAM, str)

    @property
    def device_id(self) -> str:
        """Empty while the device is unplugged."""
        return str(self.interfaces[names.STREAM]["Device"].rpartition("/")[2])

    @property
    def camera_id(self) -> str:
        """The device's id, also while it is unplugged."""
        return str(self.interfaces[names.STREAM].get("DeviceId") or self.device_id)

    @property
    def format(self) -> Format:
        return Format.from_bus(self.interfaces[names.STREAM]["Format"])

    def is_from(self, node: Node) -> bool:
        return bool(self.interfaces[names.STREAM]["Node"] == node.object_path)

    def describe(self) -> str:
        """Such as `YUYV 640x480 at 30 fps (29.9 measured)`."""
        measured = f" ({self.measured_fps:.1f} measured)" if self.measured_fps else ""
        return mode_text(self.interfaces[names.STREAM]["Format"]) + measured

    def close(self) -> None:
        self._call(names.STREAM, "Close")


def devices() -> list[Device]:
    """The devices that are present, by name."""
    with connect() as connection:
        objects = connection.objects()
    found = (Device(connection.bus, path, objects) for path in objects if names.DEVICE in objects[path])
    return sorted(found, key=lambda each: each.name.casefold())


def device(selector: Selector = "default") -> Device:
    """Find a device by its id, alias, name, serial, `bus_info` or path."""
    text = as_text(selector)
    return look_up(lambda connection: _find_device(connection, text))


def _find_device(connection: Connection, selector: str) -> Device:
    try:
        path, objects = connection.call(names.ROOT, names.MANAGER, "DescribeDevice", "s", selector)
    except errors.NotSupported:  # The daemon of an earlier release.
        [path] = connection.call(names.ROOT, names.MANAGER, "FindDevice", "s", selector)
        objects = connection.objects()
    if path not in objects:
        raise errors.Disconnected(f"{quoted(selector)} has just been unplugged. Plug it in again.")
    return Device(connection.bus, path, objects)


def capture(selector: Selector = "default", **options: Unpack[CaptureOptions]) -> Stream:
    wait = options.pop("wait", None)

    def attempt() -> Stream:
        with one_connection():
            return capture_source(selector).capture(**options)

    return wait_for(attempt, wait)


def capture_source(selector: Selector) -> Device | Node:
    """The device, unless the selector is the path of one of its capture nodes."""
    found = device(selector)
    return next((node for node in nodes_at(found, selector) if node.can_capture), found)


def nodes_at(owner: Device, selector: Selector) -> list[Node]:
    """Its nodes that the selector leads to, if that is a path."""
    path = os.path.realpath(selector) if os.fspath(selector).startswith("/") else None
    return [node for node in owner.nodes if node.path == path]


def active_streams() -> list[StreamInfo]:
    with connect() as connection:
        objects = connection.objects()
    return [StreamInfo(connection.bus, path, objects) for path in objects if names.STREAM in objects[path]]


def is_blocked() -> bool:
    with connect() as connection:
        return bool(connection.properties(names.ROOT, names.MANAGER)["Blocked"])


def set_blocked(blocked: bool) -> None:
    call_manager("SetBlocked", "b", blocked)


def list_rules() -> list[Rule]:
    """Those that bind the caller's programs. An administrator gets all."""
    [entries] = call_manager("ListRules")
    return [Rule(each["program"], each["device"], each["rule"], each.get("uid")) for each in entries]


def set_rule(program: str, device: Selector, rule: str) -> None:
    """`rule` is `allow`, `deny`, or empty to remove it. An empty `device` is every camera."""
    if not (isinstance(program, str) and isinstance(rule, str)):
        raise errors.InvalidArgument('The program and the rule must be text, as in set_rule("zoom", "", "deny").')
    call_manager("SetRule", "sss", program, as_text(device), rule)


def set_default(selector: Selector) -> None:
    """An empty selector returns to the automatic choice."""
    call_manager("SetDefaultDevice", "s", as_text(selector))


def default_sharing() -> str:
    with connect() as connection:
        return str(connection.properties(names.ROOT, names.MANAGER).get("DefaultSharing", "off"))


def set_default_sharing(mode: str) -> None:
    """For each camera that has no setting of its own, also one that is plugged in later."""
    call_manager("SetDefaultSharing", "s", mode)


def forget(selector: Selector) -> None:
    call_manager("Forget", "s", as_text(selector))


def as_text(selector: object) -> str:
    text = os.fspath(selector) if isinstance(selector, os.PathLike) else selector
    if isinstance(text, str):
        return text
    try:
        choices = f" The devices are: {listed(f'{each.id} ({each.name})' for each in devices())}."
    except errors.DaemonUnavailable:
        choices = ""
    raise errors.InvalidArgument(f"{selector!r:.40} names no device. Give an id, alias, name or /dev path.{choices}")


def call_manager(member: str, signature: str = "", *values: object) -> list[Any]:
    with connect() as connection:
        return connection.call(names.ROOT, names.MANAGER, member, signature, *values)


def known_devices() -> list[KnownDevice]:
    """The devices that are present or remembered, by name."""
    return [KnownDevice.from_bus(entry) for entry in call_manager("ListKnown")[0]]


def export_settings(selector: Selector | None = None) -> str:
    """JSON, for all devices or for one."""
    if selector is None:
        return str(call_manager("ExportSettings")[0])
    return str(call_manager("ExportDeviceSettings", "s", as_text(selector))[0])


def import_settings(text: str) -> None:
    """Takes all of the JSON or none of it. What it does not name stays as it is."""
    if _checked_size(text) <= _ROOM_IN_A_CALL:
        call_manager("ImportSettings", "s", text)
    else:
        _send_settings("ImportCompressedSettings", text)


def preview_import(text: str) -> ImportPreview:
    """What `import_settings` would change. It raises the same errors, and changes nothing."""
    _checked_size(text)
    before = export_settings()
    return ImportPreview.between(before, *_send_settings("PreviewImport", text))


def _checked_size(text: str) -> int:
    if not isinstance(text, str):
        raise errors.InvalidArgument(f"The settings must be JSON text, not {type(text).__name__}. Read the file first.")
    if (size := len(text.encode(errors="replace"))) > packing.LARGEST_FILE:
        raise packing.too_large()
    return size


def _send_settings(member: str, text: str) -> list[Any]:
    packed = packing.pack(text)
    *parts, last = (packed[at : at + _ROOM_IN_A_CALL] for at in range(0, len(packed), _ROOM_IN_A_CALL))
    with connect() as connection:
        for part in parts:
            connection.call(names.ROOT, names.MANAGER, "SendSettingsPart", "ay", part)
        return connection.call(names.ROOT, names.MANAGER, member, "ay", last)


def move_settings(old: Selector, new: Selector) -> None:
    """Give the alias, the settings and the presets of one camera to the one that replaces it."""
    call_manager("MoveSettings", "ss", as_text(old), as_text(new))
