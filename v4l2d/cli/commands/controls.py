"""The commands about controls: `controls`, `move` and `preset`."""

import re
from argparse import Namespace
from contextlib import suppress
from dataclasses import asdict

from v4l2d import client, errors
from v4l2d.cli.output import print_json, report, say, table
from v4l2d.cli.selection import chosen_device, chosen_node, device_and_values
from v4l2d.client.objects import Features
from v4l2d.client.records import Value
from v4l2d.common import names
from v4l2d.common.text import folded, quoted, suggestion

from . import PRESET_ACTIONS

_NOTEWORTHY_FLAGS = ("inactive", "read-only", "grabbed", "software")


def controls(options: Namespace) -> None:
    def is_value(word: str) -> bool:
        """Before NAME=VALUE, or with --reset, a bare word that is no control can only be a device."""
        if "=" in word or not (options.reset or any("=" in each for each in options.words)):
            return True
        return any(word.lower().rstrip("+-") == control.name for control in _default_controls(options))

    with device_and_values(options, len(options.words), is_value) as (device, words):
        node = chosen_node(options, device, names.CONTROLS)
        if options.temporary and not any("=" in word for word in words):
            raise errors.InvalidArgument("--temporary goes with NAME=VALUE, as in `--temporary brightness=10`.")
        if options.forget:
            _forget(options, node, words)
            return
        changes = _changes(words) if any("=" in word for word in words) else {}
        if options.reset and words:
            raise errors.InvalidArgument("--reset puts back every default, and takes no control names.")
        if options.reset:
            node.reset_controls()
        values = (
            _apply(node, changes, not options.temporary) if changes else node.get_controls(*words) if words else None
        )
    if options.json:
        print_json([asdict(control) for control in node.controls()] if values is None else values)
    elif values is not None:
        known = {control.name: control for control in node.controls()}
        for name, value in values.items():
            say(f"{name}={_shown(known.get(name), value)}")
    elif listed := node.controls():
        table(map(_row, listed), ("NAME", "VALUE", "REMEMBERED", "DEFAULT", "TAKES", ""))
    else:
        say(f"{node} has no controls.")


def move(options: Namespace) -> None:
    with device_and_values(options, most_values=len(options.words)) as (device, words):
        try:
            chosen_node(options, device, names.CONTROLS).move(*words, seconds=options.seconds, speed=options.speed)
        except errors.NotSupported as error:  # The directions were understood, so none is a mistyped device.
            raise errors.Failed(str(error)) from None


def privacy_of(node: client.Node) -> bool | None:
    """Whether its privacy switch is on or its shutter closed. None if it has neither, or that cannot be read."""
    with suppress(errors.Error):
        if node.has_privacy:
            return bool(node.get_controls("privacy")["privacy"])
    return None


def _default_controls(options: Namespace) -> list[client.Control]:
    try:
        return chosen_node(options, client.device(), names.CONTROLS).controls()
    except errors.Error:
        return []


def _forget(options: Namespace, node: Features, words: list[str]) -> None:
    if options.reset or not words or any("=" in word for word in words):
        raise errors.InvalidArgument("--forget takes the names of controls, without values. --reset forgets them all.")
    node.forget_controls(*words)
    report(options, {"forgotten": words}, f"No longer restored on {node}: {', '.join(words)}.")


def _apply(node: Features, changes: dict[str, Value], remember: bool) -> dict[str, Value]:
    """A name that ends in a sign was written as NAME+=N or NAME-=N."""
    amounts: dict[str, int] = {}
    for name in [name for name in changes if name.endswith(("+", "-"))]:
        text = str(changes.pop(name)).strip()
        if not re.fullmatch(r"[+-]?[0-9]{1,18}", text):
            raise errors.InvalidArgument(f"{quoted(text)} is no whole number. Write it like {name}=5.")
        control = name[:-1].strip()
        amounts[control] = amounts.get(control, 0) + (int(text) if name.endswith("+") else -int(text))
    if amounts:
        return node.adjust_controls(amounts, changes, remember=remember)
    return node.set_controls(changes, remember=remember)


def _changes(words: list[str]) -> dict[str, Value]:
    """A word without "=" goes on the value before it, as in `power_line_frequency=50 Hz` unquoted."""
    if "=" not in words[0]:
        raise errors.InvalidArgument(f"{quoted(words[0])} has no value. Write NAME=VALUE.")
    settings: list[str] = []
    for word in words:
        if "=" in word:
            settings += re.split(r",(?=\s*\w+[+-]?=)", word)  # v4l2-ctl's way to give several.
        else:
            settings[-1] += f" {word}"
    return {name.strip(): value for name, _, value in (setting.partition("=") for setting in settings)}


def _shown(control: client.Control | None, value: Value | None) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, int) and control:
        return f"{value:#x}" if control.type == "bitmask" else control.menu.get(value, str(value))
    return "" if value is None else str(value)


def _row(control: client.Control) -> tuple[str, ...]:
    if control.dimensions:
        takes = f"array of {'x'.join(map(str, control.dimensions))} {control.type}"
    else:
        steps = f", step {control.step}" if control.step > 1 else ""
        takes = " | ".join(control.menu.values()) or {
            "integer": f"{control.minimum} to {control.maximum}{steps}",
            "boolean": "on | off",
            "bitmask": f"bits of {control.maximum & 0xFFFFFFFF:#x}",
            "string": f"text of {control.minimum} to {control.maximum} bytes",
            "button": "any value, to press it",
        }.get(control.type.removesuffix("64"), control.type)
    has_default = control.value is not None and control.type != "string" and not control.action
    notes = [flag for flag in control.flags if flag in _NOTEWORTHY_FLAGS]
    notes += ["action"] * control.action + ["temporary"] * control.temporary
    value, remembered, default = (
        _shown(control, each) for each in (control.value, control.remembered, control.default)
    )
    return control.name, value, remembered, default * has_default, takes, ", ".join(notes)


def preset(options: Namespace) -> None:
    action, name = _take_action(options)
    only = [control for word in (options.only or "").split(",") if (control := word.strip())]
    if options.only is not None and (action != "save" or not only):
        raise errors.InvalidArgument("--only goes with save, and takes names, as in --only pan_absolute,tilt_absolute.")
    device = chosen_device(options)
    node = chosen_node(options, device, names.CONTROLS)
    known = next((each for each in node.presets if folded(each) == folded(name)), None)
    if action == "list":
        if options.json:
            print_json(node.presets)
        else:
            for line in node.presets or [f"{device} has no presets. `v4l2dctl preset save NAME` makes one."]:
                say(line)
        return
    if action == "save":
        node.save_preset(name, *only)
        name, done = name.strip(), "Replaced" if known else "Saved"
    elif action == "apply":
        node.apply_preset(name)
        name, done = known or name, "Applied"
    else:
        node.delete_preset(name)
        name, done = known or name, "Deleted"
    facts = {"id": device.id, "preset": name, "presets": node.presets}
    report(options, facts, f'{done} the preset "{name}" of {device}.')


def _take_action(options: Namespace) -> tuple[str, str]:
    """Leaves the device in `options.words`. The place of a word decides, so a preset may have any name."""
    words: list[str] = options.words
    if len(words) >= 2 and (action := words[-2].lower()) in PRESET_ACTIONS and action != "list":
        options.words = words[:-2]
        return action, words[-1]
    if len(words) < 3 and words and (action := words[-1].lower()) in PRESET_ACTIONS:
        if action != "list":
            raise errors.InvalidArgument(f"Name the preset, as in `v4l2dctl preset {action} evening`.")
        options.words = words[:-1]
    elif len(words) == 3 and words[0].lower() in PRESET_ACTIONS:
        raise errors.InvalidArgument(
            f"{quoted(words[2])} is one word too many. The device goes first, and a name with spaces in quotes."
        )
    elif len(words) >= 2:
        raise errors.InvalidArgument(f"There is no action {quoted(words[-2])}. {suggestion(words[-2], PRESET_ACTIONS)}")
    return "list", ""
