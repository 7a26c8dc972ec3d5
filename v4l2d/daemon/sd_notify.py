"""Telling systemd that the daemon is ready, what it is doing, and that it is alive."""

import asyncio
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache

from v4l2d.common.process import notify_systemd

from .bus.connection import Connection


def notify(state: str) -> None:
    if os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError):
            _sender()(state)


@cache  # A failed import would search the path again at every change of status.
def _sender() -> Callable[[str], object]:
    try:
        from systemd import daemon
    except ImportError:  # systemd-python is an extra, and the unit must start without it.
        return notify_systemd
    send: Callable[[str], object] = daemon.notify
    return send


async def feed_watchdog(connection: Connection) -> None:
    """Each feed follows a sign of life from the bus, so a stuck loop or connection gets the daemon restarted."""
    period = int(os.environ.get("WATCHDOG_USEC") or 0) / 1e6
    while period:
        await asyncio.sleep(period / 2)
        await connection.hear_from_bus()
        notify("WATCHDOG=1")
