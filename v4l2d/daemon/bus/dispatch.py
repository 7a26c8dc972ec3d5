"""Answering calls: who is calling, whether they may, and which method they mean."""

import logging
from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from v4l2d import errors
from v4l2d.common import names
from v4l2d.common.dbus.link import LARGEST_CALL
from v4l2d.common.dbus.messages import ALLOW_INTERACTIVE_AUTHORIZATION, ERROR, RETURN, Message, RemoteError
from v4l2d.common.text import listed, printable, quoted
from v4l2d.daemon.negotiation.request import Client

from .access import Access, Callers
from .connection import ServiceConnection
from .intake import Intake
from .introspection import Method
from .tree import Interface, StandardInterface, Tree, standard_error

log = logging.getLogger(__name__)

MOST_PENDING_CALLS = 256
_KEPT_FOR_OTHERS = 16


class Dispatcher:
    def __init__(self, connection: ServiceConnection, tree: Tree, access: Access, callers: Callers) -> None:
        self._tree = tree
        self._access = access
        self._callers = callers
        self._pending: Counter[Hashable] = Counter()
        Intake(connection, callers, self._answer)

    async def _answer(self, call: Message) -> Message:
        try:
            return await self._serve(call)
        except Exception as error:
            if not isinstance(error, errors.Error | RemoteError):
                log.exception("%s failed", call.member)
                error = errors.Failed(f"{call.member} failed unexpectedly. The daemon's log has the details.")
            return Message(ERROR, error_name=error.bus_name).holding("s", [printable(str(error))])

    async def _serve(self, call: Message) -> Message:
        client = await self._callers.identify(call.sender)
        self._access.admit(client)
        if call.body is None:
            raise errors.LimitExceeded(f"The arguments of a call may take {LARGEST_CALL >> 10} KiB. Send less.")
        with self._counted(client):
            may_be_prompted = bool(call.flags & ALLOW_INTERACTIVE_AUTHORIZATION) and not client.via
            return await self._run(call, replace(client, may_be_prompted=may_be_prompted))

    async def _run(self, call: Message, client: Client) -> Message:
        implementation, method = self._find(call)
        if call.signature != method.in_signature:
            text = f'{call.member} takes "{method.in_signature}", not "{call.signature}".'
            raise standard_error("InvalidArgs", text)
        if method.access != "none":
            client = await self._access.authorize(client, method.access)
        result = await getattr(implementation, method.handler)(client, *call.values())
        results: list[Any] = [result] if method.result_count == 1 else list(result or ())
        if not method.out_signature.startswith("h"):
            return Message(RETURN).holding(method.out_signature, results)
        reply = Message(RETURN, descriptors=[results[0]])
        try:  # On the wire a descriptor is an index into those attached.
            return reply.holding(method.out_signature, [0, *results[1:]])
        except Exception:
            reply.close_descriptors()  # That ends the stream, which no client would ever close.
            raise

    @contextmanager
    def _counted(self, client: Client) -> Iterator[None]:
        """Limit a user's open calls. A few more are kept for their connections that have none open."""
        owners = Counter[Hashable]((client.uid, client.bus_name))
        if self._pending[client.uid] >= MOST_PENDING_CALLS + _KEPT_FOR_OTHERS * (client.bus_name not in self._pending):
            raise errors.LimitExceeded(f"One user may have {MOST_PENDING_CALLS} calls open. Wait for their answers.")
        self._pending.update(owners)
        try:
            yield
        finally:
            for owner in owners:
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
