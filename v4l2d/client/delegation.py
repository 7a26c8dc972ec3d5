"""For the camera file bridge alone, which calls the daemon in other programs' names. None of this is public."""

from v4l2d.common import names
from v4l2d.common.dbus.link import Link

from .connection import OWNER_RULE, acting_for, connect

__all__ = ["acting_for", "check_access", "link_to_the_daemons_bus"]


def check_access(device_id: str) -> None:
    """Within `acting_for`: raise `NotAuthorized` unless that program may capture, and may watch the device."""
    with connect() as connection:
        connection.call(names.ROOT, names.DELEGATION, "CheckDeviceAccess", "s", device_id)


def link_to_the_daemons_bus() -> tuple[Link, str]:
    """A link on which the bridge can own its name, and the bus's name. It gets the daemon's `NameOwnerChanged`."""
    connection = connect()
    connection.ask_bus("AddMatch", "s", OWNER_RULE)
    return connection.link, connection.bus
