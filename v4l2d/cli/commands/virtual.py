"""`virtual`: listing, adding and removing virtual cameras."""

import os
import pwd
from argparse import Namespace

from v4l2d import client, errors
from v4l2d.cli.output import print_json, report, say, table, user_name, warn
from v4l2d.common.text import quoted, suggestion

from . import VIRTUAL_ACTIONS
from .listing import audience, describe, is_fed


def virtual(options: Namespace) -> None:
    action, *names = options.words or ["list"]
    if action not in VIRTUAL_ACTIONS:
        raise errors.InvalidArgument(f"There is no action {quoted(action)}. {suggestion(action, VIRTUAL_ACTIONS)}")
    if len(names) != (action != "list"):
        raise errors.InvalidArgument(f"Write it as `v4l2dctl virtual {action}{' NAME' * (action != 'list')}`.")
    if action == "add":
        _add(names[0], options)
    elif options.size or options.fps or options.everyone or options.owner is not None:
        raise errors.InvalidArgument("Only `v4l2dctl virtual add` takes a size, a rate, --everyone or --owner.")
    elif action == "remove":
        device = client.virtual_device(names[0])
        client.remove_virtual(device.id)
        report(options, {"id": device.id, "name": device.name}, f"{device} is removed.")
    else:
        _list(options)


def _add(name: str, options: Namespace) -> None:
    width, height = options.size or (None, None)
    owner = None if options.owner is None else _uid(options.owner)
    device = client.add_virtual(name, width, height, options.fps, everyone=options.everyone, owner=owner)
    if owner is None and os.getuid() == 0 and (user := os.environ.get("SUDO_USER", "root")) != "root":
        may = "feed" if options.everyone else "feed and watch"
        warn(f"{device} is root's, so only root may {may} it. For one of your own, add it with --owner {user}.")
    if device.sharing_error:
        warn(f"{device} has no camera file and no output file. {device.sharing_error}")
    if options.json:
        print_json(describe(device))
    elif device.output_path:
        say(device.output_path)


def _uid(user: str) -> int:
    try:
        return int(user) if user.isdecimal() else pwd.getpwnam(user).pw_uid
    except (KeyError, ValueError):
        raise errors.InvalidArgument(f"There is no user {quoted(user)}. Give --owner a user's name or uid.") from None


def _list(options: Namespace) -> None:
    cameras = [(device, info) for device in client.devices() if (info := device.virtual)]
    if options.json:
        print_json([describe(device) for device, _ in cameras])
    elif cameras:
        rows = (
            (
                *(device.name, device.id, f"{info.width}x{info.height} at {info.fps:g} fps"),
                *(user_name(info.owner), audience(info), is_fed(info), device.output_path),
            )
            for device, info in cameras
        )
        table(rows, ("NAME", "ID", "MODE", "OWNER", "OPEN TO", "FED", "OUTPUT FILE"))
    else:
        say("There is no virtual camera. `v4l2dctl virtual add NAME` adds one.")
