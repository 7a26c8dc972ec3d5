"""Putting remembered settings back. One that the camera refuses is logged, kept, and stepped over."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from v4l2d import errors
from v4l2d.kernel import crop, inputs
from v4l2d.kernel.constants import ControlFlag
from v4l2d.kernel.controls import list_controls, write_values
from v4l2d.kernel.handle import Handle

from . import input_configuration, probe
from .control_values import checked_value, find_control
from .control_writing import in_writing_order, is_inactive_now
from .device import Device
from .node import Node
from .store import NodeSettings, Store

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
    controls = list_controls(handle)
    values = {}
    for name, remembered in settings.controls.items():
        with _tolerating(node, "control"):
            control = find_control(controls, name, handle.name)
            values[control] = checked_value(control, remembered, handle.name)
    for control, value in in_writing_order(values):
        with _tolerating(node, "control"):
            is_refused = not (control.has(ControlFlag.GRABBED) or write_values(handle, {control: value}))
            # Under an automatic mode, a refusal of the manual value is expected.
            if is_refused and not is_inactive_now(handle, control):
                raise errors.InvalidArgument(f"{handle.name} refuses {control.name}={value!r}.")


def _restore_node(node: Node, store: Store, handle: Handle) -> probe.NodeInfo:
    with node.settings_lock:
        settings = store.node_settings(node)
        restore_input_configuration(handle, node, settings)
        if settings.crop:
            restore_crop(handle, node, probe.with_crop(handle, node.info).crop, settings.crop)
        restore_controls(handle, node, settings)
    return probe.probe(handle, node.record)


async def restore_device(device: Device, store: Store) -> None:
    for node in list(device.nodes.values()):
        if store.node_settings(node) != NodeSettings():
            with _tolerating(node, "setup"):
                node.update(await node.run(partial(_restore_node, node, store)))
