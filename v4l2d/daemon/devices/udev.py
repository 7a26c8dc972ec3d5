"""The machine's real nodes, from udev."""

import asyncio
import errno
import logging
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import pyudev

from v4l2d.common.sharing import LOOPBACK_SUFFIX, real_path
from v4l2d.common.text import from_device
from v4l2d.daemon.sources.v4l2.records import NodeListener, NodeRecord, UsbDevice
from v4l2d.kernel.handle import KernelFile

log = logging.getLogger(__name__)
_SUBSYSTEMS = ("video4linux", "media")
_USB_VIDEO_CONTROL = ("0e", "01")


@contextmanager
def _logging_failure(subject: str) -> Iterator[None]:
    """A node that cannot be handled must not hide the others."""
    try:
        yield
    except Exception:
        log.exception("Looking at %s failed", subject)


def _attribute(directory: Path, name: str) -> str:
    try:
        return from_device((directory / name).read_bytes())
    except OSError:
        return ""


def _usb_interface(syspath: Path) -> Path | None:
    return next((above for above in syspath.parents if (above / "bInterfaceNumber").exists()), None)


def _parent(syspath: Path) -> Path:
    if interface := _usb_interface(syspath):
        return interface.parent
    parent = syspath.parent.parent if syspath.parent.name == "video4linux" else syspath.parent
    return parent if (parent / "uevent").exists() else syspath


def _usb_device(directory: Path) -> UsbDevice:
    root_hub = next(above for above in (directory, *directory.parents) if above.name.startswith("usb"))
    return UsbDevice(
        vendor_id=_attribute(directory, "idVendor"),
        product_id=_attribute(directory, "idProduct"),
        product=_attribute(directory, "product"),
        serial=_attribute(directory, "serial"),
        port=f"usb-{root_hub.parent.name}-{_attribute(directory, 'devpath')}",
        removable=_attribute(directory, "removable") == "removable",
    )


def _open_node(path: str) -> KernelFile:
    """A node that is shared in place is covered by a link, and has a second name for as long as it is."""
    try:
        return KernelFile(path)
    except OSError as error:
        if error.errno != errno.ELOOP:
            raise
    with suppress(FileNotFoundError):  # The cover has just gone.
        return KernelFile(real_path(path))
    return KernelFile(path)


def _record(device: pyudev.Device) -> NodeRecord | None:
    """None if the node has gone again."""
    syspath = Path(device.sys_path)
    try:
        instance = syspath.stat().st_ino
        interface = _usb_interface(syspath)
        record = NodeRecord(
            syspath=str(syspath),
            path=device.device_node,
            number=(os.major(device.device_number), os.minor(device.device_number)),
            parent=str(_parent(syspath)),
            open=partial(_open_node, device.device_node),
            instance=instance,
            name=_attribute(syspath, "name"),
            index=int(_attribute(syspath, "index") or 0),
            usb=_usb_device(interface.parent) if interface else None,
            interface=int(_attribute(interface, "bInterfaceNumber") or "0", 16) if interface else 0,
            interface_name=_attribute(interface, "interface") if interface else "",
            infrared=device.properties.get("ID_INFRARED_CAMERA") == "1",
        )
        # An unplug in the meantime leaves the attributes empty, which would make another identity.
        return record if device.device_node and syspath.stat().st_ino == instance else None
    except OSError:
        return None


def _is_our_loopback(device: pyudev.Device) -> bool:
    """It shows a camera that is listed already."""
    is_virtual = device.sys_path.startswith("/sys/devices/virtual/")
    return bool(is_virtual and _attribute(Path(device.sys_path), "name").endswith(LOOPBACK_SUFFIX))


def _entries(directory: Path, prefix: str) -> list[Path]:
    """An unplug can remove the directory at any moment, and `Path.glob` would raise."""
    with suppress(OSError):
        return [entry for entry in directory.iterdir() if entry.name.startswith(prefix)]
    return []


def _driver_is_at_work(parent: Path) -> bool:
    """Whether the kernel is still making, or removing, nodes of this hardware."""
    interfaces = _entries(parent, f"{parent.name}:")
    for interface in interfaces:
        kind = (_attribute(interface, "bInterfaceClass"), _attribute(interface, "bInterfaceSubClass"))
        if kind == _USB_VIDEO_CONTROL and not _entries(interface, "media"):
            return True
    states = (_attribute(bound, "driver/module/initstate") for bound in (parent, *interfaces))
    return any(state in ("coming", "going") for state in states)


class UdevHotplug:
    def __init__(self) -> None:
        self._context = pyudev.Context()
        self._has_udevd = Path("/run/udev/control").exists()
        self._parents: dict[str, str] = {}  # Of each node reported, by its syspath.

    def start(self, listener: NodeListener) -> None:
        self._listener = listener
        try:
            # Containers have no udevd, but still get the kernel's own events.
            self._monitor = pyudev.Monitor.from_netlink(self._context, "udev" if self._has_udevd else "kernel")
            for subsystem in _SUBSYSTEMS:
                self._monitor.filter_by(subsystem)
            self._monitor.start()
        except OSError as error:
            log.warning("Cannot follow udev (%s): cameras plugged in later will be missed", error)
        else:
            self._socket = socket.socket(fileno=os.dup(self._monitor.fileno()))
            asyncio.get_running_loop().add_reader(self._socket, self._read_events)
        self._enumerate()

    def unsettled(self) -> set[str]:
        parents = set()
        with _logging_failure("sysfs"):
            present = {device.sys_path: device for device in self._list()}
            parents = {parent for syspath, parent in self._parents.items() if syspath not in present}
            for syspath, device in present.items():
                if syspath not in self._parents or (self._has_udevd and not device.is_initialized):
                    parents.add(str(_parent(Path(syspath))))
            parents |= {parent for parent in set(self._parents.values()) if _driver_is_at_work(Path(parent))}
        return parents

    def _list(self) -> list[pyudev.Device]:
        devices = (device for name in _SUBSYSTEMS for device in self._context.list_devices(subsystem=name))
        return [device for device in devices if not _is_our_loopback(device)]

    def _enumerate(self) -> None:
        devices = self._list()
        for syspath in self._parents.keys() - {device.sys_path for device in devices}:
            self._vanish(syspath)
        for device in devices:
            self._appear(device)

    def _read_events(self) -> None:
        # After an overflow, pyudev's poll() fails for as long as the socket's error stays unread.
        lost_events = bool(self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))
        try:
            while device := self._monitor.poll(timeout=0):
                if device.action == "remove":
                    self._vanish(device.sys_path)
                else:
                    self._appear(device)
        except OSError:
            lost_events = True
        if lost_events:
            log.warning("Some udev events were lost; looking at all devices again")
            self._enumerate()

    def _appear(self, device: pyudev.Device) -> None:
        with _logging_failure(device.sys_path):
            if not _is_our_loopback(device) and (record := _record(device)):
                self._parents[record.syspath] = record.parent
                self._listener.node_appeared(record)

    def _vanish(self, syspath: str) -> None:
        if self._parents.pop(syspath, None):
            with _logging_failure(syspath):
                self._listener.node_vanished(syspath)
