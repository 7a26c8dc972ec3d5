"""Who is calling, and what they may do. docs/security.md gives the rules."""

import asyncio
import ctypes
import grp
import logging
import os
import pwd
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakValueDictionary

from v4l2d import errors
from v4l2d.common import names
from v4l2d.common.dbus.messages import CALL, Message, RemoteError
from v4l2d.common.dbus.values import Typed
from v4l2d.daemon.negotiation.request import Client
from v4l2d.daemon.tasks import Worker, spawn

from . import programs
from .connection import ServiceConnection
from .logind import Logind

log = logging.getLogger(__name__)

ADMINISTER = "administer"
_AUTHORITY = (
    "org.freedesktop.PolicyKit1",
    "/org/freedesktop/PolicyKit1/Authority",
    "org.freedesktop.PolicyKit1.Authority",
)
_POLKIT_TIMEOUT = 8.0
_MORE_THAN_A_BUS_HAS = 2304  # The system bus takes 2048 connections.
_ACTION_PHRASES = {
    "capture": "use the cameras",
    "configure": "change camera settings",
    ADMINISTER: "administer the cameras",
}


class _Answer(NamedTuple):
    """polkit's AuthorizationResult."""

    is_authorized: bool
    is_challenge: bool
    details: dict[str, str]


class SessionAccess:
    """On a session bus the owner may do everything, and nobody else anything."""

    def admit(self, client: Client) -> None:
        if client.uid != os.geteuid():
            raise errors.NotAuthorized("This v4l2d serves only the user who runs it. Use the system service.")

    async def authorize(self, client: Client, action: str) -> Client:
        return client

    async def is_administrator(self, client: Client) -> bool:
        return True


class SystemAccess:
    def __init__(self, connection: ServiceConnection, logind: Logind) -> None:
        self._connection = connection
        self._logind = logind
        self._turns: WeakValueDictionary[tuple[int, bool], asyncio.Lock] = WeakValueDictionary()
        self._user_database = Worker()  # Users and groups may be looked up over the network.

    def admit(self, client: Client) -> None:
        """Anyone may list the devices."""

    async def authorize(self, client: Client, action: str) -> Client:
        """Returns the client, marked if its access lasts only while its user is at the seat."""
        if client.uid == 0:
            return client
        was_at_seat = client.uid in self._logind.active_users
        if answer := await self._ask_polkit(client, action):
            allowed = answer.is_authorized
        else:
            allowed = action != ADMINISTER and await self._is_in_video_group(client)
        if not allowed:
            fields = {**client.log_fields, "V4L2D_EVENT": "refused"}
            log.warning("%s may not %s", client, _ACTION_PHRASES[action], extra=fields)
            way_out = await self._way_out(client, action)
            raise errors.NotAuthorized(
                f"You may not {_ACTION_PHRASES[action]} (polkit action org.v4l2d.{action}). {way_out}."
            )
        if action != "capture" or await self._is_in_video_group(client):
            return client
        await self._logind.refresh()  # polkit may have heard of a user switch before the daemon did.
        if not was_at_seat and self._logind.has_failed:  # The stream would not pause when its user leaves.
            raise errors.Failed(
                "logind cannot say who is at the machine. `systemctl status systemd-logind` may say why."
            )
        return replace(client, needs_seat=was_at_seat or client.uid in self._logind.active_users)

    async def is_administrator(self, client: Client) -> bool:
        """Whether it may always administer. A password that polkit keeps for a few minutes does not count."""
        if client.uid == 0:
            return True
        answer = await self._ask_polkit(replace(client, may_be_prompted=False), ADMINISTER)
        return bool(answer and answer.is_authorized and "polkit.temporary_authorization_id" not in answer.details)

    async def _ask_polkit(self, client: Client, action: str) -> _Answer | None:
        """None if there is no polkit."""
        try:
            async with asyncio.timeout(_POLKIT_TIMEOUT):
                answer = await self._check(client, action, prompts=False)
            if not answer.is_authorized and answer.is_challenge and client.may_be_prompted:
                answer = await self._check(client, action, prompts=True)
        except TimeoutError:
            raise errors.Timeout("polkit does not answer. `systemctl status polkit` may say why.") from None
        except RemoteError as error:
            if await self._means_no_polkit(error):
                return None
            way_out = "`systemctl status polkit` may say why. If it runs, run `v4l2d install` again."
            raise errors.NotAuthorized(f"polkit cannot decide: {str(error).rstrip('.')}. {way_out}") from None
        return answer

    async def _way_out(self, client: Client, action: str) -> str:
        if action == ADMINISTER:
            return "Do it as root"
        if not await self._is_in_video_group(client):
            return "Log in at the machine, or join the `video` group. A service needs a fixed User= in that group"
        return (
            "polkit goes by the user database, and does not see a unit's SupplementaryGroups=video. "
            "Give the unit a fixed User=, and run `sudo usermod -aG video USER`. "
            "If the user is in the `video` group already, a polkit rule forbids it"
        )

    async def _means_no_polkit(self, error: RemoteError) -> bool:
        """A polkit that fails to start is not absent: the `video` group could get more than its rules allow."""
        if error.bus_name != names.BUS_ERROR + "ServiceUnknown":
            return error.bus_name == "org.freedesktop.systemd1.UnitMasked"
        [installed] = await self._connection.ask_bus("ListActivatableNames", "")
        return _AUTHORITY[0] not in installed

    async def _check(self, client: Client, action: str, prompts: bool) -> _Answer:
        question: tuple[object, ...] = (_subject(client), f"org.v4l2d.{action}", {}, int(prompts), "")
        # The bus lets us have only so many calls open, so each user's checks and prompts take turns.
        async with self._turns.setdefault((client.uid, prompts), asyncio.Lock()):
            [answer] = await self._connection.call(_AUTHORITY, "CheckAuthorization", "(sa{sv})sa{ss}us", question)
        return _Answer(*answer)

    async def _is_in_video_group(self, client: Client) -> bool:
        def look_up() -> bool:
            try:
                video = grp.getgrnam("video").gr_gid
                if video in client.groups:
                    return True
                user = pwd.getpwuid(client.uid)
            except KeyError:
                return False
            return video in os.getgrouplist(user.pw_name, user.pw_gid)

        return await self._user_database.submit(look_up)


def _subject(client: Client) -> tuple[str, dict[str, object]]:
    if not client.via:
        return "system-bus-name", {"name": client.bus_name}
    uid = ctypes.c_int32(client.uid).value  # polkit takes it signed.
    return "unix-process", {"pid": client.pid, "start-time": Typed("t", client.start_time), "uid": Typed("i", uid)}


Access = SessionAccess | SystemAccess


class Callers:
    def __init__(self, connection: ServiceConnection) -> None:
        self._connection = connection
        self._delegated: dict[str, Client] = {}
        self._lookups: dict[str, asyncio.Task[Client | None]] = {}  # The least recently used comes first.

    def look_up(self, bus_name: str) -> asyncio.Task[Client | None]:
        """A bus never uses a name twice, so an answer is kept. After a failure the bus is asked again."""
        lookup = self._lookups.pop(bus_name, None)
        if not lookup or (lookup.done() and not lookup.result()):
            lookup = spawn(self._ask(bus_name))
        self._lookups[bus_name] = lookup
        if len(self._lookups) > _MORE_THAN_A_BUS_HAS:
            del self._lookups[next(iter(self._lookups))]
        return lookup

    def delegate_next_call(self, program: Client) -> None:
        self._delegated[program.bus_name] = program

    async def identify(self, bus_name: str) -> Client:
        if client := self._delegated.pop(bus_name, None) or await asyncio.shield(self.look_up(bus_name)):
            return client
        raise errors.NotAuthorized("The bus cannot tell who is calling. Stay connected until the answer comes.")

    async def _ask(self, bus_name: str) -> Client | None:
        try:
            question = Message(CALL, names.BUS, names.BUS_PATH, names.BUS, "GetConnectionCredentials")
            reply = await self._connection.exchange(question.holding("s", [bus_name]))
            try:
                [facts] = reply.results()
                pid, groups = facts.get("ProcessID", 0), frozenset(facts.get("UnixGroupIDs", ()))
                # A newer bus passes `ProcessFD`, the pidfd of the process that connected.
                name, app_id = programs.identify(pid, next(iter(reply.descriptors), None))
            finally:
                reply.close_descriptors()
            return Client(bus_name, facts["UnixUserID"], pid, name, groups, app_id=app_id)
        except RemoteError:  # Usually the caller has gone.
            return None
        except Exception:
            log.exception("Looking up the caller %s failed", bus_name)
            return None
