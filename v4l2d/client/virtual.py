"""Adding and removing virtual cameras."""

from collections.abc import Mapping
from typing import Any

from v4l2d import errors
from v4l2d.common import names
from v4l2d.common.text import folded, quoted

from .connection import Connection, connect
from .manager import Selector, as_text, call_manager, device, devices
from .objects import Device
from .options import variants


def add_virtual(
    name: str,
    width: int | None = None,
    height: int | None = None,
    fps: float | None = None,
    *,
    everyone: bool = False,
    owner: int | None = None,
) -> Device:
    """Add a virtual camera that is remembered. `everyone`, and the uid of another `owner`, need an administrator."""
    options = {"width": width, "height": height, "fps": fps, "everyone": everyone, "owner": owner}
    with connect() as connection:
        path = request_virtual(connection, name, options)
    return device(path.rpartition("/")[2])


def remove_virtual(selector: Selector) -> None:
    call_manager("RemoveVirtual", "o", virtual_device(selector).object_path)


def virtual_device(selector: Selector) -> Device:
    """Find a virtual camera by the name that it was added with, or as `device` does.

    That name finds it even once a real camera has come with the same one.
    """
    wanted = as_text(selector)
    for each in devices():
        if each.virtual and folded(each.model) == folded(wanted):
            return each
    if not (found := device(wanted)).virtual:
        raise errors.InvalidArgument(f"{quoted(wanted)} is the real camera {found.id}. Choose another name.")
    return found


def request_virtual(connection: Connection, name: str, options: Mapping[str, object]) -> str:
    """Returns the object's path. A camera that is `transient` lasts as long as the connection."""
    if not isinstance(name, str):
        raise errors.InvalidArgument(f'The name of a virtual camera must be text, such as "Filter", not {name!r:.40}.')
    return str(connection.call(names.ROOT, names.MANAGER, "AddVirtual", "sa{sv}", name, variants(options))[0])


def request_feed(connection: Connection, path: str, options: Mapping[str, object]) -> tuple[int, dict[str, Any]]:
    """The producer's descriptor, which the caller closes, and the details."""
    descriptor, details = connection.call(path, names.VIRTUAL_CAMERA, "Feed", "a{sv}", variants(options))
    return descriptor, details
