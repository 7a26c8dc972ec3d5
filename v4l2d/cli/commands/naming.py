"""The commands about a device as a whole: `alias`, `default`, `forget` and `refresh`."""

from argparse import Namespace

from v4l2d import client, errors
from v4l2d.cli.output import report
from v4l2d.cli.selection import chosen_device, device_and_values, is_id, selector
from v4l2d.common.text import folded, quoted


def alias(options: Namespace) -> None:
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
