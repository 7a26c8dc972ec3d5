"""Sizes, numbers, rectangles and frequencies, as people type them."""

import re
from argparse import ArgumentTypeError
from contextlib import suppress

from v4l2d import errors
from v4l2d.common.text import listed, quoted

_NAMED_SIZES = {"vga": (640, 480), "480p": (640, 480), "720p": (1280, 720), "1080p": (1920, 1080), "4k": (3840, 2160)}
QUALITIES = {"low": 40, "medium": 60, "high": 80, "best": 95}
_UNITS = {
    name: length
    for names, length in (
        ("ms", 0.001),
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86400),
    )
    for name in names.split()
}
_WHOLE = r"\d{1,18}"
_DECIMAL = rf"(?:{_WHOLE}(?:\.\d*)?|\.\d+)"
_SIZE = rf"({_WHOLE})[x×*]({_WHOLE})"
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}
_LOWEST_BARE_HERTZ = 3000  # Nothing is broadcast below, so a smaller bare number is in MHz.


def _match(pattern: str, text: str) -> re.Match[str] | None:
    return re.fullmatch(pattern, "".join(text.lower().split()))


def size(text: str) -> tuple[int, int]:
    if match := _match(_SIZE, text):
        return int(match[1]), int(match[2])
    if named := _NAMED_SIZES.get(text.strip().lower()):
        return named
    raise ArgumentTypeError(f"{quoted(text)} is no size; write it like 1280x720")


def whole(text: str) -> int:
    if match := _match(_WHOLE, text):
        return int(match[0])
    raise ArgumentTypeError(f"{quoted(text)} is no whole number from 0 up")


def positive(text: str) -> float:
    match = _match(rf"({_DECIMAL})(?:/({_DECIMAL}))?(?:fps|hz|s)?", text)
    if match and float(match[1]) and float(match[2] or 1):
        return float(match[1]) / float(match[2] or 1)
    raise ArgumentTypeError(f"{quoted(text)} is no number above 0")


def seconds(text: str) -> float:
    """A bare number, parts with units such as 1h30m, or a clock's 1:30:00."""
    if match := _match(_DECIMAL, text):
        return float(match[0])
    if match := _match(rf"(?:({_WHOLE}):)?({_WHOLE}):([0-5]\d(?:\.\d*)?)", text):
        return int(match[1] or 0) * 3600 + int(match[2]) * 60 + float(match[3])
    if match := _match(rf"(?:{_DECIMAL}[a-z]+)+", text):
        parts = re.findall(rf"({_DECIMAL})([a-z]+)", match[0])
        if all(unit in _UNITS for _, unit in parts):
            return sum(float(number) * _UNITS[unit] for number, unit in parts)
    raise ArgumentTypeError(f"{quoted(text)} is no length of time; write it like 90s, 5m or 1h30m")


def duration(text: str) -> float:
    with suppress(ArgumentTypeError):
        return positive(text)
    if length := seconds(text):
        return length
    raise ArgumentTypeError(f"{quoted(text)} is no length of time above 0")


def byte_count(text: str) -> int:
    """K, M, G and T count in thousands, and KiB, MiB, GiB and TiB in 1024s. A unit is needed: 500 could be a slip."""
    if match := _match(rf"({_DECIMAL})(?:([kmgt])(i?)b?|b)", text):
        power = " kmgt".index(match[2] or " ")
        if count := round(float(match[1]) * (1024 if match[3] else 1000) ** power):
            return int(count)
    raise ArgumentTypeError(f"{quoted(text)} is no size above 0; write it like 500M or 20GiB")


def quality(text: str) -> int:
    if (match := _match(r"(\d{1,3})%?", text)) and 1 <= int(match[1]) <= 100:
        return int(match[1])
    if named := QUALITIES.get(text.strip().lower()):
        return named
    raise ArgumentTypeError(f"{quoted(text)} is no quality; give 1 to 100, or one of: {listed(QUALITIES)}")


def rectangle(text: str) -> tuple[int, int, int, int]:
    """Left, top, width and height."""
    if match := _match(rf"{_SIZE}(?:([+-]{_WHOLE})([+-]{_WHOLE}))?", text):
        return int(match[3] or 0), int(match[4] or 0), int(match[1]), int(match[2])
    if match := _match(rf"(-?{_WHOLE}),(-?{_WHOLE}),({_WHOLE}),({_WHOLE})", text):
        return int(match[1]), int(match[2]), int(match[3]), int(match[4])
    raise errors.InvalidArgument(f"{quoted(text)} is no rectangle. Write it like 640x480+10+20, or 10,20,640,480.")


def hertz(text: str) -> int:
    match = _match(rf"({_DECIMAL})([kmg]?)(hz)?", text)
    if not match:
        raise errors.InvalidArgument(f"{quoted(text)} is no frequency. Write it like 98.5MHz.")
    is_bare_megahertz = not (match[2] or match[3]) and float(match[1]) < _LOWEST_BARE_HERTZ
    return round(float(match[1]) * _PREFIXES["m" if is_bare_megahertz else match[2]])
