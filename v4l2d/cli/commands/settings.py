"""The commands about what is remembered of a device: its alias, the default, and importing and exporting."""

import json
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from v4l2d import client, errors
from v4l2d.cli.files import replace_file
from v4l2d.cli.output import BOLD, fields, print_json, report, say, warn
from v4l2d.cli.selection import chosen_device, device_and_values, is_id, selector
from v4l2d.common import packing, relaxed_json
from v4l2d.common.sharing import CLOSING_MODES, OFF
from v4l2d.common.text import folded, quoted


def settings(options: Namespace) -> None:
    document = json.loads(client.export_settings(selector(options)))
    if options.json:
        print_json(document)
        return
    known = {each.id: each for each in client.known_devices()}
    for device_id, entry in document["devices"].items():
        device = known.get(device_id)
        say(f"{device or device_id}{'' if device and device.present else ', not plugged in'}", BOLD)
        facts = {"Alias": entry.get("alias", ""), "Sharing": entry.get("sharing", "")}
        facts["Default"] = "yes" * (document.get("default") == device_id)
        facts["Rules"] = _rules_text(document, device_id)
        fields(facts, "  ")
        for name, node in entry.get("nodes", {}).items():
            say(f"  {name}", BOLD)
            fields(_node_facts(node), "    ")
        if not any(facts.values()) and "nodes" not in entry:
            say("  Nothing is remembered.")
    if rules := _rules_text(document, ""):
        say(f"Rules for every camera: {rules}")
    elif not document["devices"]:
        say("Nothing is remembered.")


def _rules_text(document: dict[str, Any], device_id: str) -> str:
    rules = (rule for rule in document.get("rules", ()) if rule.get("device", "") == device_id)
    return ", ".join(f"{rule['rule']} {rule['program']}" for rule in rules)


def _node_facts(node: dict[str, Any]) -> dict[str, object]:
    def shown(values: dict[str, object]) -> str:
        words = {name: ("off", "on")[value] if isinstance(value, bool) else value for name, value in values.items()}
        return ", ".join(f"{name}={value}" for name, value in words.items())

    return {
        "Input": node.get("input", ""),
        "Standard": node.get("standard", ""),
        "Crop": client.Rectangle(*node["crop"]) if "crop" in node else "",
        "Controls": shown(node.get("controls", {})),
        **{f'Preset "{name}"': shown(values) for name, values in node.get("presets", {}).items()},
    }


def export(options: Namespace) -> None:
    data = client.export_settings(selector(options)).encode()  # UTF-8 in every locale, so that no name is lost.
    if options.output in (None, "-"):
        sys.stdout.buffer.write(data)
    else:
        replace_file(Path(options.output), data)
        report(options, {"path": options.output}, f"The settings are in {options.output}.")


def import_file(options: Namespace) -> None:
    if not options.words:
        raise errors.InvalidArgument("Name the file to import, or - for standard input. `v4l2dctl export` writes one.")
    text = _read(options.words[0])
    if options.dry_run:
        _preview(text, options)
        return
    with _warning_of_refusals():
        client.import_settings(text)
        given = relaxed_json.parse(text).value.get("devices")
        named = [each for each in client.known_devices() if given and each.id in (given.value or ())]
        if options.json:
            print_json([asdict(each) for each in named])
            return
        for device in named:
            say(f"Imported the settings of {device}{'' if device.present else ', which is not plugged in'}.")
        if not named:
            say("Imported. The file has no settings of a device.")


def _preview(text: str, options: Namespace) -> None:
    changes, needs_administrator = client.preview_import(text)
    if options.json:
        print_json({"changes": [each._asdict() for each in changes], "needs_administrator": needs_administrator})
        return
    for keys, *values in changes:
        old, new = ("(none)" if value is None else json.dumps(value, ensure_ascii=False) for value in values)
        say(f"{'.'.join(keys).removeprefix('devices.')}: {old} -> {new}")
    needs = " The import needs an administrator." * needs_administrator
    say(f"This was a dry run, and nothing has changed.{needs}" if changes else f"Nothing would change.{needs}")


def _read(name: str) -> str:
    try:
        with open(0 if name == "-" else name, "rb", closefd=name != "-") as file:
            data = file.read(4 * packing.LARGEST_FILE + 5)  # UTF-32 takes four bytes for each of UTF-8's.
    except OSError as error:
        raise errors.Failed(f"Cannot read {quoted(name)}: {error.strerror}.") from None
    if len(data) > 4 * packing.LARGEST_FILE + 4:
        raise packing.too_large()
    try:
        text, nul, _ = data.decode(json.detect_encoding(data)).partition("\0")  # D-Bus cannot carry a NUL.
        if not nul:
            return text
    except UnicodeDecodeError as error:
        text = error.object[: error.start].decode(error.encoding, errors="replace")
    line = text.count("\n") + 1
    raise errors.InvalidArgument(f"Line {line}: This is not UTF-8 text. Save the file as UTF-8. Nothing was imported.")


def replace(options: Namespace) -> None:
    if len(options.words) != 2:
        raise errors.InvalidArgument("Name the old camera and the new one. `v4l2dctl list --all` shows them.")
    old_id, new_id = (next(iter(json.loads(client.export_settings(word))["devices"])) for word in options.words)
    known = {each.id: each for each in client.known_devices()}
    old, new = known[old_id], known[new_id]
    rules = _rules_text(json.loads(client.export_settings(old_id)), old_id)
    with _warning_of_refusals():
        client.move_settings(old.id, new.id)
        what = f'the alias "{old.alias}" and the settings' if old.alias else "the settings"
        facts = {"id": new.id, "alias": old.alias or new.alias, "previous_id": old.id}
        report(options, facts, f"{new} now has {what} of {old}.")
    now = next((each.sharing for each in client.known_devices() if each.id == new.id), OFF)
    if old.sharing not in (OFF, now, client.default_sharing()):
        flag = f" --{old.sharing}" * (old.sharing in CLOSING_MODES)
        warn(f"Sharing has not moved. `sudo v4l2dctl share {new.id}{flag}` turns it on for the new camera.")
    if rules:
        warn(f"These rules have not moved: {rules}. `v4l2dctl deny` and `allow` set them for the new camera.")


@contextmanager
def _warning_of_refusals() -> Iterator[None]:
    """The daemon reports a remembered value that a camera refuses as a new quirk. Print those."""

    def quirks() -> list[str]:
        return [quirk for device in client.devices() for node in device.nodes for quirk in node.quirks]

    before = quirks()
    yield
    for quirk in quirks():
        if quirk not in before:
            warn(quirk)


def alias(options: Namespace) -> None:
    if options.remove and _remove_alias_of_absent(options):
        return
    with device_and_values(options, most_values=0 if options.remove else 1) as (device, words):
        if words and folded(words[0]) != folded(device.id) and is_id(words[0]):
            raise errors.InvalidArgument(f"{quoted(words[0])} is a device id. Give the device, and then its alias.")
        if words or options.remove:
            device.set_alias(words[0] if words else "")
    if not (words or options.remove):
        report(options, {"id": device.id, "alias": device.alias}, f"{device} has {_alias_text(device.alias)}.")
        return
    now = client.device(device.id).alias
    facts = {"id": device.id, "name": device.name, "alias": now, "previous": device.alias}
    report(options, facts, f"{device} ({device.id}) now has {_alias_text(now)}. It had {_alias_text(device.alias)}.")


def _remove_alias_of_absent(options: Namespace) -> bool:
    """False if the words name no camera that is remembered and absent."""
    if len(words := [*filter(None, [options.device]), *options.words]) != 1:
        return False
    try:
        client.device(words[0])
        return False
    except errors.NotFound as absent:
        try:
            [(device_id, entry)] = json.loads(client.export_settings(words[0]))["devices"].items()
        except errors.NotFound:
            raise absent from None
    client.import_settings(json.dumps({"devices": {device_id: {"alias": ""}}}))
    facts = {"id": device_id, "name": entry.get("name", ""), "alias": "", "previous": entry.get("alias", "")}
    report(options, facts, f"{device_id} now has no alias. It had {_alias_text(facts['previous'])}.")
    return True


def _alias_text(alias: str) -> str:
    return f'the alias "{alias}"' if alias else "no alias"


def default(options: Namespace) -> None:
    wanted = selector(options)
    if options.auto and wanted:
        raise errors.InvalidArgument("Give either a device or --auto.")
    if options.auto or wanted is not None:
        client.set_default(wanted or "")
    device = next((device for device in client.devices() if device.is_default), None)
    sentence = f"The default device is {device} ({device.id})." if device else "There is no default device."
    report(options, {"id": device.id if device else "", "name": device.name if device else ""}, sentence)


def forget(options: Namespace) -> None:
    wanted = selector(options)
    if not wanted:
        raise errors.InvalidArgument("Name the device to forget, by its id or alias. `v4l2dctl list --all` shows them.")
    client.forget(wanted)
    report(options, {"forgotten": wanted}, f"The alias and the settings of {wanted} are forgotten.")


def refresh(options: Namespace) -> None:
    chosen_device(options).refresh()
