"""The framing of H.264 and HEVC byte streams (Annex B), as V4L2 delivers them: one access unit in each frame."""

import re
from collections.abc import Iterator
from typing import NamedTuple

START_CODE = b"\0\0\0\1"
_START = re.compile(b"\0\0\1")
_UNIT_START = re.compile(b"\0\0\1(?!\0*(\0\0\1|\\Z))")  # In HEVC, an empty unit's padding would read as a slice.
_MOST_SETS = 64
_LARGEST_SET = 4096


class _Syntax(NamedTuple):
    """Where the type lies in a NAL unit's first byte, and the types that matter here."""

    shift: int
    mask: int
    slices: range
    keyframes: range
    parameter_sets: range

    def type_of(self, first_byte: int) -> int:
        return first_byte >> self.shift & self.mask


_SYNTAXES = {
    "H264": _Syntax(0, 0x1F, slices=range(1, 6), keyframes=range(5, 6), parameter_sets=range(7, 9)),
    "HEVC": _Syntax(1, 0x3F, slices=range(32), keyframes=range(16, 22), parameter_sets=range(32, 35)),
}
FORMATS = tuple(_SYNTAXES)


def nal_units(data: bytes | memoryview) -> Iterator[bytes]:
    """Each NAL unit, without its start code and the zeros that follow it."""
    for start in _starts(data):
        if unit := _unit_at(data, start):
            yield unit


def has_picture(data: bytes | memoryview, fourcc: str = "H264") -> bool:
    """Some cameras send the parameter sets as a frame of their own."""
    return _first_slice_type(data, _SYNTAXES[fourcc]) is not None


def is_keyframe(data: bytes | memoryview, fourcc: str = "H264") -> bool:
    """Whether decoding can start here: at an IDR picture, or in HEVC at any random access point."""
    return _first_slice_type(data, _SYNTAXES[fourcc]) in _SYNTAXES[fourcc].keyframes


def parameter_sets(data: bytes | memoryview, fourcc: str = "H264") -> list[bytes]:
    """The SPS, PPS and VPS units before the frame's first slice. The slices are not read."""
    syntax, found = _SYNTAXES[fourcc], []
    for start in _starts(data):
        if (kind := syntax.type_of(data[start])) in syntax.slices:
            break
        if kind in syntax.parameter_sets:
            found.append(_unit_at(data, start))
    return found


class ParameterSets:
    """Kept from STREAMON on, since a camera may send them only once. One thread may update while others read."""

    def __init__(self, fourcc: str = "H264") -> None:
        self.prefix = b""  # To put before a keyframe.
        self._fourcc = fourcc
        self._units: list[bytes] = []

    def update(self, data: bytes | memoryview) -> None:
        if new := [unit for unit in parameter_sets(data, self._fourcc) if len(unit) <= _LARGEST_SET]:
            # Oldest first, so that a decoder keeps the latest of each id. A PPS has to follow its SPS.
            self._units = list(dict.fromkeys([*(unit for unit in self._units if unit not in new), *new]))[-_MOST_SETS:]
            type_of = _SYNTAXES[self._fourcc].type_of
            self.prefix = b"".join(START_CODE + unit for unit in sorted(self._units, key=lambda u: type_of(u[0])))


def _starts(data: bytes | memoryview) -> Iterator[int]:
    return (match.end() for match in _UNIT_START.finditer(data))


def _unit_at(data: bytes | memoryview, start: int) -> bytes:
    following = _START.search(data, start)
    return bytes(data[start : following.start() if following else None]).rstrip(b"\0")


def _first_slice_type(data: bytes | memoryview, syntax: _Syntax) -> int | None:
    return next((kind for start in _starts(data) if (kind := syntax.type_of(data[start])) in syntax.slices), None)
