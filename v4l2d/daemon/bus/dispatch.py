"""Answering calls: who is calling, whether they may, and which method they mean."""

import asyncio
import logging
from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from weakref import WeakValueDictionary

from v4l2d import errors
from v4l2d.common import names
from v4l2d.common.dbus.link import LARGEST_CALL
from v4l2d.common.dbus.messages import (
    ALLOW_INTERACTIVE_AUTHORIZATION,
    ERROR,
    NO_REPLY_EXPECTED,
    RETURN,
    Message,
    RemoteError,
)
from v4l2d.common.text import listed, printable, quoted
from v4l2d.daemon.streams.request import Client
from v4l2d.daemon.tasks import spawn

from .access import Access
from .callers import Callers
from .connection import Connection
from .introspection import Method
from .standard import StandardInterface, standard_error
from .tree import Interface, Tree

log = logging.getLogger(__name__)

MOST_PENDING_CALLS = 256


class Dispatcher:
    def __init__(self, connection: Connection, tree: Tree, access: Access, callers: Callers) -> None:
        self._connection = connection
        self._tree = tree
        self._access = access
        self._callers = callers
        self._pending: Counter[Hashable] = Counter()
        self._turns: WeakValueDictionary[int, asyncio.Lock] = WeakValueDictionary()
        connection.calls.connect(lambda call: spawn(self._answer(call)))

    async def _answer(self, call: Message) -> None:
        try:
            reply = await self._serve(call)
        except Exception as error:
            if not isinstance(error, errors.Error | RemoteError):
                log.exception("%s failed", call.member)
                error = errors.Failed(f"{call.member} failed unexpectedly. The daemon's log has the details.")
            reply = Message(ERROR, error_name=error.bus_name).holding("s", [printable(str(error))])
        if call.flags & NO_REPLY_EXPECTED:
            reply.close_descriptors()
        else:
            reply.destination, reply.reply_serial = call.sender, call.serial
            self._connection.send(reply)

    async def _serve(self, call: Message) -> Message:
        with self._counted(call.sender):
            client = await self._callers.identify(call.sender)
        self._access.admit(client)
        if call.body is None:
            raise errors.LimitExceeded(f"The arguments of a call may take {LARGEST_CALL >> 10} KiB. Send less.")
        with self._counted(client.uid):
            # Each user starts one call at each turn of the loop, so that a flood delays only its sender.
            async with self._turns.setdefault(client.uid, asyncio.Lock()):
                await asyncio.sleep(0)
            client = replace(
                client, may_be_prompted=bool(call.flags & ALLOW_INTERACTIVE_AUTHORIZATION) and not client.via
            )
            return await self._run(call, client)

    async def _run(self, call: Message, client: Client) -> Message:
        implementation, method = self._find(call)
        if call.signature != method.in_signature:
            text = f'{call.member} takes "{method.in_signature}", not "{call.signature}".'
            raise standard_error("InvalidArgs", text)
        if method.access not in ("", "none"):
            client = await self._access.authorize(client, method.access)
        result = await getattr(implementation, method.handler)(client, *call.values())
        results: list[Any] = [result] if method.result_count == 1 else list(result or ())
        reply = Message(RETURN)
        if method.out_signature.startswith("h"):  # On the wire a descriptor is an index into those attached.
            reply.descriptors, results[0] = [results[0]], 0
        return reply.holding(method.out_signature, results)

    @contextmanager
    def _counted(self, owner: Hashable) -> Iterator[None]:
        if self._pending[owner] >= MOST_PENDING_CALLS:
            raise errors.LimitExceeded(f"One user may have {MOST_PENDING_CALLS} calls open. Wait for their answers.")
        self._pending[owner] += 1
        try:
            yield
        finally:
            self._pending[owner] -= 1
            if not self._pending[owner]:
                del self._pending[owner]

    def _find(self, call: Message) -> tuple[Interface, Method]:
        own = self._tree.objects.get(call.path, {})
        if not own and call.interface != names.PEER and not self._tree.children(call.path):
            raise standard_error(
                "UnknownObject", f"There is no object {quoted(call.path)}. It may have been unplugged."
            )
        standard = StandardInterface(self._tree, call.path)
        implementations: dict[str, Interface] = {**own, **dict.fromkeys(standard.interfaces, standard)}
        if call.interface and call.interface not in implementations:
            raise standard_error("UnknownInterface", f"{call.path} has no {call.interface}. It has: {listed(own)}.")
        offered = {
            name: (implementations[interface], method)
            for interface in ([call.interface] if call.interface else implementations)
            for name, method in self._tree.interfaces[interface].methods.items()
        }
        if call.member not in offered:
            raise standard_error("UnknownMethod", f"There is no method {call.member}. There are: {listed(offered)}.")
        return offered[call.member]
