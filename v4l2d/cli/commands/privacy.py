"""The commands that keep programs from the cameras: `block`, `unblock`, `deny`, `allow` and `rules`."""

import json
import os
from argparse import Namespace
from contextlib import suppress
from dataclasses import asdict

from v4l2d import client, errors
from v4l2d.cli.output import print_json, report, say, table, user_name, warn
from v4l2d.cli.selection import named_device, selector
from v4l2d.common import sharing
from v4l2d.common.rules import ALLOW, DENY, OTHER_PROGRAMS, Rule, find_denial
from v4l2d.common.text import folded, listed, quoted

_REAL_NODES = "A program that opens a real node itself is not stopped: see `v4l2dctl who`."


def block(options: Namespace) -> None:
    device = named_device(options)
    try:
        (device or client).set_blocked(True)
    except errors.Timeout as error:
        if not isinstance(error.__cause__, TimeoutError):  # The daemon has answered, so the bus works.
            raise
        way_out = "If the bus is flooded, `sudo systemctl kill --signal USR1 v4l2d` blocks without it."
        raise errors.Timeout(f"{error} {way_out}") from None
    _report_switch(options, device, True, f"blocked. {_REAL_NODES}")


def unblock(options: Namespace) -> None:
    device = named_device(options)
    (device or client).set_blocked(False)
    if device and client.is_blocked():
        _report_switch(options, device, False, "still blocked with all cameras. `v4l2dctl unblock` lifts that.")
        return
    _report_switch(options, device, False, "no longer blocked.")
    for each in () if device else client.devices():
        if each.blocked:
            warn(f"{each} stays blocked by its own switch. `v4l2dctl unblock {each.id}` lifts that.")


def _report_switch(options: Namespace, device: client.Device | None, blocked: bool, predicate: str) -> None:
    if device:
        report(options, {"id": device.id, "blocked": blocked}, f"{device} is {predicate}")
    else:
        report(options, {"blocked": blocked}, f"The cameras are {predicate}")


def deny(options: Namespace) -> None:
    before = client.active_streams()
    program, device_id = _set_rule(options, DENY)
    if not device_id:
        _warn_if_camera(program)
    if options.json:
        return
    remaining = {stream.object_path for stream in client.active_streams()}
    if ended := [stream.client_name or "?" for stream in before if stream.object_path not in remaining]:
        say(f"Stopped: {listed(dict.fromkeys(ended))}.")
    cameras = (each for each in client.devices() if each.can_capture and device_id in ("", each.id))
    if any(each.sharing in (sharing.OFF, sharing.ON) for each in cameras):
        say(_REAL_NODES)


def _warn_if_camera(program: str) -> None:
    """`deny door` reads like `block door`, but stops nobody."""
    with suppress(errors.NotFound, errors.Ambiguous):
        camera = client.device(program)
        warn(
            f"{quoted(program)} is a camera, but this rule is for a program of that name. "
            f"`v4l2dctl block {camera.id}` keeps all programs from the camera."
        )


def allow(options: Namespace) -> None:
    program, device_id = _set_rule(options, ALLOW)
    found, device_ids = client.list_rules(), [device_id] if device_id else ["", *_camera_names()]
    for rule in dict.fromkeys(find_denial(found, os.getuid(), program, "", each) for each in device_ids):
        if rule:
            warn(f"Another rule still holds. {_sentence(rule)}")


def rules(options: Namespace) -> None:
    if options.remove:
        _remove(options)
        return
    if options.words or options.device is not None:
        raise errors.InvalidArgument("A program and a device go with --remove. `v4l2dctl rules` lists the rules.")
    found, cameras = client.list_rules(), _camera_names()
    if options.json:
        print_json([asdict(rule) for rule in found])
    elif found:
        rows = ((each.rule, each.program, cameras.get(each.device, "every camera"), _owner(each)) for each in found)
        table(rows, ("RULE", "PROGRAM", "DEVICE", "BINDS"))
    else:
        say("There are no rules. `v4l2dctl deny PROGRAM` makes one.")


def _remove(options: Namespace) -> None:
    program, device = _program_and_device(options)
    before = client.list_rules()
    client.set_rule(program, device, "")
    after = client.list_rules()
    removed = [rule for rule in before if rule not in after]
    if not removed:
        raise errors.InvalidArgument(
            f"You have no rule for {quoted(program)} on {quoted(device) if device else 'every camera'}. "
            "`v4l2dctl rules` lists the rules. Only root can remove one that binds everyone."
        )
    report(options, [asdict(rule) for rule in removed], f"The rule for {program} is removed.")


def _program_and_device(options: Namespace) -> tuple[str, str]:
    if not options.words:
        raise errors.InvalidArgument(
            "Name a program as `v4l2dctl who` shows it, or give its application id, or '*' for every other program."
        )
    program = options.words.pop(0).strip()
    if (device := selector(options)) == "":  # A script's unset variable must not widen the rule.
        raise errors.InvalidArgument("The device is empty. Leave it out to mean every camera.")
    return program, device or ""


def _set_rule(options: Namespace, verdict: str) -> tuple[str, str]:
    """Returns the program and the device's id."""
    program, device = _program_and_device(options)
    client.set_rule(program, device, verdict)
    device_id = device and _device_id(device)
    stored = {rule.uid: rule for rule in client.list_rules() if rule.key[1:] == (folded(program), device_id)}
    rule = stored.get(os.getuid()) or stored.get(None) or Rule(program, device_id, verdict, os.getuid())
    report(options, asdict(rule), _sentence(rule))
    return program, device_id


def _device_id(word: str) -> str:
    try:
        return client.device(word).id
    except errors.NotFound:  # It is remembered, and not plugged in.
        return str(next(iter(json.loads(client.export_settings(word))["devices"])))


def _camera_names() -> dict[str, str]:
    return {each.id: each.name or each.id for each in client.known_devices()}


def _owner(rule: Rule) -> str:
    return "everyone" if rule.uid is None else user_name(rule.uid)


def _sentence(rule: Rule) -> str:
    subject = "A program with no rule of its own" if rule.program == OTHER_PROGRAMS else rule.program
    verb, cameras = ("may not", "any camera") if rule.rule == DENY else ("may", "every camera")
    return f"{subject} {verb} use {_camera_names().get(rule.device, cameras)}. That holds for {_owner(rule)}."
