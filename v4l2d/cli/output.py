"""Printing for people and for programs. All text passes through here, and loses its control characters."""

import json
import os
import pwd
import re
import sys
import unicodedata
from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TextIO

from v4l2d.common.text import printable

BOLD, RED, GREEN = "1", "31", "32"


def _styled(text: str, style: str, stream: TextIO) -> str:
    has_colour = stream.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
    return f"\x1b[{style}m{printable(text)}\x1b[0m" if style and has_colour else printable(text)


def say(text: str = "", style: str = "") -> None:
    print(_styled(text, style, sys.stdout))


def warn(text: str) -> None:
    print(f"{_styled('v4l2dctl:', RED, sys.stderr)} {printable(text)}", file=sys.stderr)


def print_json(value: object, one_line: bool = False) -> None:
    print(json.dumps(value, indent=None if one_line else 2), flush=True)


def report(options: Namespace, facts: object, sentence: str) -> None:
    if options.json:
        print_json(facts)
    else:
        say(sentence)


def user_name(uid: int | None) -> str:
    try:
        return "" if uid is None else pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)


def snake_keys(value: Any) -> Any:
    """D-Bus spells keys `BusInfo` and `frame-size`. The JSON spells them `bus_info` and `frame_size`."""
    if isinstance(value, Mapping):
        return {re.sub("(?<=[a-z])(?=[A-Z])|-", "_", key).lower(): snake_keys(item) for key, item in value.items()}
    return [snake_keys(item) for item in value] if isinstance(value, list) else value


def _columns(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def table(rows: Iterable[Sequence[object]], header: Sequence[str] = (), indent: str = "") -> None:
    """A column that is empty all the way down is left out."""
    body = [[printable(str(cell)) for cell in row] for row in rows]
    kept = [index for index in range(len(body[0]) if body else 0) if any(row[index] for row in body)]
    lines = [list(header), *body] if header and body else body
    widths = {index: max(_columns(line[index]) for line in lines) for index in kept}
    for number, line in enumerate(lines):
        cells = (line[index] + " " * (widths[index] - _columns(line[index])) for index in kept)
        say(indent + "  ".join(cells).rstrip(), BOLD if header and not number else "")


def fields(pairs: Mapping[str, object], indent: str = "") -> None:
    table(((f"{label}:", value) for label, value in pairs.items() if value != ""), indent=indent)
