"""Reading one node of a settings file. Where the camera is present, each value is checked against it."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass

from v4l2d.common.relaxed_json import Item
from v4l2d.common.text import folded, listed, quoted, suggestion
from v4l2d.daemon.controls.presets import MOST_PRESETS, Presets, check_preset_name, stored_name
from v4l2d.daemon.controls.values import checked_value, is_action_name, lookup, whole_number
from v4l2d.daemon.sources.v4l2.node import Node
from v4l2d.kernel import control_ids
from v4l2d.kernel.controls import Control, Value, control_name
from v4l2d.kernel.crop import Rectangle

from .file_checks import blaming, entries, fields, text, whole, wrong
from .store import NodeSettings

NODE_KEYS = ("input", "standard", "crop", "controls", "presets")
_MOST_CONTROLS = 1024
_LONGEST_CONTROL_NAME = 64
_INT32, _INT64 = (1 << 31) - 1, (1 << 63) - 1
_USUAL_MENUS = {control_ids.EXPOSURE_AUTO, control_ids.IDS_BY_NAME["power_line_frequency"]}


@dataclass(frozen=True)
class PresentNode:
    node: Node
    controls: Mapping[str, Control]


def read_node(item: Item, stored: NodeSettings, present: PresentNode | None) -> NodeSettings:
    """What is stored already passes unchecked, so that a machine always takes its own export."""
    given, wanted = fields(item, NODE_KEYS), NodeSettings()
    if "input" in given:
        wanted.input = whole(given["input"], 0, _INT32)
    if "standard" in given:
        wanted.standard = _standard(given["standard"])
    if "crop" in given:
        wanted.crop = _crop(given["crop"])
    if present:
        _check_picture(given, wanted, stored, present.node)
    wanted.controls = _controls(given.get("controls"), stored.controls, present)
    wanted.presets = _presets(given.get("presets"), stored.presets, present)
    return wanted


def _standard(item: Item) -> str:
    name = text(item).strip()
    if not name or not name.isprintable() or len(name) > 32:
        raise wrong(item, 'the name of a standard, such as "PAL", "NTSC" or "auto"')
    return "auto" if folded(name) == "auto" else name


def _crop(item: Item) -> Rectangle:
    if not isinstance(item.value, list) or len(item.value) != 4:
        raise item.mistake("A crop is four numbers: [left, top, width, height].")
    lowest = (-_INT32, -_INT32, 1, 1)
    return Rectangle(*(whole(number, low, _INT32) for number, low in zip(item.value, lowest, strict=True)))


def _check_picture(given: Mapping[str, Item], wanted: NodeSettings, stored: NodeSettings, node: Node) -> None:
    video = node.info.video
    if wanted.input not in (None, stored.input, *(entry.index for entry in video.inputs)):
        choices = listed(f'{entry.index} ("{entry.name}")' for entry in video.inputs)
        raise given["input"].mistake(f"{node.title} has no input {wanted.input}. The choices are: {choices}.")
    if wanted.input not in (None, video.configuration.input):
        return  # A driver tells the standards and the crop limits of its current input only.
    standards = [*(entry.name for entry in video.standards), *["auto"] * bool(video.standards)]
    if wanted.standard and wanted.standard != stored.standard and not stored_name(standards, wanted.standard):
        sentence = f"{node.title} has no standard {quoted(wanted.standard)}. {suggestion(wanted.standard, standards)}"
        raise given["standard"].mistake(sentence)
    if wanted.crop and wanted.crop != stored.crop:
        limits = node.info.crop.settable_limits
        if not limits:
            raise given["crop"].mistake(f"{node.title} cannot crop on this input. Remove the key.")
        if not wanted.crop.overlaps(limits.bounds):
            raise given["crop"].mistake(f"The crop {wanted.crop} takes in no picture. Give one within {limits.bounds}.")


def _presets(item: Item | None, stored: Presets, present: PresentNode | None) -> Presets:
    presets: Presets = {}
    for key, member in entries(item).items():
        with blaming(member):
            name = check_preset_name(key)
        if twin := stored_name(presets, name):
            raise member.mistake(f"This is the same name as {quoted(twin)}, since letter case does not count.")
        if len(presets) >= MOST_PRESETS:
            raise member.mistake(f"A node may have {MOST_PRESETS} presets. Remove some.")
        presets[name] = _controls(member, stored.get(name, {}), present)
        if not presets[name]:
            raise member.mistake("This preset holds no control. Give it one, or remove it.")
    return presets


def _controls(item: Item | None, stored: Mapping[str, Value], present: PresentNode | None) -> dict[str, Value]:
    values: dict[str, Value] = {}
    lines: dict[object, int] = {}
    for key, member in entries(item).items():
        name, value = control_name(key), _plain_value(member)
        if not 0 < len(name) <= _LONGEST_CONTROL_NAME:
            raise member.mistake("This is no name of a control. `v4l2dctl controls` lists them.")
        if len(values) >= _MOST_CONTROLS:
            raise member.mistake(f"There may be {_MOST_CONTROLS} controls here. Remove some.")
        if name in stored and stored[name] == value:
            value = stored[name]
        elif present and not present.node.controls.is_faulty(name):
            name, value = _for_present_camera(member, name, value, present)
        else:
            value = _for_absent_camera(member, name, value)
        identity = control_ids.IDS_BY_NAME.get(name, name)
        if identity in lines:
            raise member.mistake(f"This control is also in line {lines[identity]}, under another name. Keep one.")
        values[name], lines[identity] = value, member.line
    return values


def _plain_value(item: Item) -> Value:
    if isinstance(item.value, dict | list):
        raise wrong(item, "a whole number, true, false or text")
    if isinstance(item.value, bool):
        return item.value
    return text(item) if isinstance(item.value, str) else whole(item, -_INT64 - 1, _INT64)


def _for_present_camera(item: Item, name: str, value: Value, present: PresentNode) -> tuple[str, Value]:
    control, title = lookup(present.controls, name), present.node.title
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
