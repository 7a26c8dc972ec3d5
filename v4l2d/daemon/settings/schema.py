"""What the daemon remembers, and its two files: state.json, and the one that users export and import.

To store something new, add a field with a `SettingsKey` to one of the three records. It is then loaded, saved,
exported, imported and merged. docs/administration.md and docs/settings.md describe the two files.
"""

import copy
import json
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Annotated, Any, TypeVar, get_args

from v4l2d import errors
from v4l2d.common import sharing
from v4l2d.common.relaxed_json import Item
from v4l2d.common.rules import Rules
from v4l2d.common.text import folded, is_control, printable
from v4l2d.daemon.controls.presets import Presets, put_preset
from v4l2d.daemon.controls.values import is_action_name
from v4l2d.kernel.control_ids import IDS_BY_NAME
from v4l2d.kernel.controls import Value, control_name
from v4l2d.kernel.crop import Rect

from . import checks, rules
from .checks import ImportScope, PresentDevice, entries, text

FORMAT = 1  # Of both files.

Changes = dict[str, Any]  # New values, by field of a record. For `devices` and `nodes`, the changes of each.
_Record = TypeVar("_Record", "NodeSettings", "DeviceSettings", "StoredState")


@dataclass(frozen=True)
class SettingsKey:
    read: Callable[[Item], Any]  # From either file. It must take all that any release has stored.
    check: Callable[[Item, ImportScope], Any] | None = None  # Replaces `read` in an import. None means no change.
    merge: Callable[[Any, Any, str], Any] = lambda stored, new, device_id: new  # It must not change `stored`.
    export: Callable[[Any], object] = lambda stored: stored
    # The rest is for `StoredState` only.
    needs_administrator: bool = False
    # For a dict by device id: the key under which the users' file has each value, in its device's entry.
    # The four functions then take one device's value.
    in_device: str = ""


def spellings(name: str) -> list[str]:
    """A control may have been remembered under a kernel that had another name for it."""
    own = control_name(name)
    return [name, own, *(other for other, other_id in IDS_BY_NAME.items() if other_id == IDS_BY_NAME.get(own))]


def merged_controls(stored: Mapping[str, Value], new: Mapping[str, Value], _: str = "") -> dict[str, Value]:
    outdated = {other for name in new for other in spellings(name) if other != name}
    return {name: value for name, value in stored.items() if name not in outdated} | dict(new)


def _without_actions(values: Mapping[str, Value]) -> dict[str, Value]:
    """The first release stored speeds and relative moves too."""
    return {name: value for name, value in values.items() if not is_action_name(name)}


def _merged_presets(stored: Presets, new: Presets, device_id: str) -> Presets:
    presets = dict(stored)
    for name, values in new.items():
        put_preset(presets, name, values, device_id)
    return presets


@dataclass
class NodeSettings:
    input: Annotated[int | None, SettingsKey(checks.input_number, checks.input_number)] = None
    standard: Annotated[str | None, SettingsKey(text, checks.standard)] = None
    crop: Annotated[Rect | None, SettingsKey(checks.stored_crop, checks.crop)] = None
    controls: Annotated[
        dict[str, Value], SettingsKey(checks.stored_controls, checks.controls, merged_controls, _without_actions)
    ] = field(default_factory=dict)
    presets: Annotated[Presets, SettingsKey(checks.stored_presets, checks.presets, _merged_presets)] = field(
        default_factory=dict
    )

    @property
    def needs_restoring(self) -> bool:
        return replace(self, presets={}) != NodeSettings()


_Nodes = dict[str, NodeSettings]


def _read_nodes(item: Item) -> _Nodes:
    return {name: _load(NodeSettings, each) for name, each in entries(item).items()}


def _check_nodes(item: Item, scope: ImportScope) -> Changes:
    changes = {}
    for name, member in entries(item).items():
        here = replace(scope, node=checks.named_node(member, name, scope))
        given = checks.fields(member, _keys(NodeSettings))
        changes[name] = _import(given, scope.stored.get(name, NodeSettings()), here)
    return changes


def _merged_nodes(stored: _Nodes, new: Changes, device_id: str) -> _Nodes:
    nodes = dict(stored)
    for name, changes in new.items():
        node = nodes[name] = copied(nodes.get(name, NodeSettings()))
        if changes.get("input") not in (None, node.input or 0):
            node.crop = None  # A crop belongs to its input.
        merge(node, changes, device_id)
    return nodes


def _export_nodes(nodes: _Nodes) -> Changes:
    return _without_empty({name: exported(nodes[name]) for name in sorted(nodes)})


@dataclass
class DeviceSettings:
    """Whoever may configure cameras may change or forget all of this."""

    alias: Annotated[str, SettingsKey(lambda item: checks.checked(item, checks.check_alias, text(item)))] = ""
    nodes: Annotated[_Nodes, SettingsKey(_read_nodes, _check_nodes, _merged_nodes, _export_nodes)] = field(
        default_factory=dict
    )

    @property
    def is_empty(self) -> bool:
        return self == DeviceSettings(nodes=dict.fromkeys(self.nodes, NodeSettings()))


@dataclass(frozen=True)
class Share:
    """It stays when sharing is turned off, so that the camera gets the same path and name the next time."""

    mode: str
    number: int
    name: str
    follows_default: bool = False  # The camera has no setting of its own, and `mode` came from `default_sharing`.


def _read_share(item: Item) -> Share:
    mode, number, name = (entries(item).get(key, replace(item, value=None)) for key in ("mode", "number", "name"))
    checks.checked(mode, checks.check_mode, text(mode))
    if "in_place" in item.value and item.value["in_place"].value is True and mode.value == sharing.EXCLUSIVE:
        mode = replace(mode, value=sharing.IN_PLACE)
    follows = (
        item.value["follows_default"].value is True if "follows_default" in item.value else mode.value == sharing.OFF
    )
    return Share(
        mode.value, checks.whole(number, 0, sharing.NUMBER_LIMIT - 1), printable(text(name)), follows_default=follows
    )


def _read_twins(item: Item) -> dict[str, dict[str, str]]:
    return {
        plain_id: {port: checks.stored_id(twin, text(twin)) for port, twin in entries(ports).items()}
        for plain_id, ports in entries(item).items()
    }


_DEFAULT = SettingsKey(lambda item: text(item) and checks.stored_id(item, item.value), checks.default_device)
_TWINS = SettingsKey(
    _read_twins,
    checks.new_twins,
    merge=lambda stored, new, _: stored | {key: ports | stored.get(key, {}) for key, ports in new.items()},
    needs_administrator=True,  # A twin's record decides its id, and sharing goes by the id.
)
_SHARES = SettingsKey(
    _read_share,
    checks.new_sharing_mode,
    merge=lambda stored, *_: stored,  # `devices.sharing` sets the mode, since it must find a free /dev/video number.
    export=lambda share: None if share.follows_default else share.mode,
    needs_administrator=True,
    in_device="sharing",
)
_DEFAULT_SHARING = SettingsKey(checks.default_sharing, needs_administrator=True)
_LOOPBACKS = SettingsKey(
    checks.boolean,
    checks.new_loopback,
    export=lambda is_on: is_on or None,
    needs_administrator=True,
    in_device="loopback",
)
_NAMES = SettingsKey(
    lambda item: printable(text(item)), checks.device_name, lambda stored, new, _: stored or new, in_device="name"
)
_RULES = SettingsKey(rules.read_stored, rules.read_changes, rules.merged, rules.exported)


@dataclass
class StoredState:
    default: Annotated[str, _DEFAULT] = ""
    twins: Annotated[dict[str, dict[str, str]], _TWINS] = field(default_factory=dict)  # Plain id, then port, to id.
    devices: dict[str, DeviceSettings] = field(default_factory=dict)
    default_sharing: Annotated[str, _DEFAULT_SHARING] = ""  # Empty for `off`.
    shares: Annotated[dict[str, Share], _SHARES] = field(default_factory=dict)
    loopbacks: Annotated[dict[str, bool], _LOOPBACKS] = field(default_factory=dict)
    names: Annotated[dict[str, str], _NAMES] = field(default_factory=dict)  # To list a device while it is absent.
    rules: Annotated[Rules, _RULES] = ()

    def __post_init__(self) -> None:
        self._own: dict[str, DeviceSettings] = {}  # The entries that no other state shares.

    def known_ids(self) -> set[str]:
        """The devices of which more than the name is remembered."""
        known = {self.default, *(device_id for device_id, entry in self.devices.items() if not entry.is_empty)}
        known |= {rule.device for rule in self.rules}
        for name, key in _keys(StoredState, in_device=True).items():
            known |= {each for each, value in getattr(self, name).items() if key is not _NAMES and key.export(value)}
        return known - {""}

    def alias_holder(self, alias: str, besides: str = "") -> str | None:
        holders = (
            key for key, entry in self.devices.items() if folded(entry.alias) == folded(alias) and key != besides
        )
        return next(holders, None) if folded(alias) else None

    def device(self, device_id: str) -> DeviceSettings:
        """The entry, for an edit to change. It is copied first, since earlier states share it."""
        entry = self.devices.get(device_id) or DeviceSettings()
        if entry is not self._own.get(device_id):
            nodes = {name: copied(node) for name, node in entry.nodes.items()}
            entry = self.devices[device_id] = self._own[device_id] = replace(copied(entry), nodes=nodes)
        return entry

    def node(self, device_id: str, name: str) -> NodeSettings:
        return self.device(device_id).nodes.setdefault(name, NodeSettings())


def copied(record: _Record) -> _Record:
    """A copy with dicts and lists of its own. What is in those is shared, so replace it and never change it."""
    return replace(record, **{each.name: copy.copy(getattr(record, each.name)) for each in fields(record)})


def _keys(record: Any, in_device: bool = False) -> dict[str, SettingsKey]:
    keys = {each.name: get_args(each.type)[1] for each in fields(record) if each.name != "devices"}
    return {name: key for name, key in keys.items() if bool(key.in_device) == in_device}


def _device_keys() -> list[str]:
    """Those of a device's entry in the users' file."""
    names = [*_keys(DeviceSettings), *(key.in_device for key in _keys(StoredState, in_device=True).values())]
    return sorted(names, key=lambda name: (name != "name", name == "nodes"))


def encode(state: StoredState) -> bytes:
    def members(record: Any) -> dict[str, Any]:
        values = {each.name: getattr(record, each.name) for each in fields(record)}
        if isinstance(record, Share) and record.mode == sharing.IN_PLACE:
            # A release takes a mode that it does not know for damage, and would start with no settings at all.
            values |= {"mode": sharing.EXCLUSIVE, "in_place": True}
        return {name: value for name, value in values.items() if value or name not in ("presets", "loopbacks", "rules")}

    written = json.dumps({"format": FORMAT, **members(state)}, indent=2, ensure_ascii=False, default=members)
    return written.encode() + b"\n"


def encode_rules(state: StoredState) -> bytes:
    """A file that holds only the rules, and that `decode` reads."""
    return json.dumps({"format": FORMAT, "rules": rules.exported(state.rules)}, indent=2).encode() + b"\n"


def decode(data: bytes) -> StoredState:
    """Raises ValueError, saying what is wrong. It skips unknown keys, which a later release may have added."""
    try:
        given = entries(document := _stored_item(json.loads(data)))
        if (number := given["format"].value if "format" in given else None) != FORMAT:
            raise ValueError(f"its format is {number!r:.40}, and this version reads {FORMAT}")
        state = _load(StoredState, document)
        readers = {name: key.read for name, key in _keys(StoredState, in_device=True).items()}
        for name, read in (readers | {"devices": lambda item: _load(DeviceSettings, item)}).items():
            by_id = entries(given.get(name)).items()
            setattr(state, name, {checks.stored_id(item, device_id): read(item) for device_id, item in by_id})
    except (errors.InvalidArgument, errors.LimitExceeded) as error:
        raise ValueError(str(error)) from None
    if len({share.number for share in state.shares.values()}) < len(state.shares):
        raise ValueError("two shares have the same number")
    encode(state)  # JSON can hold half a surrogate pair, which neither a file nor the bus can.
    return state


def _stored_item(value: Any, keys: tuple[str, ...] = ()) -> Item:
    if isinstance(value, dict):
        value = {key: _stored_item(member, (*keys, key)) for key, member in value.items()}
    return Item([_stored_item(each, keys) for each in value] if isinstance(value, list) else value, 0, keys)


def _load(record: type[_Record], item: Item) -> _Record:
    given = entries(item)
    return record(**{name: key.read(given[name]) for name, key in _keys(record).items() if name in given})


def export(state: StoredState, device_ids: Collection[str]) -> str:
    twins = {plain_id: ports for plain_id, ports in state.twins.items() if set(ports.values()) & set(device_ids)}
    general = exported(replace(state, twins=twins, default=state.default if state.default in device_ids else ""))
    devices = {device_id: _export_device(state, device_id) for device_id in sorted(device_ids)}
    written = json.dumps({"format": FORMAT, **general, "devices": devices}, indent=2, ensure_ascii=False)
    # json leaves some characters that could steer a terminal.
    unsafe = {ord(each): f"\\u{ord(each):04x}" for each in set(written) - {"\n"} if is_control(each)}
    return written.translate(unsafe) + "\n"


def _export_device(state: StoredState, device_id: str) -> dict[str, Any]:
    values = exported(state.devices.get(device_id, DeviceSettings()))
    for name, key in _keys(StoredState, in_device=True).items():
        if device_id in getattr(state, name):
            values[key.in_device] = key.export(getattr(state, name)[device_id])
    return _without_empty({name: values.get(name) for name in _device_keys()})


def exported(record: _Record) -> Changes:
    """The changes that would give an empty record these values."""
    return _without_empty({name: key.export(getattr(record, name)) for name, key in _keys(record).items()})


def _without_empty(members: Mapping[str, object]) -> dict[str, Any]:
    return {name: value for name, value in members.items() if value not in (None, "", {}, [])}


def named_devices(document: Item) -> dict[str, Item]:
    """Check the top level of a users' file, and return its entry for each device."""
    if isinstance(document.value, dict) and "shares" in document.value:
        raise document.mistake("This is the daemon's own state file. Import a file that `v4l2dctl export` wrote.")
    keys, deeper = ("format", *_keys(StoredState), "devices"), (*_device_keys(), *_keys(NodeSettings))
    given = checks.fields(document, keys, deeper, '"devices", in the entry of a device')
    if "format" in given and (number := checks.whole(given["format"], 1, 1 << 16)) != FORMAT:
        raise given["format"].mistake(f"The file has format {number}, and this v4l2d reads {FORMAT}. Upgrade it.")
    if len(devices := entries(given.get("devices"))) > checks.MOST_DEVICES:
        raise given["devices"].mistake(f"There may be {checks.MOST_DEVICES} devices. Remove some.")
    return devices


def read_changes(
    document: Item, state: StoredState, present: Mapping[str, PresentDevice], node_kinds: Collection[str]
) -> Changes:
    """What a users' file asks to change in `state`. Raises `InvalidArgument`."""
    scope = ImportScope(present, node_kinds, {*state.known_ids(), *present}, state.alias_holder)
    given_default = entries(document).get("default_sharing")
    scope = replace(
        scope, default_sharing=checks.default_sharing(given_default) if given_default else state.default_sharing
    )
    changes: Changes = {"devices": {}}
    for device_id, item in named_devices(document).items():
        here = replace(scope, device_id=device_id, device=present.get(checks.device_id(item, device_id, scope)))
        given = checks.fields(item, _device_keys(), _keys(NodeSettings), '"nodes": {"capture0": {...}}')
        changes["devices"][device_id] = _import(given, state.devices.get(device_id, DeviceSettings()), here)
        for name, key in _keys(StoredState, in_device=True).items():
            value = _new_value(key, given.get(key.in_device), replace(here, stored=getattr(state, name).get(device_id)))
            if value is not None:
                changes.setdefault(name, {})[device_id] = value
    return _import(entries(document), state, scope, changes)


def _import(given: Mapping[str, Item], stored: _Record, scope: ImportScope, changes: Changes | None = None) -> Changes:
    changes = changes or {}
    for name, key in _keys(stored).items():
        value = _new_value(key, given.get(name), replace(scope, stored=getattr(stored, name), siblings=changes))
        if value is not None:
            changes[name] = value
    return changes


def _new_value(key: SettingsKey, item: Item | None, scope: ImportScope) -> Any:
    """None for no change. Repeating a stored value is none where a change would need an administrator."""
    value = item and (key.check(item, scope) if key.check else key.read(item))
    return None if key.needs_administrator and value == scope.stored else value


def needs_administrator(changes: Changes, uid: int = 0) -> bool:
    """`uid` is the importer's, who may change their own rules."""
    if any(rule.uid != uid for rule in changes.get("rules", ())):
        return True
    keys = _keys(StoredState) | _keys(StoredState, in_device=True)
    return any(key.needs_administrator for name, key in keys.items() if name in changes)


def merge(record: _Record, changes: Changes, device_id: str = "") -> None:
    for name, key in _keys(record).items():
        if name in changes:
            setattr(record, name, key.merge(getattr(record, name), changes[name], device_id))


def apply_changes(state: StoredState, changes: Changes) -> None:
    merge(state, changes)
    for device_id, entry in changes["devices"].items():
        merge(state.device(device_id), entry, device_id)
    for name, key in _keys(StoredState, in_device=True).items():
        by_id = getattr(state, name)
        for device_id, new in changes.get(name, {}).items():
            if (value := key.merge(by_id.get(device_id), new, device_id)) is not None:
                by_id[device_id] = value
