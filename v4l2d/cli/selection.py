"""Telling the device from the values among a command's words."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from v4l2d import client, errors
from v4l2d.client.manager import nodes_at
from v4l2d.client.objects import Features
from v4l2d.common.ids import looks_like_id, may_be_id
from v4l2d.common.text import folded, listed, quoted


def selector(options: Namespace) -> str | None:
    """For a command whose only word is the device."""
    if options.words and options.device is not None:
        raise errors.InvalidArgument("The device is named twice. Give it either as a word or with --device.")
    return str(options.words[0]) if options.words else options.device


def chosen_device(options: Namespace) -> client.Device:
    options.device, options.words = selector(options), []
    return client.device("default" if options.device is None else options.device)


def named_device(options: Namespace) -> client.Device | None:
    """For a command that takes no default device."""
    return None if selector(options) is None else chosen_device(options)


@contextmanager
def device_and_values(
    options: Namespace, most_values: int = 1, is_value: Callable[[str], bool] = lambda _: True
) -> Iterator[tuple[client.Device, list[str]]]:
    """The first word is the device if it names one, present or not. Otherwise all are values for the default device."""
    words, device, unknown = options.words, None, None
    if options.device is None and words:
        try:
            device, options.device, words = client.device(words[0]), words[0], words[1:]
        except errors.NotFound as error:
            if len(words) > most_values or words[0].startswith("/") or is_id(words[0]) or not is_value(words[0]):
                raise
            if _is_remembered_name(words[0]):
                raise errors.NotFound(f"{error} If you meant it as a value, name the device with --device.") from None
            unknown = error
    if len(words) > most_values:
        raise errors.InvalidArgument(f"{quoted(words[-1])} is one word too many. Quote a value with spaces.")
    device = device or client.device("default" if options.device is None else options.device)
    try:
        yield device, words
    except (errors.InvalidArgument, errors.NotSupported) as error:
        if unknown and "=" not in words[0] and not words[0][:1].isdigit():  # It may be a mistyped device.
            raise type(error)(f"{error} {unknown}") from None
        raise


def is_id(word: str) -> bool:
    """Whether it is the id of a known device, or has the form of one."""
    if not may_be_id(word.strip()):
        return False
    drivers = (device.driver for device in client.devices() if not device.vendor_id)
    return looks_like_id(word, drivers) or any(folded(word) == folded(each.id) for each in _known_devices())


def _is_remembered_name(word: str) -> bool:
    names = (name for each in _known_devices() for name in (each.alias, each.name) if name)
    return folded(word) in map(folded, names)


def _known_devices() -> list[client.KnownDevice]:
    try:
        return client.known_devices()
    except errors.NotSupported:  # The daemon of an earlier release.
        return []


def chosen_node(options: Namespace, device: client.Device, interface: str) -> Features:
    """The node that was named, by --node or by its path. Otherwise whichever has the interface."""
    if options.node is not None:
        for node in device.nodes:
            if options.node in (node.name, node.path):
                return node
        choices = listed(node.name for node in device.nodes)
        raise errors.NotFound(f"{device} has no node {quoted(options.node)}. Its nodes are: {choices}.")
    candidates = (*nodes_at(device, options.device or ""), device, *device.nodes)
    return next((candidate for candidate in candidates if interface in candidate.interfaces), device)
