"""Putting remembered settings back. One that the camera refuses is logged, kept, and stepped over."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from v4l2d import errors
from v4l2d.daemon.controls.values import checked_value
from v4l2d.daemon.controls.writing import explain_rejection, in_writing_order, is_automatic_now, names_of
from v4l2d.daemon.devices.device import Device
from v4l2d.daemon.settings.schema import NodeSettings
from v4l2d.daemon.settings.store import Store
from v4l2d.kernel import crop, inputs
from v4l2d.kernel.constants import ControlFlag
from v4l2d.kernel.control_faults import Failure, Rejected
from v4l2d.kernel.handle import Handle

from . import inputs as input_configuration
from . import probe
from .node import Node

log = logging.getLogger(__name__)


@contextmanager
def _tolerating(node: Node, what: str) -> Iterator[None]:
    try:
        yield
    except (errors.Disconnected, errors.Timeout):
        raise
    except errors.Error as error:
        log.warning("The remembered %s was not restored: %s", what, error, extra=node.device.log_fields)


def restore_input_configuration(handle: Handle, node: Node, settings: NodeSettings) -> None:
    if settings.input is not None:
        with _tolerating(node, "input"):
            input_configuration.select_input(handle, settings.input)
    if settings.standard and inputs.list_standards(handle):
        with _tolerating(node, "standard"):
            input_configuration.select_standard(handle, settings.standard)


def restore_crop(handle: Handle, node: Node, state: probe.CropState, wanted: crop.Rectangle | None) -> None:
    """Set the remembered crop, or else the default, over whatever another program left."""
    limits = state.settable_limits
    if wanted:
        with _tolerating(node, "crop"):
            input_configuration.set_crop(handle, limits, wanted)
            return
    if limits:
        crop.set_crop(handle, limits.default)


def restore_controls(handle: Handle, node: Node, settings: NodeSettings) -> None:
    if not settings.controls:
        return

    def note(name: str, error: errors.Error) -> None:
        node.note_quirk(f"restore-{name}", f"The remembered control was not restored: {error} It stays remembered.")

    state, values = node.controls, {}
    controls = state.list(handle)
    for name, remembered in settings.controls.items():
        try:
            control = state.find(controls, name, handle.name)
            if not control.is_action:  # The first release stored speeds and relative moves too.
                values[control] = checked_value(control, remembered, handle.name)
        except errors.Error as error:
            if not state.is_faulty(name):
                note(name, error)
    for group in in_writing_order({each: value for each, value in values.items() if not each.has(ControlFlag.GRABBED)}):
        try:
            state.write(handle, controls, group)
        except Rejected as rejected:
            is_named = rejected.failure in (Failure.TIMEOUT, Failure.TRANSFER)
            # Under an automatic mode, a refusal of the manual value is expected.
            if not is_named and not is_automatic_now(handle, state, group, rejected.failure):
                note(names_of(group), explain_rejection(handle, state, group, rejected.failure))


def _restore_node(node: Node, store: Store, handle: Handle) -> probe.NodeInfo:
    with node.settings_lock:
        settings = store.node_settings(node.device.id, node.name)
        if not node.device.captures:  # A running capture keeps its picture, and the next one starts with these.
            restore_input_configuration(handle, node, settings)
            if settings.crop:
                with _tolerating(node, "crop"):
                    restore_crop(handle, node, probe.with_crop(handle, node.info).crop, settings.crop)
        restore_controls(handle, node, settings)
    return node.probe(handle)


async def restore_device(device: Device, store: Store) -> None:
    for node in list(device.nodes.values()):
        if store.node_settings(node.device.id, node.name).needs_restoring:
            await asyncio.wait([node.probing])  # Controls that time out must not use up the time for this.
            with _tolerating(node, "setup"):
                node.update(await node.run(partial(_restore_node, node, store)))
