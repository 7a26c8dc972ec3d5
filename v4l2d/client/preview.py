"""What an import would change, found by comparing two exports. So it needs to know none of their keys."""

from collections.abc import Iterator
from typing import Any, NamedTuple


class SettingChange(NamedTuple):
    keys: tuple[str, ...]  # The path to the value in an export.
    old: Any  # None if there was none.
    new: Any  # None if it is removed.


class ImportPreview(NamedTuple):
    changes: list[SettingChange]
    needs_administrator: bool

    @classmethod
    def between(cls, before: str, after: str, needs_administrator: bool) -> "ImportPreview":
        import json  # Here, so that programs which only capture start faster.

        return cls(list(_changes((), json.loads(before), json.loads(after))), needs_administrator)


def _changes(keys: tuple[str, ...], old: Any, new: Any) -> Iterator[SettingChange]:
    if old == new:
        return
    present = [value for value in (old, new) if value is not None]
    if any(present) and all(isinstance(value, dict) for value in present):
        old, new = old or {}, new or {}
        for key in old | new:
            yield from _changes((*keys, key), old.get(key), new.get(key))
    elif all(isinstance(value, list) and all(isinstance(each, dict) for each in value) for value in present):
        old, new = old or [], new or []  # Records, such as rules, come and go whole.
        yield from (SettingChange(keys, each, None) for each in old if each not in new)
        yield from (SettingChange(keys, None, each) for each in new if each not in old)
    else:
        yield SettingChange(keys, old, new)
