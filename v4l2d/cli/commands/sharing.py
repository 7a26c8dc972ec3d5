"""`v4l2dctl share` and `unshare`"""

from argparse import Namespace

from v4l2d import client, errors
from v4l2d.cli.output import report, warn
from v4l2d.cli.selection import chosen_device
from v4l2d.common import sharing

from .usage import direct_users

_NEEDS_PIPEWIRE = (
    "Only v4l2d can open the real nodes now. GStreamer's v4l2src (as in Cheese), Flatpaks and Snaps cannot use the "
    "camera file, and need the PipeWire node. v4l2-ctl works only as root. `v4l2dctl unshare` undoes this."
)


def share(options: Namespace) -> None:
    device = _set_sharing(options, sharing.EXCLUSIVE if options.exclusive else sharing.ON)
    if device.sharing_error:
        raise errors.Failed(f"Sharing is on for {device}, but not all of it works. {device.sharing_error}")
    if options.exclusive:
        warn(_NEEDS_PIPEWIRE)
        for user in direct_users([device]):
            warn(f"{user.process or 'A program'} has a real node open already, and keeps it until it closes it.")
    report(options, _facts(device), device.shared_path)


def unshare(options: Namespace) -> None:
    device = _set_sharing(options, sharing.OFF)
    report(options, _facts(device), f"{device} is not shared.")


def _set_sharing(options: Namespace, mode: str) -> client.Device:
    device = chosen_device(options)
    device.set_sharing(mode)
    return client.device(device.id)


def _facts(device: client.Device) -> dict[str, str]:
    return {
        "id": device.id,
        "sharing": device.sharing,
        "shared_path": device.shared_path,
        "shared_name": device.shared_name,
    }
