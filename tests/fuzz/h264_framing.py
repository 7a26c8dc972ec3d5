"""Access units, parted by `NEXT`, through one run's InterFrameFramer, as H.264 and as HEVC."""

from v4l2d.daemon.sources.v4l2.framing import InterFrameFramer
from v4l2d.video import h264

NEXT = b"NEXT"
SEEDS = [
    b"\0\0\0\1\x67sps\0\0\1\x68ppsNEXT\0\0\0\1\x09\xf0\0\0\1\x65idrNEXT\0\0\1\x41delta",
    b"\0\0\1\x40\1vps\0\0\1\x42\1sps\0\0\1\x44\1pps\0\0\1\x26\1idrNEXT\0\0\1\x46\1\x10\0\0\1\x26\1idr",
    b"\0\0\1\x67sps\0\0\1\x68one\0\0\1\x65idrNEXT\0\0\1\x68two\0\0\1\x68two\0\0\1\x68two\0\0\1\x65idr",
    b"\0\0\1\0\0\1\x26\1idr",
    b"\0\0\1\x67spsNEXTstray\0\0\1\x65idr",
]
# From the standards' tables: the type of a unit, then the slices, keyframes, parameter sets and the delimiter.
_TYPES = {
    "H264": (lambda unit: unit[0] & 31, range(1, 6), [5], [7, 8], 9),
    "HEVC": (lambda unit: unit[0] >> 1 & 63, range(32), range(16, 22), [32, 33, 34], 35),
}


def _units(frame):
    return [unit for part in frame.split(b"\0\0\1")[1:] if (unit := part.rstrip(b"\0"))]


def _check_run(fourcc, frames):
    type_of, slices, keyframes, sets, delimiter = _TYPES[fourcc]

    def sets_before_the_picture(units):
        first = next((at for at, unit in enumerate(units) if type_of(unit) in slices), len(units))
        return {unit for unit in units[:first] if type_of(unit) in sets}

    framer, seen = InterFrameFramer(fourcc), set()
    for frame in frames:
        assert framer.trim(b"\0\0" + frame + b"\0\0\1\x65", 2, 2 + len(frame)) == (2, 2 + len(frame))
        units = _units(frame)
        assert list(h264.nal_units(frame)) == units
        first_slice = next((type_of(unit) for unit in units if type_of(unit) in slices), None)
        assert framer.is_delta == (first_slice not in keyframes)
        assert h264.has_picture(frame, fourcc) == (first_slice is not None)
        seen |= sets_before_the_picture(units)
        if framer.is_delta:
            assert framer.mended is None
            continue
        given = _units(framer.mended or frame)
        assert [u for u in given if type_of(u) not in sets] == [u for u in units if type_of(u) not in sets]
        assert type_of(units[0]) != delimiter or given[0] == units[0]
        assert sets_before_the_picture(given) <= seen
        if len(seen) <= 64 and all(len(unit) <= 4096 for unit in seen):
            assert sets_before_the_picture(given) == seen, "a client that joins here lacks a parameter set"


def check(data):
    for fourcc in _TYPES:
        _check_run(fourcc, list(filter(None, data.split(NEXT))))
