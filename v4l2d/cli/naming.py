"""The commands about a device as a whole: `alias`, `default`, `forget` and `refresh`."""

from argparse import Namespace

from v4l2d import client, errors

from .output import report
from .selection import chosen_device, device_and_values, selector


def alias(options: Namespace) -> None:
    with device_and_values(options, most_values=0 if options.remove else 1) as (device, words):
        if words or options.remove:
            device.set_alias(words[0] if words else "")
    device = client.device(device.id)
    sentence = f'{device} has the alias "{device.alias}".' if device.alias else f"{device} has no alias."
    report(options, {"id": device.id, "alias": device.alias}, sentence)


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
        raise errors.InvalidArgument("Name the device to forget, by its id or alias. `v4l2dctl list` shows them.")
    client.forget(wanted)
    report(options, {"forgotten": wanted}, f"The alias and the settings of {wanted} are forgotten.")


def refresh(options: Namespace) -> None:
    chosen_device(options).refresh()
