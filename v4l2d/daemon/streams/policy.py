"""What keeps a camera from its clients: the kill switches, sleep, and the rules for programs."""

from dataclasses import dataclass, field

from v4l2d import errors
from v4l2d.common.rules import OTHER_PROGRAMS, Rule, Rules, find_denial
from v4l2d.common.text import quoted
from v4l2d.daemon.negotiation.request import Client
from v4l2d.daemon.sources.source import Source

ALL_CAMERAS = ""  # In place of a device id.


@dataclass
class Policy:
    """All sessions read the same object, so none can miss a change."""

    switches: set[str] = field(default_factory=set)  # The kill switches that are on, by device id.
    rules: Rules = ()
    sleeping: bool = False

    @property
    def blocked(self) -> bool:
        return ALL_CAMERAS in self.switches

    def blocks(self, source: Source) -> bool:
        return self.blocked or source.device.id in self.switches

    def check_open(self, source: Source) -> None:
        if self.blocked:
            raise errors.Blocked("The cameras are blocked. An administrator can run `v4l2dctl unblock`.")
        if self.blocks(source):
            device = source.device
            raise errors.Blocked(f"{device.name} is blocked. An administrator can run `v4l2dctl unblock {device.id}`.")
        if self.sleeping:
            raise errors.Busy("The machine is going to sleep. Try again when it is awake.")

    def denial(self, source: Source, client: Client) -> Rule | None:
        return find_denial(self.rules, client.uid, client.name, client.app_id, source.device.id)

    def check_allowed(self, source: Source, client: Client) -> None:
        if rule := self.denial(source, client):
            owner = "An administrator's" if rule.uid is None else "Your"
            denied = "every program that is not allowed" if rule.program == OTHER_PROGRAMS else quoted(rule.program)
            raise errors.NotAuthorized(
                f"{client.name or 'A program whose name v4l2d cannot read'} may not use {source.device.name}. "
                f"{owner} rule denies {denied}. See `v4l2dctl rules`, and `v4l2dctl allow`."
            )
