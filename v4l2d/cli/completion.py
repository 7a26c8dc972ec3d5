"""Shell completion: the candidates for the last word of a command line. The scripts only pass it on."""

import shlex
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

from v4l2d import client, errors
from v4l2d.common.rules import OTHER_PROGRAMS
from v4l2d.common.text import printable

from .commands import COMMANDS, DEVICE, NODE, PRESET_ACTIONS, VIRTUAL_ACTIONS, Command

_TAKE_ABSENT_DEVICES = ("forget", "settings", "export", "replace", "wait")


def complete(line: str) -> list[str]:
    *before, typed = _words(line)[1:] or [""]
    found = []
    with suppress(errors.Error):  # What was found before the daemon failed us is still good.
        for candidate in _candidates(before, typed):
            if candidate.startswith(typed):
                found.append(printable(candidate))
    return list(dict.fromkeys(found))


def _words(line: str) -> list[str]:
    """The last word is the unfinished one: it may be empty, or have an open quote."""
    for closing in ("", '"', "'"):
        with suppress(ValueError):
            *words, last = shlex.split(f"{line}\0{closing}")
            return [*words, last.removesuffix("\0")]
    return []


def _candidates(before: list[str], typed: str) -> Iterator[str]:
    if not before:
        yield from COMMANDS
    elif command := COMMANDS.get(before[0]):
        flags = {name: flag for flag in command.all_flags for name in flag.names}
        takes_value = {name for name, flag in flags.items() if flag.metavar}
        pairs = list(pairwise(before))
        words = [word for last, word in pairs if not word.startswith("-") and last not in takes_value]
        named = [word for last, word in pairs if last in DEVICE.names]
        if before[-1] in takes_value:
            flag = flags[before[-1]]
            yield from _selectors() if flag is DEVICE else flag.choices
            if flag.metavar == "CONTROLS":
                done = typed[: typed.rfind(",") + 1]
                yield from (done + control.name for control in _device(named + words).controls() if not control.action)
            elif flag is NODE:
                yield from (node.name for node in _device(named + words).nodes)
        elif typed.startswith("-"):
            yield from (name for name in (*flags, "--help") if name.startswith("--"))
        else:
            yield from _positionals(before[0], command, named + words, typed)


def _positionals(name: str, command: Command, words: list[str], typed: str) -> Iterator[str]:
    if "PROGRAM" in command.arguments:
        yield from _programs() if not words else _selectors() if len(words) == 1 else ()
    elif name in _TAKE_ABSENT_DEVICES and len(words) < command.most_words:
        yield from (word for each in client.known_devices() for word in (each.alias, each.id, each.name) if word)
    elif not words and "DEVICE" in command.arguments:
        yield from _selectors()
    if name == "preset":
        yield from _preset_words(words)
    elif (name, words) in (("virtual", ["remove"]), ("feed", [])):
        yield from (word for device in client.devices() if device.virtual for word in (device.name, device.id))
    elif name == "virtual" and not words:
        yield from VIRTUAL_ACTIONS
    elif name == "controls":
        for control in _device(words).controls():
            if typed.startswith(f"{control.name}="):
                values = ("on", "off") if control.type == "boolean" else control.menu.values()
                yield from (f"{control.name}={value}" for value in values)
            else:
                yield f"{control.name}="
    elif name == "move":
        yield from (direction for control in _device(words).controls() for direction in control.moves)
    elif name == "input":
        yield from (entry["name"] for entry in _device(words).inputs)
    elif name == "standard":
        yield from (*_device(words).standards, "auto")
    elif name == "timings":
        yield from (*(entry["name"] for entry in _device(words).list_timings()), "auto")


def _preset_words(words: list[str]) -> Iterator[str]:
    if words and words[-1] in PRESET_ACTIONS and words[-1] != "list":
        yield from _device(words[:-1]).presets
    elif len(words) < 2 and words != ["list"]:
        yield from PRESET_ACTIONS


def _programs() -> Iterator[str]:
    yield from (word for stream in client.active_streams() for word in (stream.client_name, stream.app_id) if word)
    yield from (rule.program for rule in client.list_rules() if rule.program != OTHER_PROGRAMS)


def _selectors() -> Iterator[str]:
    for device in client.devices():
        yield from filter(None, (device.alias, device.id, device.name))


def _device(words: list[str]) -> client.Device:
    with suppress(errors.NotFound, IndexError):
        return client.device(words[0])
    return client.device()
