"""The commands that choose what a camera takes in: `crop`, `input`, `standard`, `timings` and `tune`."""

from argparse import Namespace
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from v4l2d import client, errors
from v4l2d.cli import values
from v4l2d.cli.output import fields, print_json, say, snake_keys, table
from v4l2d.cli.selection import chosen_node, device_and_values
from v4l2d.client.objects import Features
from v4l2d.common import names
from v4l2d.common.text import folded, listed, quoted

from .listing import crop_facts


def _fetch_again(options: Namespace, device: client.Device, interface: str) -> Features:
    return chosen_node(options, client.device(device.id), interface)


def _show_choices(choices: Iterable[str], current: str, none: str) -> None:
    if rows := [("*" * (choice == current), choice) for choice in dict.fromkeys(choices)]:
        table(rows)
    else:
        say(none)


def crop(options: Namespace) -> None:
    with device_and_values(options) as (device, words):
        node = chosen_node(options, device, names.CROP)
        if words and words != ["reset"]:
            node.set_crop(*values.rectangle(words[0]))
        elif words or options.reset:
            node.reset_crop()
    state = _fetch_again(options, device, names.CROP).crop
    if options.json:
        print_json(asdict(state))
    elif state.available:
        fields(crop_facts(state))
    else:
        say(f"{node} cannot crop on its current input.")


def video_input(options: Namespace) -> None:
    with device_and_values(options) as (device, words):
        node = chosen_node(options, device, names.VIDEO_CAPTURE)
        if words and options.audio:
            node.set_audio_input(_index(node, node.audio_inputs, words[0]))
        elif words:
            node.set_input(_index(node, node.inputs, words[0]))
    node = _fetch_again(options, device, names.VIDEO_CAPTURE)
    inputs, current = (node.audio_inputs, node.audio_input) if options.audio else (node.inputs, node.input)
    if options.json:
        print_json({"input": current, "inputs": inputs})
    elif inputs:
        table(("*" * (e["index"] == current), e["index"], e["name"], ", ".join(e.get("status", ()))) for e in inputs)
    else:
        say(f"{node} has no {'audio ' * options.audio}inputs.")


def _index(node: Features, inputs: list[dict[str, Any]], word: str) -> int:
    """By number, by name, or by the start of a name if only one begins so."""
    wanted = folded(word)
    exact = [entry for entry in inputs if wanted in (str(entry["index"]), folded(entry["name"]))]
    matches = exact[:1] or [entry for entry in inputs if wanted and folded(entry["name"]).startswith(wanted)]
    if len(matches) != 1:
        choices = listed(f'{entry["index"]} ("{entry["name"]}")' for entry in inputs)
        raise errors.InvalidArgument(f"{node} has no input {quoted(word)}. The choices are: {choices}.")
    return int(matches[0]["index"])


def standard(options: Namespace) -> None:
    with device_and_values(options) as (device, words):
        if words:
            chosen_node(options, device, names.VIDEO_CAPTURE).set_standard(words[0])
    node = _fetch_again(options, device, names.VIDEO_CAPTURE)
    if options.json:
        print_json({"standard": node.standard, "standards": node.standards})
    else:
        _show_choices(node.standards, node.standard, f"The current input of {node} has no TV standards.")


def timings(options: Namespace) -> None:
    with device_and_values(options) as (device, words):
        if words:
            chosen_node(options, device, names.VIDEO_CAPTURE).set_timings(words[0])
    node = _fetch_again(options, device, names.VIDEO_CAPTURE)
    offered = node.list_timings()
    if options.json:
        print_json(snake_keys({"timings": node.timings, "choices": offered}))
    else:
        choices = [entry["name"] for entry in (*offered, node.timings) if entry]
        _show_choices(choices, node.timings.get("name", ""), f"The current input of {node} is not a digital one.")


def tune(options: Namespace) -> None:
    with device_and_values(
        options, most_values=2, is_value=lambda word: not word[:1].isalpha() or len(options.words) == 1
    ) as (device, words):
        node = chosen_node(options, device, names.TUNER)
        if words:
            node.set_frequency(values.hertz("".join(words)))
    tuner = node.tuner()
    if options.json:
        print_json(snake_keys(tuner))
        return
    now, lowest, highest = (f"{tuner[key] / 1e6:g}" for key in ("frequency", "min-frequency", "max-frequency"))
    signal = f"{tuner['signal']:.0%}"
    fields({"Tuner": tuner["name"], "Frequency": f"{now} MHz", "Range": f"{lowest} to {highest} MHz", "Signal": signal})
