"""Who is behind a bus name, as the bus tells it."""

import asyncio
from functools import lru_cache
from pathlib import Path

from v4l2d import errors
from v4l2d.common.dbus.messages import RemoteError
from v4l2d.common.text import from_device
from v4l2d.daemon.negotiation.request import Client

from .connection import Connection

_MORE_THAN_A_BUS_HAS = 2304  # The system bus takes 2048 connections.


class Callers:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._delegated: dict[str, Client] = {}
        # A bus never uses a name twice, so an answer holds for good.
        self.look_up = lru_cache(maxsize=_MORE_THAN_A_BUS_HAS)(lambda name: asyncio.ensure_future(self._ask(name)))

    def delegate_next_call(self, program: Client) -> None:
        self._delegated[program.bus_name] = program

    async def identify(self, bus_name: str) -> Client:
        if client := self._delegated.pop(bus_name, None) or await self.look_up(bus_name):
            return client
        raise errors.NotAuthorized("The bus cannot tell who is calling. Stay connected until the answer comes.")

    async def _ask(self, bus_name: str) -> Client | None:
        try:
            [facts] = await self._connection.ask_bus("GetConnectionCredentials", "s", bus_name)
        except RemoteError:
            return None
        if "UnixUserID" not in facts:
            return None
        pid = facts.get("ProcessID", 0)
        return Client(bus_name, facts["UnixUserID"], pid, _process_name(pid), frozenset(facts.get("UnixGroupIDs", ())))


def _process_name(pid: int) -> str:
    try:
        return from_device(Path(f"/proc/{pid}/comm").read_bytes())
    except OSError:
        return ""
