"""Following hotplug and other changes."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from v4l2d import errors
from v4l2d.common import names
from v4l2d.common.dbus.messages import Message

from .channel import readable
from .connection import OWNER_RULE, Closable, Objects, connect, no_auto_start
from .options import wait_for

_RULES = (f"type='signal',sender='{names.SERVICE}'", OWNER_RULE)


@dataclass(frozen=True)
class Event:
    kind: str  # docs/python.md lists the kinds.
    device: str = ""  # The device's id.
    name: str = ""  # The device's name.
    object_path: str = names.ROOT
    values: dict[str, Any] = field(default_factory=dict)


class Monitor(Closable):
    """Iterating gives events as they come. When the daemon restarts, all devices go and come back."""

    def __init__(self, present: bool) -> None:
        self._connection = connect()
        self._objects: Objects = {}
        self._names: dict[str, str] = {}  # By id, for the streams that outlast their device.
        self._events: deque[Event] = deque()
        try:
            for rule in _RULES:
                self._connection.ask_bus("AddMatch", "s", rule)
            self._load()
        except BaseException:
            self.close()
            raise
        if not present:
            self._events.clear()

    def __iter__(self) -> Iterator[Event]:
        return iter(self.read, None)

    def fileno(self) -> int:
        """For an event loop: when it is readable, call `read(0)` until that gives None."""
        return self._connection.fileno()

    def close(self) -> None:
        self._connection.close()

    def read(self, timeout: float | None = None) -> Event | None:
        """None if nothing happens in time."""
        deadline = None if timeout is None else time.monotonic() + timeout
        while not self._events:
            if self._connection.signals:
                self._hear(self._connection.signals.popleft())
            elif readable([self], deadline):
                self._connection.receive()
            elif deadline is not None and time.monotonic() >= deadline:  # One wait lasts a day at most.
                return None
        return self._events.popleft()

    def _load(self) -> None:
        for path, interfaces in self._connection.objects().items():
            self._add(path, interfaces)

    def _hear(self, signal: Message) -> None:
        if signal.destination:  # Not matched by our rules, so it could be from anyone.
            return
        values = signal.values()
        match signal.member:
            case "InterfacesAdded":
                self._add(*values)
            case "InterfacesRemoved":
                self._remove(*values)
            case "PropertiesChanged":
                self._objects.get(signal.path, {}).get(values[0], {}).update(values[1])
                self._report_once("changed", signal.path, values[0], values[1])
            case "ControlsChanged":
                self._report_once("controls", signal.path, signal.interface, values[0])
            case "FormatsChanged":
                self._report_once("formats", signal.path, signal.interface, {})
            case "CaptureDenied":
                self._report("denied", *values)
            case "RulesChanged":
                self._report("rules", signal.path, {})
            case "NameOwnerChanged" if values[2]:
                with suppress(errors.DaemonUnavailable), no_auto_start():  # It may have been stopped since.
                    self._load()
            case "NameOwnerChanged":
                for path in reversed(list(self._objects)):
                    self._remove(path, list(self._objects[path]))

    def _add(self, path: str, interfaces: dict[str, dict[str, Any]]) -> None:
        known = self._objects.setdefault(path, {})
        is_new = not known
        known.update(interfaces)
        for interface, kind in ((names.DEVICE, "added"), (names.STREAM, "stream-added")):
            if is_new and interface in interfaces:
                self._report(kind, path, dict(interfaces[interface]))

    def _remove(self, path: str, interfaces: list[str]) -> None:
        known = self._objects.get(path, {})
        for interface, kind in ((names.DEVICE, "removed"), (names.STREAM, "stream-removed")):
            if interface in interfaces and interface in known:
                self._report(kind, path, known[interface])
        for interface in interfaces:
            known.pop(interface, None)
        if not known:
            self._objects.pop(path, None)

    def _report_once(self, kind: str, path: str, interface: str, values: dict[str, Any]) -> None:
        """A device repeats the signals of its capture node, so that node's own are left out."""
        if interface == names.NODE or self._device_of(path).get("CaptureNode") != path:
            self._report(kind, path, values)

    def _report(self, kind: str, path: str, values: dict[str, Any]) -> None:
        device = self._device_of(path)
        device_id = device.get("Id") or self._objects.get(path, {}).get(names.STREAM, {}).get("DeviceId", "")
        if device:
            self._names[device_id] = device.get("Name", "")
        self._events.append(Event(kind, device_id, self._names.get(device_id, ""), path, values))

    def _device_of(self, path: str) -> dict[str, Any]:
        own = self._objects.get(path, {})
        owner = (own.get(names.NODE) or own.get(names.STREAM) or {}).get("Device", path)
        return self._objects.get(owner, {}).get(names.DEVICE, {})


def monitor(present: bool = False, wait: bool | float | None = None) -> Monitor:
    """With `present`, begin with an event for each device and stream that is there. `wait` waits for the daemon."""
    return wait_for(lambda: Monitor(present), wait)
