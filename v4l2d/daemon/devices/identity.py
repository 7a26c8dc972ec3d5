"""Lasting ids and unique names. docs/identity.md gives the rules; ids must never change."""

import itertools
import zlib
from collections import defaultdict
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass

from v4l2d.common.ids import slug
from v4l2d.common.text import folded

_LONGEST_SERIAL_SHOWN = 40
_LONGEST_PLACE_SHOWN = 80


@dataclass(frozen=True)
class Fingerprint:
    scope: str  # Vendor and product, or else the driver.
    serial: str
    bus_info: str
    port: str  # Where it is attached, which is all that tells twins apart.

    @property
    def key_source(self) -> str:
        return "serial" if self.serial else "bus_info"

    @property
    def plain_id(self) -> str:
        """The id of a device that has no twin."""
        scope = slug(self.scope) or "device"
        if not self.serial:
            return f"{scope}_at_{_place(self.bus_info)}"
        shown = slug(self.serial)[:_LONGEST_SERIAL_SHOWN]
        if shown == self.serial and shown.isalnum():
            return f"{scope}_{shown}"
        # The slug loses something, and serials that differ only there must still get different ids.
        return "_".join(filter(None, (scope, shown, f"{zlib.crc32(self.serial.encode()):08x}")))


def _place(text: str) -> str:
    return slug(text.removeprefix("usb-"))[-_LONGEST_PLACE_SHOWN:] or "unknown"


def id_at(plain_id: str, port: str) -> str:
    """The id of a device that shares its plain id with one that was seen before it."""
    return f"{plain_id}_at_{_place(port)}"


def unused(wanted: str, taken: Container[str]) -> str:
    candidates = itertools.chain([wanted], (f"{wanted}_{number}" for number in itertools.count(2)))
    return next(candidate for candidate in candidates if candidate not in taken)


def assign_id(
    new: Fingerprint, present: Mapping[str, Fingerprint], twin_ports: Mapping[str, str]
) -> tuple[str, dict[str, str]]:
    """Choose the id of a new device.

    `twin_ports` maps ports to ids for the twins of this device, as far as they are remembered.
    Returns the id and what to remember now, which is nothing unless the device has a twin.
    """
    plain_id, ports = new.plain_id, dict(twin_ports)
    for device_id, other in present.items():
        if device_id.startswith(plain_id) and other.plain_id == plain_id:
            ports.setdefault(other.port, device_id)
    if ports and new.port not in ports:
        ports[new.port] = unused(id_at(plain_id, new.port), {*present, *ports.values()})
    return unused(ports.get(new.port, plain_id), present), ports


def assign_names(devices: Mapping[str, tuple[str, Fingerprint]]) -> dict[str, str]:
    """Make a menu label for each id from its product name. Equal names get what tells them apart."""
    details: tuple[Callable[[Fingerprint], str], ...] = (
        lambda fingerprint: fingerprint.serial,
        lambda fingerprint: _short_place(fingerprint.bus_info),
        lambda fingerprint: fingerprint.bus_info,
    )
    by_product = defaultdict(list)
    for device_id, (product, _) in devices.items():
        by_product[folded(product)].append(device_id)
    names = {}
    for ids in by_product.values():
        options = ([detail(devices[device_id][1]) for device_id in ids] for detail in details)
        telling = next((texts for texts in options if all(texts) and len(set(texts)) == len(ids)), ids)
        for device_id, text in zip(ids, telling, strict=True):
            product = devices[device_id][0]
            names[device_id] = product if len(ids) == 1 else f"{product} ({text})"
    # A product name can itself look like a label made above.
    taken: set[str] = set()
    for device_id in sorted(names):
        while folded(names[device_id]) in taken:
            names[device_id] += f" ({device_id})"
        taken.add(folded(names[device_id]))
    return names


def _short_place(bus_info: str) -> str:
    if bus_info.startswith("usb-"):
        return f"port {bus_info.rpartition('-')[2]}"
    return bus_info.partition(":")[2].strip()
