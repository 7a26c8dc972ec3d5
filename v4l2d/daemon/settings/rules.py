"""Checking and merging the rules for programs, and their form in the files."""

from collections.abc import Sequence
from typing import Any

from v4l2d import errors
from v4l2d.common.relaxed_json import Item
from v4l2d.common.rules import ALLOW, DENY, OTHER_PROGRAMS, Rule, Rules
from v4l2d.common.text import folded, is_control, quoted, suggestion

from . import checks

MOST_RULES = 256  # Of each user, and of those for everyone.
_LONGEST_PROGRAM = 255  # That of an application id.
_LARGEST_UID = (1 << 32) - 2


def merged(stored: Rules, changes: Sequence[Rule], _: str = "") -> Rules:
    by_key = {rule.key: rule for rule in (*stored, *changes)}
    rules = tuple(rule for _, rule in sorted(by_key.items()) if rule.rule)
    for uid in {rule.uid for rule in changes if rule.rule}:
        if sum(rule.uid == uid for rule in rules) > MOST_RULES:
            raise errors.LimitExceeded(f"One user may have {MOST_RULES} rules. Remove some of `v4l2dctl rules`.")
    return rules


def check_program(program: str) -> str:
    """Returns it without the spaces around it."""
    if any(map(is_control, program)):
        problem = "holds a control character"
    elif not 0 < len(program := program.strip()) <= _LONGEST_PROGRAM:
        problem = f"has {len(program)} characters"
    elif program.startswith("/"):
        problem = "is a path"
    elif OTHER_PROGRAMS in program and program != OTHER_PROGRAMS:
        problem = "is a pattern, and a rule matches only a whole name"
    else:
        return program
    raise errors.InvalidArgument(
        f"The program {quoted(program)} {problem}. Give its name as `v4l2dctl who` shows it, its application id, "
        'or "*" for every other program.'
    )


def check_verdict(verdict: str) -> str:
    if verdict not in (ALLOW, DENY, ""):
        raise errors.InvalidArgument(
            f"A rule cannot be {quoted(verdict)}. {suggestion(verdict, (ALLOW, DENY))} An empty one removes it."
        )
    return verdict


def read_stored(item: Item) -> Rules:
    return merged((), [_read_rule(each, None) for each in _members(item)])


def read_changes(item: Item, scope: checks.ImportScope) -> Rules | None:
    """The rules of a users' file that differ from the stored ones."""
    stored, given = {rule.key: rule.rule for rule in scope.stored}, dict[object, Rule]()
    for member in _members(item):
        checks.fields(member, Rule.__dataclass_fields__)
        if (rule := _read_rule(member, scope)).key in given:
            raise member.mistake(f"There is another rule for {quoted(rule.program)} and the same cameras. Keep one.")
        given[rule.key] = rule
    return tuple(rule for rule in given.values() if rule.rule != stored.get(rule.key, "")) or None


def exported(rules: Rules) -> list[dict[str, Any]]:
    return [{key: value for key, value in vars(rule).items() if value not in (None, "")} for rule in rules]


def _members(item: Item) -> list[Item]:
    if not isinstance(item.value, list):
        raise checks.wrong(item, "a list in [ ]")
    return item.value


def _read_rule(item: Item, scope: checks.ImportScope | None) -> Rule:
    given = checks.entries(item)
    if not {"program", "rule"} <= given.keys():
        raise item.mistake('A rule is like {"program": "zoom", "rule": "deny"}.')
    program = checks.checked(given["program"], check_program, checks.text(given["program"]))
    verdict = checks.checked(given["rule"], check_verdict, folded(checks.text(given["rule"])))
    if device := checks.text(given["device"]) if "device" in given else "":
        checks.device_id(given["device"], device, scope) if scope else checks.stored_id(given["device"], device)
    return Rule(program, device, verdict, checks.whole(given["uid"], 0, _LARGEST_UID) if "uid" in given else None)
