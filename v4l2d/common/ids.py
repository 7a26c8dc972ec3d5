"""Knowing a device id by its form. docs/identity.md gives the forms."""

import re
from collections.abc import Iterable

_BUSES = "platform|pcie?|isa|i2c|spi|parport|unknown|[0-9a-f]{4}"
_UNMISTAKABLE = re.compile(rf"usb_[0-9a-f]{{4}}_[0-9a-f]{{4}}\w*|\w+_at_({_BUSES})(_\w+)?", re.ASCII | re.IGNORECASE)
_LONGEST = 255
VIRTUAL_SCOPE = "virtual"


def slug(text: str) -> str:
    return "_".join(re.findall("[A-Za-z0-9]+", text))


def may_be_id(word: str) -> bool:
    """Outside USB an id is a driver and a serial, so any two joined words can be one."""
    return len(word) <= _LONGEST and bool(re.fullmatch("[A-Za-z0-9]+(_[A-Za-z0-9]+)+", word))


def is_virtual_id(word: str) -> bool:
    return bool(re.fullmatch(rf"{VIRTUAL_SCOPE}_[0-9]+_\w+", word, re.ASCII))


def looks_like_id(word: str, drivers: Iterable[str] = ()) -> bool:
    """Whether nobody would mean anything else by it. `drivers` are those of the devices at hand."""
    word = word.strip()
    scopes = tuple(f"{slug(driver).lower()}_" for driver in ("v4l2d-demo", *drivers) if driver)
    has_form = bool(_UNMISTAKABLE.fullmatch(word)) or is_virtual_id(word.lower())
    return may_be_id(word) and (has_form or word.lower().startswith(scopes))
