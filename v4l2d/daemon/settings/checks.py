"""Reading the values of `schema`'s keys. Each error names its line, its key and the way out.

A function that takes an `ImportScope` serves imports only, and checks the value against the cameras that are present.
What is stored already passes unchecked, so that a machine always takes its own export.
"""

import difflib
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from v4l2d import errors
from v4l2d.common import ids, sharing
from v4l2d.common.relaxed_json import Item
from v4l2d.common.text import folded, is_control, listed, printable, quoted, shown, suggestion
from v4l2d.daemon.controls.presets import MOST_PRESETS, Presets, check_preset_name, stored_name
from v4l2d.daemon.controls.values import checked_value, is_action_name, lookup, whole_number
from v4l2d.kernel import control_ids
from v4l2d.kernel.controls import ControlInfo, Value, control_name
from v4l2d.kernel.crop import Rect

MOST_DEVICES = 1024
_MOST_CONTROLS = 1024
_LONGEST_TEXT, _LONGEST_NAME, _LONGEST_ALIAS, _LONGEST_CONTROL_NAME = 1024, 128, 64, 64
_INT32, _INT64 = (1 << 31) - 1, (1 << 63) - 1
_FORM_OF_A_CROP = "A crop is four numbers: [left, top, width, height]."
_FORM_OF_A_VALUE = "a whole number, true, false or text"
_USUAL_MENUS = {control_ids.EXPOSURE_AUTO, control_ids.IDS_BY_NAME["power_line_frequency"]}


@dataclass(frozen=True)
class PresentNode:
    title: str
    controls: Mapping[str, ControlInfo]
    is_faulty: Callable[[str], object]  # Whether the control of this name is missing because its query failed.
    inputs: Mapping[int, str]
    input: int
    standards: Collection[str]
    crop_bounds: Rect | None


@dataclass(frozen=True)
class PresentDevice:
    name: str
    is_camera: bool
    plain_id: str
    port: str
    nodes: Mapping[str, PresentNode | None]  # None for a node that does not answer, which is checked as if absent.
    is_private: bool = False


@dataclass(frozen=True)
class ImportScope:
    """What an imported value is checked against."""

    present: Mapping[str, PresentDevice]
    node_kinds: Collection[str]
    known_ids: Collection[str]
    alias_holder: Callable[[str], str | None]
    default_sharing: str = ""  # As it will be after the import.
    device_id: str = ""  # Whose entry is being read.
    device: PresentDevice | None = None  # The same, if it is present.
    node: PresentNode | None = None
    stored: Any = None  # The value that the key has now.
    siblings: Mapping[str, Any] = field(default_factory=dict)  # What has been read of the same object so far.


@contextmanager
def blaming(item: Item) -> Iterator[None]:
    """Put the item's line and key in front of an error that is raised within."""
    try:
        yield
    except (errors.InvalidArgument, errors.NotSupported) as error:
        raise item.mistake(str(error)) from None


def wrong(item: Item, expected: str) -> errors.InvalidArgument:
    kinds: dict[object, str] = {dict: "an object", list: "a list", bool: str(item.value).lower(), type(None): "null"}
    return item.mistake(f"Expected {expected}, but found {kinds.get(type(item.value)) or shown(item.value)}.")


def entries(item: Item | None) -> dict[str, Item]:
    """The members of an object. One that is null counts as left out."""
    if item is None:
        return {}
    if not isinstance(item.value, dict):
        raise wrong(item, "an object in { }")
    return {key: member for key, member in item.value.items() if member.value is not None}


def fields(item: Item, keys: Collection[str], deeper: Collection[str] = (), path: str = "") -> dict[str, Item]:
    """The members of an object with fixed keys. The keys `deeper` belong under `path`."""
    found = entries(item)
    for key, member in item.value.items():
        if key not in keys:
            way_out = f"It belongs under {path}." if key in deeper else suggestion(key, keys)
            raise member.mistake(f"There is no key {quoted(key)} here. {way_out}")
    return found


def text(item: Item) -> str:
    if not isinstance(item.value, str) or len(item.value) > _LONGEST_TEXT or "\0" in item.value:
        raise wrong(item, f"text in quotes, of up to {_LONGEST_TEXT} characters and without NUL")
    return item.value


def whole(item: Item, lowest: int, highest: int) -> int:
    """It may be written as 1, 1.0 or "1"."""
    number = None if isinstance(item.value, bool) else whole_number(item.value, takes_words=False)
    if number is None or not lowest <= number <= highest:
        raise wrong(item, f"a whole number from {lowest} to {highest}" if highest < 1 << 32 else "a whole number")
    return number


def check_alias(alias: str) -> str:
    """Return the alias without the spaces around it. It is also a file name, in `by-alias`. An empty one means none."""
    if any(character == "/" or is_control(character) for character in alias):
        problem = "holds a slash or a control character"
    elif len(alias := alias.strip()) > _LONGEST_ALIAS:
        problem = f"has {len(alias)} characters"
    elif folded(alias) in (".", "..", "default"):
        problem = "is reserved"
    else:
        return alias
    raise errors.InvalidArgument(
        f"The alias {quoted(alias)} {problem}. Use up to {_LONGEST_ALIAS} characters of any script, "
        'with no slash or control character, and not ".", ".." or "default".'
    )


def check_mode(mode: str) -> str:
    if mode not in sharing.MODES:
        raise errors.InvalidArgument(f"Sharing cannot be {quoted(mode)}. {suggestion(mode, sharing.MODES)}")
    return mode


def checked(item: Item, check: Callable[[str], str], word: str) -> str:
    with blaming(item):
        return check(word)


def stored_id(item: Item, word: str) -> str:
    """An id becomes part of an object path and of a file name."""
    if not re.fullmatch(r"\w+", word, re.ASCII):
        raise item.mistake(f"{quoted(word)} is no device id.")
    return word


def stored_crop(item: Item) -> Rect:
    if not isinstance(item.value, list) or [type(number.value) for number in item.value] != [int] * 4:
        raise item.mistake(_FORM_OF_A_CROP)
    return Rect(*(number.value for number in item.value))


def stored_controls(item: Item) -> dict[str, Value]:
    for member in entries(item).values():
        if not isinstance(member.value, Value):
            raise wrong(member, _FORM_OF_A_VALUE)
    return {name: member.value for name, member in entries(item).items()}


def stored_presets(item: Item) -> Presets:
    return {checked(each, check_preset_name, name): stored_controls(each) for name, each in entries(item).items()}


def device_id(item: Item, word: str, scope: ImportScope) -> str:
    known = scope.known_ids
    if word in known:
        return word
    meant = scope.alias_holder(word) or next((each for each in known if folded(each) == folded(word)), "")
    is_cut_usb_id = word.lower().startswith("usb_") and not re.match("usb_[0-9a-f]{4}_[0-9a-f]{4}_", word)
    if meant or is_cut_usb_id or not ids.may_be_id(word):
        nearest = meant or next(iter(difflib.get_close_matches(word[:100], sorted(known), n=1)), "")
        way_out = f'Did you mean "{nearest}"?' if nearest else "One is like usb_046d_0825_A1."
        raise item.mistake(f"{quoted(word)} is no device id. {way_out} `v4l2dctl list --all` shows the ids.")
    return word


def default_device(item: Item, scope: ImportScope) -> str:
    """It may be named by an alias that the same file gives."""
    if not (word := text(item)):
        return ""
    aliases = {key: each["alias"] for key, each in scope.siblings["devices"].items() if each.get("alias")}
    chosen = next((key for key in aliases if folded(aliases[key]) == folded(word)), "") or device_id(item, word, scope)
    if (device := scope.present.get(chosen)) and not device.is_camera:
        raise item.mistake(f"{device.name} captures no video, so it cannot be the default.")
    return chosen


def new_twins(item: Item, scope: ImportScope) -> dict[str, dict[str, str]] | None:
    given = {device_id(each, key, scope): _ports(each, key, scope) for key, each in entries(item).items()}
    return {key: ports for key, ports in given.items() if ports.items() - scope.stored.get(key, {}).items()} or None


def _ports(item: Item, plain_id: str, scope: ImportScope) -> dict[str, str]:
    """The record of which twin is on which port may only grow. A change would give one twin the other's settings."""
    known = {each.port: key for key, each in scope.present.items() if each.plain_id == plain_id}
    known |= scope.stored.get(plain_id, {})
    ports: dict[str, str] = {}
    for port, member in entries(item).items():
        twin = device_id(member, text(member), scope)
        if not twin.startswith(plain_id) or printable(port) != port:
            raise member.mistake(f"Expected a port, and an id that begins with {plain_id}.")
        if len(ports) >= MOST_DEVICES:
            raise member.mistake(f"There may be {MOST_DEVICES} twins. Remove some.")
        for other_port, other_id in known.items():
            if (other_port == port) != (other_id == twin):
                raise member.mistake(
                    f"Here {other_id} is the camera on {quoted(other_port)}. "
                    'Remove "twins", and use the ids that `v4l2dctl list --all` shows.'
                )
        ports[port] = known[port] = twin
    return ports


def device_name(item: Item, _: ImportScope) -> str | None:
    return printable(text(item).strip())[:_LONGEST_NAME] or None


def new_sharing_mode(item: Item, scope: ImportScope) -> str | None:
    mode = checked(item, check_mode, folded(text(item)))
    if mode != sharing.OFF and scope.device and not scope.device.is_camera:
        raise item.mistake(f"{scope.device.name} captures no video, so there is nothing to share.")
    if scope.stored and not scope.stored.follows_default:
        return None if mode == scope.stored.mode else mode
    is_shared_by_default = scope.default_sharing or ids.is_virtual_id(scope.device_id)
    return None if mode == sharing.OFF and not is_shared_by_default else mode


def default_sharing(item: Item) -> str:
    """Empty for `off`."""
    mode = checked(item, check_mode, folded(text(item)) or sharing.OFF)
    return "" if mode == sharing.OFF else mode


def boolean(item: Item) -> bool:
    if not isinstance(item.value, bool):
        raise wrong(item, "true or false")
    return item.value


def private_loopback(name: str) -> str:
    return (
        f"{name} is private, and a loopback device cannot tell who reads it. "
        "Remove the camera, and add it with `--everyone`."
    )


def new_loopback(item: Item, scope: ImportScope) -> bool | None:
    if boolean(item) and scope.device and not scope.device.is_camera:
        raise item.mistake(f"{scope.device.name} captures no video, so there is nothing to share.")
    if item.value and not scope.stored and scope.device and scope.device.is_private:
        raise item.mistake(private_loopback(scope.device.name))
    return None if item.value == bool(scope.stored) else boolean(item)


def named_node(item: Item, name: str, scope: ImportScope) -> PresentNode | None:
    device, kinds = scope.device, scope.node_kinds
    is_possible = name in device.nodes if device else re.fullmatch(rf"({'|'.join(kinds)})(0|[1-9][0-9]?)", name)
    if not is_possible and name not in scope.stored:
        choices = device.nodes if device else [f"{kind}0" for kind in kinds]
        raise item.mistake(f"There is no node {quoted(name)}. {suggestion(name, choices)}")
    return device.nodes.get(name) if device else None


def input_number(item: Item, scope: ImportScope | None = None) -> int:
    number = whole(item, 0, _INT32)
    if scope and (node := scope.node) and number not in (scope.stored, *node.inputs):
        choices = listed(f'{index} ("{name}")' for index, name in node.inputs.items())
        raise item.mistake(f"{node.title} has no input {number}. The choices are: {choices}.")
    return number


def _node_to_check(value: object, scope: ImportScope) -> PresentNode | None:
    """A driver tells the standards and the crop limits of its current input only."""
    node = scope.node
    return node if node and value != scope.stored and scope.siblings.get("input", node.input) == node.input else None


def standard(item: Item, scope: ImportScope) -> str:
    name = text(item).strip()
    if not name or not name.isprintable() or len(name) > 32:
        raise wrong(item, 'the name of a standard, such as "PAL", "NTSC" or "auto"')
    name = "auto" if folded(name) == "auto" else name
    if node := _node_to_check(name, scope):
        choices = [*node.standards, "auto"] if node.standards else []
        if not stored_name(choices, name):
            raise item.mistake(f"{node.title} has no standard {quoted(name)}. {suggestion(name, choices)}")
    return name


def crop(item: Item, scope: ImportScope) -> Rect:
    if not isinstance(item.value, list) or len(item.value) != 4:
        raise item.mistake(_FORM_OF_A_CROP)
    lowest = (-_INT32, -_INT32, 1, 1)
    wanted = Rect(*(whole(number, low, _INT32) for number, low in zip(item.value, lowest, strict=True)))
    if node := _node_to_check(wanted, scope):
        if not node.crop_bounds:
            raise item.mistake(f"{node.title} cannot crop on this input. Remove the key.")
        if not wanted.overlaps(node.crop_bounds):
            raise item.mistake(f"The crop {wanted} takes in no picture. Give one within {node.crop_bounds}.")
    return wanted


def presets(item: Item, scope: ImportScope) -> Presets:
    found: Presets = {}
    for key, member in entries(item).items():
        name = checked(member, check_preset_name, key)
        if twin := stored_name(found, name):
            raise member.mistake(f"This is the same name as {quoted(twin)}, since letter case does not count.")
        if len(found) >= MOST_PRESETS:
            raise member.mistake(f"A node may have {MOST_PRESETS} presets. Remove some.")
        found[name] = controls(member, replace(scope, stored=scope.stored.get(name, {})))
        if not found[name]:
            raise member.mistake("This preset holds no control. Give it one, or remove it.")
    return found


def controls(item: Item, scope: ImportScope) -> dict[str, Value]:
    values: dict[str, Value] = {}
    lines: dict[object, int] = {}
    for key, member in entries(item).items():
        name, value = control_name(key), _plain_value(member)
        if not 0 < len(name) <= _LONGEST_CONTROL_NAME:
            raise member.mistake("This is no name of a control. `v4l2dctl controls` lists them.")
        if len(values) >= _MOST_CONTROLS:
            raise member.mistake(f"There may be {_MOST_CONTROLS} controls here. Remove some.")
        if scope.stored.get(name) == value:
            value = scope.stored[name]
        elif scope.node and not scope.node.is_faulty(name):
            name, value = _for_present_camera(member, name, value, scope.node)
        else:
            value = _for_absent_camera(member, name, value)
        identity = control_ids.IDS_BY_NAME.get(name, name)
        if identity in lines:
            raise member.mistake(f"This control is also in line {lines[identity]}, under another name. Keep one.")
        values[name], lines[identity] = value, member.line
    return values


def _plain_value(item: Item) -> Value:
    if isinstance(item.value, dict | list):
        raise wrong(item, _FORM_OF_A_VALUE)
    if isinstance(item.value, bool):
        return item.value
    return text(item) if isinstance(item.value, str) else whole(item, -_INT64 - 1, _INT64)


def _for_present_camera(item: Item, name: str, value: Value, present: PresentNode) -> tuple[str, Value]:
    control, title = lookup(present.controls, name), present.title
    if not control:
        settings = (each.name for each in present.controls.values() if each.is_setting)
        raise item.mistake(f"{title} has no control {quoted(name)}. {suggestion(name, settings)}")
    if control.is_action:
        raise _is_an_action(item, name)
    with blaming(item):
        return control.name, checked_value(control, value, title)


def _for_absent_camera(item: Item, name: str, value: Value) -> Value:
    """Drivers name their own controls, so only a slip in one of the usual names can be told."""
    if is_action_name(name):
        raise _is_an_action(item, name)
    control_id = control_ids.IDS_BY_NAME.get(name)
    if control_id is None:
        similar = [each for each in control_ids.IDS_BY_NAME if abs(len(each) - len(name)) <= 1]
        if not re.search(r"\d$", name) and (nearest := difflib.get_close_matches(name, similar, n=1, cutoff=0.85)):
            raise item.mistake(f'There is no control {quoted(name)}. Did you mean "{nearest[0]}"?')
    elif isinstance(value, str) and control_id not in _USUAL_MENUS:
        number = whole_number(value, takes_words=True)
        if number is None or abs(number) > _INT32:
            raise wrong(item, "a whole number, true or false")
        return number
    return value


def _is_an_action(item: Item, name: str) -> Exception:
    return item.mistake(f"{name} is an action, and only settings are stored. Remove it.")
