"""Bounding the replies that a user leaves unread.

dbus-daemon counts a message against its sender until it is delivered, and stops reading from a sender that has 127 MiB
or 64 descriptors waiting. So a caller that never reads could cut the daemon off. dbus-broker drops that caller instead.
"""

import asyncio
from collections import defaultdict

from v4l2d.common import names
from v4l2d.common.dbus.messages import Message, RemoteError

from .connection import Connection

_STATS = (names.BUS, names.BUS_PATH, f"{names.BUS}.Debug.Stats")
_MOST_UNREAD = 8 << 20
_DESCRIPTOR = 1 << 20  # What one counts for.
_MESSAGE = 16 << 10  # The least that one counts for before the bus is asked, so that few connections need asking.
_FIRST_DELAY, _LONGEST_DELAY = 0.02, 1.0


class _Ledger:
    def __init__(self) -> None:
        self.owed: dict[str, int] = {}  # The most that each connection may have left unread.
        self.total = 0
        self.auditing = asyncio.Lock()


class UnreadReplies:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._ledgers: defaultdict[int, _Ledger] = defaultdict(_Ledger)

    async def send(self, reply: Message, uid: int) -> None:
        await self.wait_for_room(uid)
        ledger = self._ledgers[uid]
        cost = len(reply.body or b"") + len(reply.descriptors) * _DESCRIPTOR + 256
        cost += _MESSAGE * (reply.destination not in ledger.owed)
        ledger.owed[reply.destination] = ledger.owed.get(reply.destination, 0) + cost
        ledger.total += cost
        self._connection.send(reply)

    async def wait_for_room(self, uid: int) -> None:
        ledger, delay = self._ledgers[uid], _FIRST_DELAY
        while ledger.total > _MOST_UNREAD:
            async with ledger.auditing:
                while ledger.total > _MOST_UNREAD and not await self._audit(ledger):
                    await asyncio.sleep(delay)
                    delay = min(2 * delay, _LONGEST_DELAY)

    async def _audit(self, ledger: _Ledger) -> bool:
        """Nothing is sent to this user meanwhile. Returns whether there is room again."""
        waiting = await asyncio.gather(*map(self._waiting_for, ledger.owed))
        ledger.owed = {name: size for name, size in zip(ledger.owed, waiting, strict=True) if size}
        ledger.total = sum(waiting)
        return ledger.total <= _MOST_UNREAD

    async def _waiting_for(self, name: str) -> int:
        """The bus handles our messages in order, so the answer covers every reply so far."""
        try:
            [stats] = await self._connection.call(_STATS, "GetConnectionStats", "s", [name])
        except RemoteError:  # The caller has gone, or this bus has no such count.
            return 0
        return int(stats.get("OutgoingBytes", 0) + stats.get("OutgoingFDs", 0) * _DESCRIPTOR)
