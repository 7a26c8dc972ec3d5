"""A program's options. The client carries out `wait`; the others become variants, which the daemon checks."""

import math
import numbers
import socket
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Literal, TypedDict, TypeVar

from v4l2d import errors
from v4l2d.common.dbus.values import Typed
from v4l2d.common.text import quoted

_T = TypeVar("_T")
ABSENT = (errors.NotFound, errors.Disconnected, errors.DaemonUnavailable)
ABSENT_OR_BUSY = (*ABSENT, errors.Busy)


class ModeOptions(TypedDict, total=False):
    width: int | None
    height: int | None
    fps: float | None
    exact: bool | None
    flip: Literal["horizontal", "vertical", "both"] | None
    rotate: int | None


class PictureOptions(ModeOptions, total=False):
    format: str | None
    io: Literal["auto", "mmap", "userptr", "read"] | None


class SnapshotOptions(PictureOptions, total=False):
    quality: int | None


class CaptureOptions(PictureOptions, total=False):
    frames: int | None
    transport: Literal["pipe", "shared", "dmabuf"] | None
    reconnect: bool | None
    queue: int | None
    native: bool | None
    align: bool | None
    encoding: Literal["bt601", "bt709", "bt2020", "smpte240m"] | None
    range: Literal["full", "limited"] | None
    via: Literal["pipewire", "loopback"] | None
    wait: bool | float | None


def variants(values: Mapping[str, object]) -> dict[str, object]:
    """None stands for an option left out."""
    return {name: _variant(name, value) for name, value in values.items() if value is not None}


def capture_variants(options: Mapping[str, object]) -> dict[str, object]:
    """`wait` is the client's own. `native` is sent only if set, since the first release's daemon refuses it."""
    native = options.get("native")
    return variants({**options, "wait": None, "native": None if native is False else native})


def _variant(name: str, value: object) -> object:
    if isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Integral) and -(1 << 63) <= int(value) < 1 << 63:
        return Typed("x", int(value))
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return float(value)
    raise errors.InvalidArgument(f"{quoted(name)} cannot be {value!r:.40}. Give text, a boolean or a 64-bit number.")


def fitting(what: str, number: int, bits: int, signed: bool = False) -> int:
    """Check a number that travels in a D-Bus type of fixed width."""
    lowest = -(1 << bits - 1) if signed else 0
    if not (isinstance(number, numbers.Integral) and lowest <= number < lowest + (1 << bits)):
        raise errors.InvalidArgument(f"{what} cannot be {number!r:.40}. Give a whole number that is in range.")
    return int(number)


def wait_for(
    attempt: Callable[[], _T],
    wait: object,
    passing: tuple[type[errors.Error], ...] = ABSENT_OR_BUSY,
    bus: str = "",
    cancel: socket.socket | None = None,
) -> _T:
    """`wait` is the option of that name. The first attempt is an ordinary one, which may start the daemon."""
    seconds = _seconds(wait)
    if not seconds:
        return attempt()
    deadline = None if seconds == math.inf else time.monotonic() + seconds
    with suppress(*passing):
        return attempt()
    from .waiting import retry  # It loads `threading`, which would slow every program's start.

    try:
        return retry(attempt, passing, bus, deadline, cancel)
    except passing as error:
        raise type(error)(f"Waited {seconds:g} s in vain. {error}") from None


def _seconds(wait: object) -> float:
    if wait is None or isinstance(wait, bool):
        return math.inf if wait else 0.0
    if isinstance(wait, numbers.Real) and not (wait < 0 or wait != wait):
        return float(wait) if wait < 1e18 else math.inf
    raise errors.InvalidArgument(f'The option "wait" cannot be {wait!r:.40}. It takes true, false or seconds.')
