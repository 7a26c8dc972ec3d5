"""`share` and `unshare`."""

import json
from argparse import Namespace

from v4l2d import client, errors
from v4l2d.cli.output import print_json, report, say, warn
from v4l2d.cli.programs import left_out
from v4l2d.cli.selection import chosen_device, selector
from v4l2d.common.ids import is_virtual_id
from v4l2d.common.sharing import CLOSING_MODES, EXCLUSIVE, IN_PLACE, OFF, ON

from .usage import direct_users


def share(options: Namespace) -> None:
    if options.in_place and options.exclusive:
        raise errors.InvalidArgument("Give either --in-place or --exclusive. Both close the real nodes.")
    mode = IN_PLACE if options.in_place else EXCLUSIVE if options.exclusive else ON
    if _means_all(options):
        _share_all(options, mode)
        return
    before = chosen_device(options)
    if before.virtual and mode != ON:
        warn(f"{before} is virtual, and has no real node to cover or close. It gets a numbered camera file.")
        mode = ON
    if options.loopback:
        before.set_loopback(True)  # First, so that nothing changes if the module is missing.
        mode = before.sharing if mode == ON and before.sharing != OFF else mode
    device = _set_sharing(before, mode)
    if device.sharing_error and mode == IN_PLACE != before.sharing:
        device.set_sharing(before.sharing)
        raise errors.Failed(f"{device} stays as it was. {device.sharing_error}")
    _check(mode, [device])
    report(options, _facts(device), device.shared_path)
    if options.loopback and not options.json:
        say(device.loopback_path)


def unshare(options: Namespace) -> None:
    if not _means_all(options) and options.loopback:
        (device := chosen_device(options)).set_loopback(False)
        report(options, _facts(client.device(device.id)), f"{device} has no loopback device.")
        return
    if not options.all:
        device = _set_sharing(chosen_device(options), OFF)
        report(options, _facts(device), f"{device} is not shared.")
        return
    shared: dict[str, dict[str, object]] = {
        each.id: {"sharing": OFF}
        for each in client.known_devices()
        if each.sharing != OFF and not is_virtual_id(each.id)
    }
    for device_id, entry in json.loads(client.export_settings())["devices"].items():
        if entry.get("loopback"):
            shared[device_id] = shared.get(device_id, {}) | {"loopback": False}
    virtual = [device for device in client.devices() if device.virtual and device.sharing != OFF]
    # An import is one change, and reaches the cameras that are absent.
    client.import_settings(json.dumps({"default_sharing": OFF, "devices": shared}))
    report(options, _all_facts(OFF, _cameras()), f"No {'real ' * bool(virtual)}camera is shared.")
    for device in virtual:
        warn(f"{device} is virtual, and stays shared. To change that: v4l2dctl unshare {device.id}")


def _share_all(options: Namespace, mode: str) -> None:
    before, had_mode = client.default_sharing(), {device.id for device in _cameras() if device.sharing == mode}
    client.set_default_sharing(mode)
    cameras = _cameras()
    shared = [device for device in cameras if device.sharing == mode]
    changed = [device for device in shared if device.id not in had_mode]
    if mode == IN_PLACE and changed and all(device.sharing_error for device in changed):
        client.set_default_sharing(before)
        raise errors.Failed(f"The cameras stay as they were. {changed[0].sharing_error}")
    _check(mode, shared)
    flag = f" --{mode}" * (mode in CLOSING_MODES)
    for device in (device for device in cameras if device.sharing != mode):
        warn(f"The sharing of {device} stays {device.sharing}. To change that: v4l2dctl share {device.id}{flag}")
    if not cameras:
        warn("No camera is plugged in. Each one will be shared as it comes.")
    if options.json:
        print_json(_all_facts(mode, cameras))
    else:
        for device in shared:
            say(device.shared_path)


def _means_all(options: Namespace) -> bool:
    if options.all and selector(options) is not None:
        raise errors.InvalidArgument("Give either a device or --all.")
    if options.all and options.loopback:
        raise errors.InvalidArgument("Give either --all or --loopback. A loopback device is for one camera.")
    return bool(options.all)


def _check(mode: str, devices: list[client.Device]) -> None:
    for device in devices:
        if device.sharing_error:
            raise errors.Failed(f"Sharing is on for {device}, but not all of it works. {device.sharing_error}")
    if mode in CLOSING_MODES and devices:
        warn(
            "Programs now get the camera file or the PipeWire node, not the real nodes. `v4l2dctl unshare` undoes this."
        )
        for user in direct_users(devices):
            warn(f"{user.process or 'A program'} has a real node open already, and keeps it until it closes it.")
    for sentence in dict.fromkeys(sentence for device in devices for sentence in left_out(device)):
        warn(sentence)


def _cameras() -> list[client.Device]:
    """Those that --all is about. A virtual camera is shared from its start, whatever the default."""
    return [device for device in client.devices() if device.can_capture and not device.virtual]


def _set_sharing(device: client.Device, mode: str) -> client.Device:
    device.set_sharing(mode)
    return client.device(device.id)


def _facts(device: client.Device) -> dict[str, str]:
    return {name: getattr(device, name) for name in ("id", "sharing", "shared_path", "shared_name", "loopback_path")}


def _all_facts(mode: str, cameras: list[client.Device]) -> dict[str, object]:
    return {"default_sharing": mode, "devices": [_facts(device) for device in cameras]}
