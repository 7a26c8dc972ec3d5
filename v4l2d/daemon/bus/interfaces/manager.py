"""org.v4l2d.Manager1"""

import logging
from dataclasses import dataclass
from typing import Any

from v4l2d import __version__
from v4l2d.daemon.bus.paths import device_path
from v4l2d.daemon.bus.tree import Interface
from v4l2d.daemon.devices.resolver import Resolver
from v4l2d.daemon.streams.manager import StreamManager
from v4l2d.daemon.streams.request import Client

log = logging.getLogger(__name__)


@dataclass
class ManagerInterface(Interface):
    manager: StreamManager
    resolver: Resolver

    def properties(self) -> dict[str, Any]:
        default = device_path(self.manager.registry.default)
        return {"Version": __version__, "DefaultDevice": default, "Blocked": self.manager.policy.blocked}

    async def find_device(self, _: Client, selector: str) -> str:
        return device_path(await self.resolver.find(selector))

    async def set_default_device(self, _: Client, selector: str) -> None:
        await self.resolver.set_default(selector)

    async def set_blocked(self, client: Client, blocked: bool) -> None:
        event = "blocked" if blocked else "unblocked"
        log.warning("%s %s the cameras", client, event, extra={**client.log_fields, "V4L2D_EVENT": event})
        await self.manager.set_blocked(blocked)

    async def forget(self, _: Client, selector: str) -> None:
        await self.resolver.forget(selector)
