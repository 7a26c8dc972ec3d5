"""`v4l2dctl preset`"""

from argparse import Namespace

from v4l2d import errors
from v4l2d.common import names
from v4l2d.common.text import folded, quoted, suggestion

from .commands import PRESET_ACTIONS
from .output import print_json, report, say
from .selection import chosen_device, chosen_node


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
