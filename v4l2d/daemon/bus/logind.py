"""What logind knows: who is at a seat, and when the machine sleeps."""

import asyncio
import logging

from v4l2d.common import names
from v4l2d.common.dbus.messages import CALL, Message, RemoteError
from v4l2d.daemon.streams.manager import StreamManager
from v4l2d.daemon.tasks import spawn_vital

from .connection import ServiceConnection

log = logging.getLogger(__name__)

_SERVICE = "org.freedesktop.login1"
_MANAGER = (_SERVICE, "/org/freedesktop/login1", "org.freedesktop.login1.Manager")
_RULES = (
    f"type='signal',sender='{_SERVICE}'",
    f"type='signal',sender='{names.BUS}',member='NameOwnerChanged',arg0='{_SERVICE}'",
)
_TIMEOUT, _RETRY_DELAY = 3.0, 1.0
_TIME_TO_CLOSE = 4.0  # logind waits 5 s by default.


class Logind:
    def __init__(self, connection: ServiceConnection, manager: StreamManager) -> None:
        self._connection = connection
        self._manager = manager
        self._sleep_lock: Message | None = None  # The reply that holds its descriptor.
        self._refreshing = asyncio.Lock()
        self._changing_sleep = asyncio.Lock()
        self._refreshes_begun = 0
        self._missing_rules = list(_RULES)
        self._retry: asyncio.TimerHandle | None = None
        connection.broadcasts.connect(self._hear)

    @property
    def active_users(self) -> frozenset[int]:
        return self._manager.active_users

    @property
    def has_failed(self) -> bool:
        return self._retry is not None

    async def start(self) -> None:
        await self.refresh()
        await self._prepare_for_sleep(False)

    async def refresh(self) -> None:
        """Find out who is active now. If that fails, nobody is, until a retry succeeds."""
        begun = self._refreshes_begun
        async with self._refreshing:
            if self._refreshes_begun != begun:  # Another refresh has run during the wait for the lock.
                return
            self._refreshes_begun += 1
            users, retry = [], None
            try:
                async with asyncio.timeout(_TIMEOUT):
                    users = await self._ask_who_is_active()
            except Exception as error:
                if self._connection.is_open:  # A session daemon outlives the system bus, and must not retry for ever.
                    is_bug = not isinstance(error, TimeoutError | RemoteError)
                    log.warning("Nobody counts as at the seat, since asking logind failed: %r", error, exc_info=is_bug)
                    retry = asyncio.get_running_loop().call_later(_RETRY_DELAY, lambda: spawn_vital(self.refresh()))
            if self._retry:
                self._retry.cancel()
            self._retry = retry
            self._manager.set_active_users(frozenset(users))

    async def _ask_who_is_active(self) -> list[int]:
        while self._missing_rules:  # Without logind's signals, the answer would go stale unnoticed.
            await self._connection.ask_bus("AddMatch", "s", self._missing_rules[-1])
            self._missing_rules.pop()
        try:
            [sessions] = await self._connection.call(_MANAGER, "ListSessions")
        except RemoteError:  # The machine has no logind.
            return []
        return [uid for _, uid, _, seat, path in sessions if seat and await self._is_active(path)]

    async def _is_active(self, session: str) -> bool:
        question = ("org.freedesktop.login1.Session", "Active")
        try:
            [active] = await self._connection.call((_SERVICE, session, names.PROPERTIES), "Get", "ss", question)
        except RemoteError:  # It has just ended.
            return False
        return bool(active)

    def _hear(self, signal: Message) -> None:
        if signal.member == "NameOwnerChanged" and signal.values()[0] != _SERVICE:
            return
        if signal.member == "PrepareForSleep":
            spawn_vital(self._prepare_for_sleep(signal.values()[0]))
        elif signal.member in ("PropertiesChanged", "SessionNew", "SessionRemoved", "NameOwnerChanged"):
            spawn_vital(self.refresh())
        if signal.member == "NameOwnerChanged" and signal.values()[2]:
            spawn_vital(self._prepare_for_sleep(False))

    async def _prepare_for_sleep(self, sleeping: bool) -> None:
        async with self._changing_sleep:
            await self._manager.set_sleeping(sleeping, _TIME_TO_CLOSE)
            previous, self._sleep_lock = self._sleep_lock, None if sleeping else await self._take_sleep_lock()
            if previous:
                previous.close_descriptors()

    async def _take_sleep_lock(self) -> Message | None:
        request = ("sleep", "v4l2d", "Cameras are closed before sleep", "delay")
        try:
            async with asyncio.timeout(_TIMEOUT):
                reply = await self._connection.exchange(Message(CALL, *_MANAGER, "Inhibit").holding("ssss", request))
            reply.results()
        except (RemoteError, TimeoutError) as error:
            log.info("Cameras cannot be closed before sleep, since logind gives no lock: %s", error)
            return None
        return reply
