"""Reading a settings file into the changes that it asks for. Nothing here changes anything."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from v4l2d.common import ids, sharing
from v4l2d.common.relaxed_json import Item
from v4l2d.common.text import folded, printable, quoted, suggestion
from v4l2d.daemon.devices.device import Device
from v4l2d.daemon.devices.sharing import check_mode
from v4l2d.daemon.sources.v4l2.node import Node
from v4l2d.daemon.sources.v4l2.probe import NODE_KINDS

from .aliases import check_alias
from .exporting import FILE_FORMAT
from .file_checks import blaming, entries, fields, text, whole
from .importing_nodes import NODE_KEYS, PresentNode, read_node
from .store import MOST_DEVICES, NodeSettings, StoredState

_FILE_KEYS = ("format", "default", "twins", "devices")
_DEVICE_KEYS = ("name", "alias", "sharing", "nodes")
_NODE_NAME = re.compile(rf"({'|'.join(NODE_KINDS)})(0|[1-9][0-9]?)")
_LONGEST_NAME = 128


@dataclass
class DeviceChanges:
    name: str = ""
    alias: str | None = None
    alias_item: Item | None = None
    sharing: str | None = None
    nodes: dict[str, NodeSettings] = field(default_factory=dict)


@dataclass
class Changes:
    """What is None, or left out, stays as it is."""

    default: str | None
    twins: dict[str, dict[str, str]]
    devices: dict[str, DeviceChanges]


def named_ids(document: Item) -> list[str]:
    if isinstance(document.value, dict) and "shares" in document.value:
        raise document.mistake("This is the daemon's own state file. Import a file that `v4l2dctl export` wrote.")
    given = fields(document, _FILE_KEYS, (*_DEVICE_KEYS, *NODE_KEYS), '"devices", in the entry of a device')
    if "format" in given and (number := whole(given["format"], 1, 1 << 16)) != FILE_FORMAT:
        raise given["format"].mistake(f"The file has format {number}, and this v4l2d reads {FILE_FORMAT}. Upgrade it.")
    if len(devices := entries(given.get("devices"))) > MOST_DEVICES:
        raise given["devices"].mistake(f"There may be {MOST_DEVICES} devices. Remove some.")
    return list(devices)


class Reader:
    def __init__(self, state: StoredState, devices: Mapping[str, Device], nodes: Mapping[Node, PresentNode]) -> None:
        """`devices` are those that are present, and `nodes` those of them that the file names and that answer."""
        self._state = state
        self._devices = devices
        self._nodes = nodes
        self._known = {*state.known_ids(), *devices}

    def read(self, document: Item) -> Changes:
        given = entries(document)
        devices = {self._id(item, key): self._device(item, key) for key, item in entries(given.get("devices")).items()}
        default = self._default(given["default"], devices) if "default" in given else None
        twins = {self._id(item, key): self._ports(item, key) for key, item in entries(given.get("twins")).items()}
        return Changes(default, twins, devices)

    def _id(self, item: Item, word: str) -> str:
        if word in self._known:
            return word
        meant = self._state.alias_holder(word) or next((id_ for id_ in self._known if folded(id_) == folded(word)), "")
        is_cut_usb_id = word.lower().startswith("usb_") and not re.match("usb_[0-9a-f]{4}_[0-9a-f]{4}_", word)
        if meant or is_cut_usb_id or not ids.may_be_id(word):
            nearest = meant or next(iter(difflib.get_close_matches(word[:100], sorted(self._known), n=1)), "")
            way_out = f'Did you mean "{nearest}"?' if nearest else "One is like usb_046d_0825_A1."
            raise item.mistake(f"{quoted(word)} is no device id. {way_out} `v4l2dctl list --all` shows the ids.")
        return word

    def _default(self, item: Item, devices: Mapping[str, DeviceChanges]) -> str:
        if not (word := text(item)):
            return ""
        by_alias = (key for key, each in devices.items() if each.alias and folded(each.alias) == folded(word))
        device_id = next(by_alias, None) or self._id(item, word)
        if (device := self._devices.get(device_id)) and not device.capture_node:
            raise item.mistake(f"{device.name} captures no video, so it cannot be the default.")
        return device_id

    def _ports(self, item: Item, plain_id: str) -> dict[str, str]:
        """The record of which twin is on which port may grow. A change would hand one twin the other's settings."""
        here = {
            each.fingerprint.port: each.id for each in self._devices.values() if each.fingerprint.plain_id == plain_id
        }
        known = here | self._state.twins.get(plain_id, {})
        ports: dict[str, str] = {}
        for port, member in entries(item).items():
            device_id = self._id(member, text(member))
            if not device_id.startswith(plain_id) or printable(port) != port:
                raise member.mistake(f"Expected a port, and an id that begins with {plain_id}.")
            if len(ports) >= MOST_DEVICES:
                raise member.mistake(f"There may be {MOST_DEVICES} twins. Remove some.")
            for other_port, other_id in known.items():
                if (other_port == port) != (other_id == device_id):
                    raise member.mistake(
                        f"Here {other_id} is the camera on {quoted(other_port)}. "
                        'Remove "twins", and use the ids that `v4l2dctl list --all` shows.'
                    )
            ports[port] = known[port] = device_id
        return ports

    def _device(self, item: Item, device_id: str) -> DeviceChanges:
        given, changes = fields(item, _DEVICE_KEYS, NODE_KEYS, '"nodes": {"capture0": {...}}'), DeviceChanges()
        device = self._devices.get(device_id)
        if "name" in given:
            changes.name = printable(text(given["name"]).strip())[:_LONGEST_NAME]
        if alias := given.get("alias"):
            word = text(alias)
            with blaming(alias):
                changes.alias, changes.alias_item = check_alias(word), alias
        if mode := given.get("sharing"):
            changes.sharing = folded(text(mode))
            with blaming(mode):
                check_mode(changes.sharing)
            if changes.sharing != sharing.OFF and device and not device.capture_node:
                raise mode.mistake(f"{device.name} captures no video, so there is nothing to share.")
        stored = self._state.devices[device_id].nodes if device_id in self._state.devices else {}
        for name, member in entries(given.get("nodes")).items():
            if name not in stored and not (name in device.nodes if device else _NODE_NAME.fullmatch(name)):
                choices = device.nodes if device else [f"{kind}0" for kind in NODE_KINDS]
                raise member.mistake(f"There is no node {quoted(name)}. {suggestion(name, choices)}")
            present = self._nodes.get(device.nodes[name]) if device and name in device.nodes else None
            changes.nodes[name] = read_node(member, stored.get(name, NodeSettings()), present)
        return changes
