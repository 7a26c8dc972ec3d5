"""The options of `Capture`, `Snapshot` and `AddVirtual`, checked once and turned into a request."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

from v4l2d import errors
from v4l2d.common.protocol import LARGEST_SIDE, LONGEST_QUEUE
from v4l2d.common.sharing import VIA_LOOPBACK, VIA_PIPEWIRE
from v4l2d.common.text import listed, quoted, shown, suggestion
from v4l2d.daemon.negotiation.request import Request
from v4l2d.daemon.settings import virtual
from v4l2d.daemon.streams.snapshot import TYPES

# Returns the value to use. Raises ValueError with what the option takes.
_Check = Callable[[object], Any]
_FASTEST = 100_000


def _is_number(value: object) -> bool:
    return type(value) is int or (type(value) is float and math.isfinite(value))


def _whole(allowed: Collection[int], described: str) -> _Check:
    def check(value: Any) -> int:
        if not (_is_number(value) and value == int(value) and int(value) in allowed):
            raise ValueError(described)
        return int(value)

    return check


def _up_to(most: int) -> _Check:
    return _whole(range(1, most + 1), f"a whole number from 1 to {most}")


def _one_of(*choices: str, **synonyms: str) -> _Check:
    def check(value: object) -> str:
        word = value.strip().lower() if isinstance(value, str) else ""
        if synonyms.get(word, word) not in choices:
            raise ValueError(f"one of: {listed(choices)}")
        return synonyms.get(word, word)

    return check


def _rate(lowest: float, highest: float) -> _Check:
    def check(value: Any) -> float:
        if not (_is_number(value) and lowest <= value <= highest):
            raise ValueError(f"a number from {lowest} to {highest}")
        return float(value)

    return check


def _switch(value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError("true or false")
    return value


def _format_name(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError("the name of a format, such as YUYV, mjpeg or rgb24")
    return value


_PICTURE: dict[str, _Check] = {
    "format": _format_name,
    "width": _up_to(LARGEST_SIDE),
    "height": _up_to(LARGEST_SIDE),
    "fps": _rate(0.001, _FASTEST),
    "exact": _switch,
    "io": _one_of("auto", "mmap", "userptr", "read"),
    "flip": _one_of("horizontal", "vertical", "both"),
    "rotate": _whole((0, 90, 180, 270), "90, 180 or 270"),
}
_CAPTURE = _PICTURE | {
    "frames": _up_to(2**31 - 1),
    "transport": _one_of("pipe", "shared", "dmabuf"),
    "native": _switch,
    "align": _switch,
    "reconnect": _switch,
    "queue": _up_to(LONGEST_QUEUE),
    "encoding": _one_of("bt601", "bt709", "bt2020", "smpte240m"),
    "range": _one_of("full", "limited"),
    "via": _one_of(VIA_PIPEWIRE, VIA_LOOPBACK),
}
_SNAPSHOT = _PICTURE | {"type": _one_of(*TYPES, jpg="jpeg"), "quality": _up_to(100)}
_VIRTUAL_SIDE = _whole(virtual.SIDES, f"a whole number from {virtual.SIDES[0]} to {virtual.SIDES[-1]}")
_VIRTUAL: dict[str, _Check] = {
    "width": _VIRTUAL_SIDE,
    "height": _VIRTUAL_SIDE,
    "fps": _rate(virtual.LOWEST_FPS, virtual.HIGHEST_FPS),
    "transient": _switch,
    "everyone": _switch,
    "owner": _whole(virtual.UIDS, "a uid"),
}


def _checked(options: Mapping[str, object], checks: Mapping[str, _Check]) -> dict[str, Any]:
    values = {}
    for key, value in options.items():
        if key not in checks:
            raise errors.InvalidArgument(f"There is no option {quoted(key)}. {suggestion(key, checks)}")
        try:
            values[key] = checks[key](value)
        except ValueError as expected:
            raise errors.InvalidArgument(f'The option "{key}" cannot be {shown(value)}. It takes {expected}.') from None
    return values


def capture_request(options: Mapping[str, object]) -> Request:
    request = Request(**_checked(options, _CAPTURE))
    if request.transport == "dmabuf" and request.io not in ("auto", "mmap"):
        raise errors.InvalidArgument(f'dmabuf shares the buffers of mmap, not of {request.io}. Leave "io" out.')
    if request.native and request.turns:
        raise errors.InvalidArgument('"native" gives frames unconverted, so they cannot be flipped or rotated.')
    return request


def snapshot_request(options: Mapping[str, object]) -> tuple[Request, str]:
    """The request, and the type of picture."""
    values = _checked(options, _SNAPSHOT)
    kind = values.pop("type", "jpeg")
    return Request(**values), kind


def virtual_request(name: str, options: Mapping[str, object], uid: int) -> tuple[virtual.VirtualSpec, bool]:
    """The camera that the user `uid` asks for, and whether it is transient."""
    values: dict[str, Any] = {"owner": uid} | _checked(options, _VIRTUAL)
    if ("width" in values) != ("height" in values):
        raise errors.InvalidArgument('Give both "width" and "height", or neither.')
    is_transient = bool(values.pop("transient", False))
    return virtual.VirtualSpec(virtual.check_name(name), **values), is_transient


def check_feed_options(options: Mapping[str, object]) -> None:
    if options:
        raise errors.InvalidArgument(f"There is no option {quoted(next(iter(options)))}. Feed takes none so far.")
