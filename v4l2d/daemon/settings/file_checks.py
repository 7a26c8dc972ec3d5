"""Checking the shape of the values in a settings file. Each error names its line and its key."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

from v4l2d import errors
from v4l2d.common.relaxed_json import Item
from v4l2d.common.text import quoted, shown, suggestion
from v4l2d.daemon.controls.values import whole_number

_LONGEST_TEXT = 1024


@contextmanager
def blaming(item: Item) -> Iterator[None]:
    """Gives the error of an ordinary check the item's place."""
    try:
        yield
    except (errors.InvalidArgument, errors.NotSupported) as error:
        raise item.mistake(str(error)) from None


def wrong(item: Item, expected: str) -> errors.InvalidArgument:
    kinds: dict[object, str] = {dict: "an object", list: "a list", bool: str(item.value).lower(), type(None): "null"}
    return item.mistake(f"Expected {expected}, but found {kinds.get(type(item.value)) or shown(item.value)}.")


def entries(item: Item | None) -> dict[str, Item]:
    """The members of an object. One that is null counts as left out."""
    if item is None:
        return {}
    if not isinstance(item.value, dict):
        raise wrong(item, "an object in { }")
    return {key: member for key, member in item.value.items() if member.value is not None}


def fields(item: Item, keys: Collection[str], deeper: Collection[str] = (), path: str = "") -> dict[str, Item]:
    """The members of an object with fixed keys. The keys `deeper` belong under `path`."""
    found = entries(item)
    for key, member in item.value.items():
        if key not in keys:
            way_out = f"It belongs under {path}." if key in deeper else suggestion(key, keys)
            raise member.mistake(f"There is no key {quoted(key)} here. {way_out}")
    return found


def text(item: Item) -> str:
    if not isinstance(item.value, str) or len(item.value) > _LONGEST_TEXT or "\0" in item.value:
        raise wrong(item, f"text in quotes, of up to {_LONGEST_TEXT} characters and without NUL")
    return item.value


def whole(item: Item, lowest: int, highest: int) -> int:
    """It may be written as 1, 1.0 or "1"."""
    number = None if isinstance(item.value, bool) else whole_number(item.value, takes_words=False)
    if number is None or not lowest <= number <= highest:
        raise wrong(item, f"a whole number from {lowest} to {highest}" if highest < 1 << 32 else "a whole number")
    return number
