"""Queueing each call under its connection and its user, serving users in turn, and bounding their unread replies.

The bus puts everyone's messages into one socket. So the daemon reads them all at once, and must drop a flooder's excess
faster than the bus delivers it.
"""

import asyncio
import logging
import time
from collections import defaultdict, deque
from collections.abc import Callable, Coroutine
from contextlib import ExitStack
from typing import Any

from v4l2d import errors
from v4l2d.common import names
from v4l2d.common.dbus.messages import ERROR, NO_REPLY_EXPECTED, Message, RemoteError, read_fixed
from v4l2d.daemon.negotiation.request import Client
from v4l2d.daemon.tasks import spawn

from .access import Callers
from .connection import ServiceConnection

log = logging.getLogger(__name__)

MOST_QUEUED_BY_CONNECTION, MOST_QUEUED_BY_USER = 256, 1024
_MOST_BYTES_BY_USER = 4 << 20
_SMALL_CALL, _FEW_CALLS = 1024, 16
_MOST_REFUSALS, _REFUSALS_IN_A_TURN = 2048, 4
_SHARE_OF_THE_LOOP, _BURST = 0.25, 0.5  # Of the loop's CPU time, and the seconds of it that a user can save up.
_UNKNOWN = -1  # The account of connections whose user the bus has not named yet.
_TOO_MANY = errors.LimitExceeded("This call is too large, or too many of yours wait. Wait for their answers.")


class _Account:
    def __init__(self, uid: int) -> None:
        self.uid = uid
        self.turns: deque[_Queue] = deque()
        self.count = self.size = 0
        self.credit, self.credited_at = _BURST, time.monotonic()
        self.is_served = False

    def has_room(self, size: int, queued: int) -> bool:
        """`queued` counts the calls of the same connection."""
        if self.uid == _UNKNOWN:  # These share an account, so a few small calls are taken whatever others send.
            return not queued or self.size < _MOST_BYTES_BY_USER or (size <= _SMALL_CALL and queued < _FEW_CALLS)
        return not queued or (self.count < MOST_QUEUED_BY_USER and self.size < _MOST_BYTES_BY_USER)


class _Queue:
    """The calls of one connection. It exists while there are any."""

    __slots__ = ("account", "calls", "name", "refused", "sender")

    def __init__(self, sender: bytes, account: _Account) -> None:
        self.sender = sender
        self.account = account
        self.name = sender.decode(errors="replace")
        self.calls: deque[bytearray] = deque()
        self.refused: deque[int] = deque()  # Serials. A refusal waits for its turn too, which slows the sender.

    def offer(self, data: bytearray, start: int, end: int, awaited_serial: int) -> None:
        """A connection's first call has room kept for it, so that a user's flood spares their other programs."""
        calls, account = self.calls, self.account
        if len(calls) < MOST_QUEUED_BY_CONNECTION and start < end and account.has_room(end - start, len(calls)):
            calls.append(data[start:end])
            account.count += 1
            account.size += end - start
        elif awaited_serial and len(self.refused) < _MOST_REFUSALS:
            self.refused.append(awaited_serial)


class Intake:
    def __init__(
        self, connection: ServiceConnection, callers: Callers, answer: Callable[[Message], Coroutine[Any, Any, Message]]
    ) -> None:
        self._callers = callers
        self._answer = answer
        self._unread: defaultdict[int, UnreadReplies] = defaultdict(lambda: UnreadReplies(connection))  # By uid.
        self._queues: dict[bytes, _Queue] = {}
        self._accounts: dict[int, _Account] = {}
        self._strangers = _Account(_UNKNOWN)
        connection.on_call = self._offer

    def _offer(self, sender: bytes, data: bytearray, start: int, end: int, awaited_serial: int) -> None:
        (self._queues.get(sender) or self._open_queue(sender)).offer(data, start, end, awaited_serial)

    def _open_queue(self, sender: bytes) -> _Queue:
        queue = self._queues[sender] = _Queue(sender, self._strangers)
        lookup = self._callers.look_up(queue.name)
        if lookup.done():
            self._assign(queue, lookup.result())
        else:
            lookup.add_done_callback(lambda _: self._assign(queue, lookup.result()))
        return queue

    def _assign(self, queue: _Queue, client: Client | None) -> None:
        """A caller that the bus no longer knows has gone, and awaits no answer."""
        self._strangers.count -= len(queue.calls)
        self._strangers.size -= sum(map(len, queue.calls))
        account = self._accounts.setdefault(client.uid, _Account(client.uid)) if client else None
        if account is None or len(account.turns) >= MOST_QUEUED_BY_USER:
            queue.account = _Account(_UNKNOWN)  # A throwaway, so that a late call is charged to nobody.
            del self._queues[queue.sender]
            return
        queue.account, waiting = account, queue.calls
        queue.calls = deque()
        for data in waiting:  # Only now do the user's limits apply to them.
            _, flags, _, serial, _ = read_fixed(data)
            queue.offer(data, 0, len(data), 0 if flags & NO_REPLY_EXPECTED else serial)
        account.turns.append(queue)
        if not account.is_served:
            account.is_served = True
            spawn(self._serve(account))

    async def _serve(self, account: _Account) -> None:
        """Start one call at each turn of the event loop, taking the user's connections in turn."""
        while account.turns:
            queue, began = account.turns.popleft(), time.thread_time()
            try:
                await self._unread[account.uid].wait_for_room()
                began = time.thread_time()  # The wait is not charged.
                await self._send_refusals(queue)
            except Exception:  # If this task ended, none of the user's calls would be served again.
                log.exception("Serving the calls of user %d failed", account.uid)
                queue.refused.clear()
            if queue.calls:
                data = queue.calls.popleft()
                account.count -= 1
                account.size -= len(data)
                spawn(self._reply(data, account.uid))
            if queue.calls or queue.refused:
                account.turns.append(queue)
            else:
                del self._queues[queue.sender]
            await asyncio.sleep(0)
            await _pay(account, time.thread_time() - began)
        account.is_served = False

    async def _send_refusals(self, queue: _Queue) -> None:
        for _ in range(min(len(queue.refused), _REFUSALS_IN_A_TURN)):
            error = Message(ERROR, queue.name, error_name=_TOO_MANY.bus_name, reply_serial=queue.refused.popleft())
            await self._unread[queue.account.uid].send(error.holding("s", [str(_TOO_MANY)]))

    async def _reply(self, data: bytearray, uid: int) -> None:
        call = Message.decode_call(data)
        reply = await self._answer(call)
        with ExitStack() as unless_sent:
            unless_sent.callback(reply.close_descriptors)  # That ends a stream which no client has got.
            if call.wants_reply:
                reply.destination, reply.reply_serial = call.sender, call.serial
                await self._unread[uid].send(reply)
                unless_sent.pop_all()


async def _pay(account: _Account, seconds: float) -> None:
    """The capture threads need the interpreter too, so no user may keep the loop busy."""
    now = time.monotonic()
    earned, account.credited_at = (now - account.credited_at) * _SHARE_OF_THE_LOOP, now
    account.credit = max(min(account.credit + earned, _BURST) - seconds, -_BURST)
    if account.credit < 0:
        await asyncio.sleep(-account.credit / _SHARE_OF_THE_LOOP)


_STATS = (names.BUS, names.BUS_PATH, f"{names.BUS}.Debug.Stats")
_MOST_UNREAD = 8 << 20
_DESCRIPTOR = 1 << 20  # The bytes that a descriptor is counted as.
_MESSAGE = 16 << 10  # Added for a connection's first reply, so that an audit has at most 512 connections to ask about.
_FIRST_DELAY, _LONGEST_DELAY = 0.02, 1.0


class UnreadReplies:
    """The replies that one user may not have read yet.

    dbus-daemon counts a message against its sender until it is delivered, and stops reading from a sender that has
    127 MiB or 64 descriptors waiting. So a caller that never reads could cut the daemon off. dbus-broker drops it.
    """

    def __init__(self, connection: ServiceConnection) -> None:
        self._connection = connection
        self._owed: dict[str, int] = {}  # The most that each connection may have left unread.
        self._total = 0
        self._auditing = asyncio.Lock()

    async def send(self, reply: Message) -> None:
        await self.wait_for_room()
        cost = len(reply.body or b"") + len(reply.descriptors) * _DESCRIPTOR + 256
        cost += _MESSAGE * (reply.destination not in self._owed)
        self._owed[reply.destination] = self._owed.get(reply.destination, 0) + cost
        self._total += cost
        self._connection.send(reply)

    async def wait_for_room(self) -> None:
        delay = _FIRST_DELAY
        while self._total > _MOST_UNREAD:
            async with self._auditing:
                while self._total > _MOST_UNREAD and not await self._audit():
                    await asyncio.sleep(delay)
                    delay = min(2 * delay, _LONGEST_DELAY)

    async def _audit(self) -> bool:
        """Nothing is sent to this user meanwhile. Returns whether there is room again."""
        waiting = await asyncio.gather(*map(self._waiting_for, self._owed))
        self._owed = {name: size for name, size in zip(self._owed, waiting, strict=True) if size}
        self._total = sum(waiting)
        return self._total <= _MOST_UNREAD

    async def _waiting_for(self, name: str) -> int:
        """The bus handles our messages in order, so the answer covers every reply so far."""
        try:
            [stats] = await self._connection.call(_STATS, "GetConnectionStats", "s", [name])
        except RemoteError:  # The caller has gone, or this bus has no such count.
            return 0
        return int(stats.get("OutgoingBytes", 0) + stats.get("OutgoingFDs", 0) * _DESCRIPTOR)
