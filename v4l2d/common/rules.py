"""Rules for programs, and the one pure function that weighs them. docs/privacy.md has them as users see them."""

from collections.abc import Iterable
from dataclasses import dataclass

from .text import folded, from_device

ALLOW, DENY = "allow", "deny"
OTHER_PROGRAMS = "*"
_LONGEST_PROCESS_NAME = 15  # In bytes. The kernel cuts a longer one.


@dataclass(frozen=True)
class Rule:
    program: str  # A process name, an application id, or `*` for every other program.
    device: str  # An id. Empty for every camera.
    rule: str  # `allow` or `deny`. Empty in a change that removes the rule.
    uid: int | None = None  # Whose programs it binds. None for everyone's.

    @property
    def key(self) -> tuple[int, str, str]:
        """No two stored rules have the same key, and they are sorted by it."""
        return -1 if self.uid is None else self.uid, folded(self.program), self.device

    def binds(self, uid: int) -> bool:
        return self.uid in (None, uid)


Rules = tuple[Rule, ...]


def find_denial(rules: Iterable[Rule], uid: int, name: str, app_id: str, device_id: str) -> Rule | None:
    """The rule that keeps a process from a camera, or None if it may capture.

    The rules for everyone and those of the process's user are weighed apart, and either set can deny. In a set, a rule
    that names the program beats `*`, then one that names the camera beats one for all, and then a denial wins.
    """
    fitting = [rule for rule in rules if rule.device in ("", device_id) and _is_about(rule, name, app_id)]
    for owner in (None, uid):
        strongest = max((rule for rule in fitting if rule.uid == owner), key=_strength, default=None)
        if strongest and strongest.rule == DENY:
            return strongest
    return None


def _is_about(rule: Rule, name: str, app_id: str) -> bool:
    if rule.program == OTHER_PROGRAMS or (not name and rule.rule == DENY):  # With no name, it could be any program.
        return True
    cut = from_device(rule.program.encode()[:_LONGEST_PROCESS_NAME])
    return folded(rule.program) in (folded(name), folded(app_id)) or folded(cut) == folded(name)


def _strength(rule: Rule) -> tuple[bool, bool, bool]:
    return rule.program != OTHER_PROGRAMS, bool(rule.device), rule.rule == DENY
