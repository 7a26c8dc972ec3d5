"""Telling systemd that the daemon is ready, what it is doing, and that it is alive."""

import asyncio
import os
import socket
from contextlib import suppress

from . import names
from .bus.connection import Connection


def notify(state: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    with suppress(OSError):
        try:
            from systemd.daemon import notify as send
        except ImportError:  # systemd-python is an extra, and the unit must start without it.
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
                manager.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)
        else:
            send(state)


async def feed_watchdog(connection: Connection) -> None:
    """Each feed follows a round trip on the bus, so a stuck loop or connection gets the daemon restarted."""
    period = int(os.environ.get("WATCHDOG_USEC") or 0) / 1e6
    while period:
        await asyncio.sleep(period / 2)
        await connection.call((names.BUS, names.BUS_PATH, names.BUS), "GetId")
        notify("WATCHDOG=1")
