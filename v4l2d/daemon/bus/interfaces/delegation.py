"""org.v4l2d.Delegation"""

from dataclasses import dataclass

from v4l2d.common.sharing import VIA_FILE
from v4l2d.common.text import printable
from v4l2d.daemon.bus.access import Callers
from v4l2d.daemon.bus.bridge import BridgeProxy
from v4l2d.daemon.bus.tree import Interface
from v4l2d.daemon.negotiation.request import Client


@dataclass
class DelegationInterface(Interface):
    bridge: BridgeProxy
    callers: Callers

    async def act_for(self, client: Client, pid: int, start_time: int, uid: int, name: str, groups: list[int]) -> None:
        await self.bridge.check_is_calling(client)
        program = Client(
            client.bus_name, uid, pid, printable(name), frozenset(groups), start_time=start_time, via=VIA_FILE
        )
        self.callers.delegate_next_call(program)

    async def check_access(self, _: Client) -> None:
        """Its annotation does the work."""
