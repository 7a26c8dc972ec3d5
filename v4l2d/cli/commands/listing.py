"""The commands that change nothing: `list`, `info`, `formats`, `monitor`, `wait` and `gstreamer-path`."""

import sys
import time
from argparse import Namespace
from contextlib import ExitStack, suppress
from dataclasses import asdict
from typing import Any

from v4l2d import client, errors
from v4l2d.cli.output import BOLD, GREEN, RED, fields, print_json, report, say, snake_keys, table, user_name
from v4l2d.cli.selection import chosen_device, chosen_node, named_device
from v4l2d.client.options import ABSENT, wait_for
from v4l2d.common import names
from v4l2d.common.text import mode_text

from .controls import privacy_of

_USES = {"no": "no", "daemon": "by v4l2d", "other": "by another program"}
_SECTIONS = {names.CROP: "crop", names.VIDEO_CAPTURE: "video_capture", names.VIRTUAL_CAMERA: "virtual"}


def describe(device: client.Device) -> dict[str, Any]:
    def facts(remote: client.Device | client.Node, own: str) -> dict[str, Any]:
        sections = {key: remote.interfaces[name] for name, key in _SECTIONS.items() if name in remote.interfaces}
        return dict(snake_keys({**remote.interfaces[own], **sections, "object_path": remote.object_path}))

    return facts(device, names.DEVICE) | {
        "default": device.is_default,
        "path": device.capture_node.path if device.capture_node else "",
        "nodes": [{"name": node.name, **facts(node, names.NODE)} for node in device.nodes],
    }


def list_devices(options: Namespace) -> None:
    devices, blocked = client.devices(), client.is_blocked()
    absent = [each for each in client.known_devices() if not each.present] if options.all else []
    if options.json:
        entries = [describe(device) | {"present": True} for device in devices] + [asdict(each) for each in absent]
        print_json([entry | {"blocked": blocked or entry.get("blocked", False)} for entry in entries])
        return
    if devices or absent:
        rows = [
            (
                *("*" * each.is_default, each.name, each.alias, each.id),
                *(_place(each), _camera_file(each), _USES.get(each.in_use, "")),
            )
            for each in devices
        ]
        rows += [("", each.name, each.alias, each.id, "not plugged in", "", "") for each in absent]
        table(rows, ("", "NAME", "ALIAS", "ID", "PATH", "SHARED", "IN USE"))
    else:
        say("No camera is plugged in. `v4l2dctl doctor` looks for the cause; `v4l2d --session --demo` simulates one.")
    if blocked:
        say("The kill switch is on, so no capture can start. `v4l2dctl unblock` turns it off.", RED)
    for device in devices:
        if device.problem:
            say(device.problem, RED)
        if device.blocked:
            say(f"{device} is blocked. `v4l2dctl unblock {device.id}` lifts that.", RED)


def _place(device: client.Device) -> str:
    """A camera with no node in /dev shows its kind."""
    return (device.capture_node.path or device.kind) if device.capture_node else ""


def _camera_file(device: client.Device) -> str:
    """A virtual camera is shared unasked, also where there can be no file."""
    return "" if device.virtual and device.sharing_error else device.shared_path


def audience(info: client.VirtualInfo) -> str:
    return "everyone" if info.everyone else "its owner"


def is_fed(info: client.VirtualInfo) -> str:
    return "yes" if info.has_producer else "no"


def _virtual_facts(device: client.Device) -> dict[str, str]:
    if not (info := device.virtual):
        return {}
    lasts = "while the program that added it runs" if info.transient else "until it is removed"
    return {
        "Virtual": f"{info.width}x{info.height} at {info.fps:g} fps, {lasts}",
        "Owner": user_name(info.owner),
        "Open to": audience(info),
        "Fed": is_fed(info),
        "Output file": device.output_path,
    }


def info(options: Namespace) -> None:
    device = chosen_device(options)
    streams = [stream for stream in client.active_streams() if stream.device_id == device.id]
    privacy = max((each for each in map(privacy_of, device.nodes) if each is not None), default=None)
    if options.json:
        described = [{**stream.interfaces[names.STREAM], "object_path": stream.object_path} for stream in streams]
        print_json(describe(device) | {"streams": snake_keys(described), "privacy": privacy})
        return
    say(device.name + " (default)" * device.is_default, BOLD)
    facts = {
        "Id": device.id if device.virtual else f"{device.id} (by {device.key_source})",
        "Alias": device.alias,
        "Model": device.model,
        "Serial": device.serial,
        "USB id": device.vendor_id and f"{device.vendor_id}:{device.product_id}",
        "Bus": device.bus_info,
        "libcamera": device.libcamera_id,
        "Driver": f"{device.driver} {device.driver_version}".strip(),
        "Revision": f"{device.hardware_revision:#x}" if device.hardware_revision else "",
        **_virtual_facts(device),
        "In use": _USES.get(device.in_use, device.in_use),
        "Privacy": {True: "on, so the camera shows no picture", False: "off", None: ""}[privacy],
        "Blocked": "yes" * device.blocked,
        "Shared": device.shared_path and f'{device.shared_path}, as "{device.shared_name}" ({device.sharing})',
        "Problem": device.problem or device.sharing_error,
    }
    fields(facts, "  ")
    for node in device.nodes:
        say()
        remarks = " (main)" * (node is device.capture_node) + " (infrared)" * node.infrared
        say(f"  {node.name}  {node.path}".rstrip() + remarks, BOLD)
        clients = {
            f"Stream {each.object_path.rpartition('/')[2]}": f"{each.describe()}, to {each.client_name or '?'}"
            for each in streams
            if each.is_from(node)
        }
        quirks = {f"Quirk {number}": sentence for number, sentence in enumerate(node.quirks, 1)}
        fields(_node_facts(node) | quirks | clients, "    ")


def _node_facts(node: client.Node) -> dict[str, object]:
    facts: dict[str, object] = {"Capabilities": ", ".join(node.capabilities), "Error": node.error}
    if node.can_capture:
        facts["Input"] = next((entry["name"] for entry in node.inputs if entry["index"] == node.input), "")
        facts["Signal"] = node.standard or node.timings.get("name", "")
    if names.CROP in node.interfaces and node.crop.available:
        facts |= crop_facts(node.crop)
    if node.can_capture:
        facts["Mode"] = mode_text(node.mode)
    return facts


def crop_facts(crop: client.Crop) -> dict[str, object]:
    return {
        "Crop": f"{crop.current}{'' if crop.settable else ' (fixed)'}",
        "Default crop": crop.default,
        "Crop bounds": crop.bounds,
        "Pixel aspect": "/".join(map(str, crop.pixel_aspect)) if all(crop.pixel_aspect) else "",
    }


def formats(options: Namespace) -> None:
    listed = chosen_node(options, chosen_device(options), names.VIDEO_CAPTURE).formats()
    if options.json:
        print_json(snake_keys(listed))
        return
    for entry in listed:
        say(f"{entry['format']}  {entry['description']}", BOLD)
        table(map(_size_row, entry["sizes"]), indent="  ")
    if any(entry.get("sideways") for entry in listed):
        say("The control `rotate` swaps width and height for all but native streams.")


def _size_row(size: dict[str, Any]) -> tuple[str, str]:
    spread = "{min-width}x{min-height} to {max-width}x{max-height}, in steps of {step-width}x{step-height}"
    sides = ("{width}x{height}" if "width" in size else spread).format_map(size)
    if "rates" in size:
        rates = ", ".join(f"{rate:g}" for rate in size["rates"])
    else:
        rates = f"{size['min-fps']:g} to {size['max-fps']:g}"
    return sides, rates and f"{rates} fps"


def monitor_events(options: Namespace) -> None:
    only = named_device(options)
    with suppress(KeyboardInterrupt), client.monitor(options.present) as monitor, ExitStack() as stack:
        notifier = None
        if options.notify:
            from v4l2d.cli.notifications import Notifier

            notifier = stack.enter_context(Notifier())
        if not options.json and sys.stdout.isatty():
            say("Watching for changes. Ctrl-C ends it.")
        for event in notifier.events(monitor) if notifier else monitor:
            if only is None or only.id == event.device:
                _print_event(event, options.json)
                if notifier:
                    notifier.hear(event, time.monotonic())


def _print_event(event: client.Event, as_json: bool) -> None:
    values = event.values if event.kind == "controls" else snake_keys(event.values)
    if as_json:
        facts = {"event": event.kind, "id": event.device, "name": event.name, "object_path": event.object_path}
        print_json({**facts, "values": values}, one_line=True)
        return
    if event.kind.startswith("stream") or event.kind == "denied":
        detail = f"{values['client_name']} (pid {values['client_pid']})"
    elif event.kind in ("added", "removed"):
        detail = event.device
    else:
        detail = " ".join(f"{name}={value}" for name, value in values.items())
    style = {"added": GREEN, "removed": RED, "denied": RED}.get(event.kind, "")
    say(f"{time.strftime('%X')}  {event.kind:<14}  {event.name or 'v4l2d'}  {detail}".rstrip(), style)
    sys.stdout.flush()


def gstreamer_path(options: Namespace) -> None:
    from v4l2d.gstreamer import PLUGIN_DIRECTORY

    report(options, {"path": str(PLUGIN_DIRECTORY)}, str(PLUGIN_DIRECTORY))


def wait(options: Namespace) -> None:
    try:
        device = wait_for(lambda: chosen_device(options), True if options.timeout is None else options.timeout, ABSENT)
    except errors.DaemonUnavailable as error:  # A script has one exit code to test for the timeout.
        raise errors.NotFound(str(error)) from None
    if options.json:
        print_json(describe(device))
