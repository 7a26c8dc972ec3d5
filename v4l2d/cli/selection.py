"""Telling the device from the values among a command's words."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from v4l2d import client, errors
from v4l2d.client.manager import nodes_at
from v4l2d.client.objects import Features
from v4l2d.common.text import listed, quoted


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
def device_and_values(options: Namespace, most_values: int = 1) -> Iterator[tuple[client.Device, list[str]]]:
    """The first word is the device if it names one. Otherwise all words are values for the default device."""
    words, device, unknown = options.words, None, None
    if options.device is None and words:
        try:
            device, options.device, words = client.device(words[0]), words[0], words[1:]
        except errors.NotFound as error:
            if len(words) > most_values or words[0].startswith("/"):
                raise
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
