"""Reading and checking the profile of a webcam. docs/profiles.md describes the format."""

import json
import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from v4l2d import errors
from v4l2d.common import relaxed_json
from v4l2d.common.text import listed, printable, quoted, shown, suggestion
from v4l2d.kernel.constants import Field, Quantization, name_of
from v4l2d.kernel.uvc import tables
from v4l2d.kernel.uvc.tables import CONTROLS, FORMATS, FRAME_BASED, SIDES, Fault, UvcRequest

from .images import Fill, Flat, Source, why_unplayable
from .values import Entry

DIRECTORY = Path(__file__).parents[1] / "profiles"
KERNELS = ("6.12", "7.0")
_LARGEST_FILE = 1 << 20
_FAULTS = {fault.name.lower().replace("_", "-"): fault for fault in Fault}
_FIELDS = {name_of(Field, field): field for field in Field if field != Field.ANY}
_RANGES = {"default": Quantization.DEFAULT, "limited": Quantization.LIM_RANGE, "full": Quantization.FULL_RANGE}


class Size(NamedTuple):
    width: int
    height: int
    intervals: tuple[int, ...]  # In ticks, shortest first.

    @property
    def name(self) -> str:
        return f"{self.width}x{self.height}"


@dataclass(frozen=True)
class FormatProfile:
    fourcc: str
    sizes: tuple[Size, ...]
    frames: tuple[tuple[Source, ...], ...]  # For each size.
    first_frames: tuple[tuple[Source, ...], ...]
    real_fps: float
    matrix: str
    quantization: Quantization
    field: Field

    def frame_size(self, size: Size) -> int:
        return size.width * size.height * FORMATS[self.fourcc].bits // 8


@dataclass(frozen=True)
class ControlProfile:
    """Each tuple of numbers has one for each field of the UVC control."""

    minimum: tuple[int, ...]
    maximum: tuple[int, ...]
    step: tuple[int, ...]
    default: tuple[int, ...]
    value: tuple[int, ...]
    needs: Mapping[str, int]
    read_only: bool
    live: bool
    travel: float
    resets: bool
    paces: bool
    stalls: frozenset[UvcRequest]
    fault: Fault
    occurrences: frozenset[int]


@dataclass(frozen=True)
class FunctionProfile:
    name: str
    start_delay: float
    control_delay: float
    formats: tuple[FormatProfile, ...]
    default_indexes: tuple[int, int]  # Of the format and the size at power-up.
    controls: Mapping[str, ControlProfile]


@dataclass(frozen=True)
class Profile:
    vendor_id: str
    product_id: str
    name: str
    serial: str
    linux: str
    functions: tuple[FunctionProfile, ...]


def names() -> list[str]:
    return sorted(path.stem for path in DIRECTORY.glob("*.json"))


def find(name_or_file: str | Path) -> Path:
    if str(name_or_file) in names():
        return DIRECTORY / f"{name_or_file}.json"
    path = Path(name_or_file)
    if not re.search(r"[./]", str(name_or_file)) and not (name_or_file and path.is_file()):
        raise errors.InvalidArgument(
            f"There is no profile {quoted(str(name_or_file))}. {suggestion(str(name_or_file), names())} "
            "The path of a JSON file works too."
        )
    return path


def load(name_or_file: str | Path, **changes: object) -> Profile:
    """`changes` replace keys at the top of the profile."""
    path = find(name_or_file)
    text = _read(path)
    try:
        document = relaxed_json.parse(text, "v4l2dctl profile").plain()
    except errors.InvalidArgument as error:
        raise errors.InvalidArgument(f"The profile {path} is not valid JSON. {error}") from None
    return parse(document | changes if isinstance(document, dict) else document, path.absolute().parent, str(path))


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
        if len(data) > _LARGEST_FILE:
            raise errors.InvalidArgument(f"The profile {path} is larger than 1 MiB. Keep frames in files of their own.")
        return data.decode(json.detect_encoding(data))
    except OSError as error:
        raise errors.InvalidArgument(
            f"Cannot read the profile {path}: {error.strerror}. The built-in ones are: {listed(names())}."
        ) from None
    except ValueError as error:
        raise errors.InvalidArgument(f"Cannot read the profile {path}: {error}. Save it as UTF-8.") from None


def parse(document: object, directory: Path = DIRECTORY, title: str = "profile") -> Profile:
    """The names of frame files count from `directory`."""
    top = Entry(document, title).with_keys(("functions",), ("note", "id", "name", "serial", "linux"))
    usb_id = top.get("id", "1209:0001")
    if not re.fullmatch(r"[0-9a-f]{4}:[0-9a-f]{4}", usb_id.text().lower()):
        raise usb_id.must_be('a USB id, such as "046d:0825"')
    vendor_id, _, product_id = usb_id.text().lower().partition(":")
    return Profile(
        vendor_id=vendor_id,
        product_id=product_id,
        name=_usb_string(top.get("name", "HD Webcam")),
        serial=_usb_string(top.get("serial", "")),
        linux=top.get("linux", KERNELS[0]).choice(KERNELS),
        functions=tuple(_function(entry, directory) for entry in top["functions"].items(1, tables.MOST_FUNCTIONS)),
    )


def _usb_string(entry: Entry) -> str:
    if len(entry.text().encode("utf-16-le", errors="replace")) > 252:
        raise entry.must_be("text of at most 126 characters")
    return re.sub("[\ud800-\udfff]", "\ufffd", entry.text())


def _function(entry: Entry, directory: Path) -> FunctionProfile:
    entry.with_keys(("formats",), ("name", "start_delay", "control_delay", "controls", "default"))
    controls = entry.get("controls", {}).with_keys((), CONTROLS).members()
    formats = tuple(_format(each, directory) for each in entry["formats"].items(1, tables.MOST_FORMATS))
    return FunctionProfile(
        name=_usb_string(entry.get("name", "")),
        start_delay=entry.get("start_delay", 0).number(0, 3600),
        control_delay=entry.get("control_delay", 0).number(0, 3600),
        formats=formats,
        default_indexes=_default_indexes(entry["default"], formats) if "default" in entry.members() else (0, 0),
        controls={name: _control(name, each, controls) for name, each in controls.items()},
    )


def _default_indexes(entry: Entry, formats: tuple[FormatProfile, ...]) -> tuple[int, int]:
    modes: dict[str, tuple[int, int]] = {}
    for format_index, each in enumerate(formats):
        for size_index, size in enumerate(each.sizes):
            modes.setdefault(f"{each.fourcc} {size.name}", (format_index, size_index))
    return modes[entry.choice(modes)]


def _format(entry: Entry, directory: Path) -> FormatProfile:
    entry.with_keys(("fourcc", "sizes"), ("frames", "first_frames", "real_fps", "matrix", "range", "field"))
    fourcc = entry["fourcc"].choice(FORMATS)
    sizes = tuple(_size(text, rates) for text, rates in entry["sizes"].members().items())
    if not 0 < len(sizes) <= tables.MOST_SIZES:
        raise entry["sizes"].must_be('from 1 to 255 sizes with their rates, such as {"640x480": [30, 15]}')
    frames, first_frames = (_frames(entry.get(key, []), fourcc, sizes, directory) for key in ("frames", "first_frames"))
    real_fps = entry.get("real_fps", 1000).number(0.001, 1000)
    matrix = entry["matrix"].choice(("bt601", "bt709")) if "matrix" in entry.members() else ""
    quantization = _RANGES[entry.get("range", "default").choice(_RANGES)]
    field = _FIELDS[entry.get("field", "none").choice(_FIELDS)]
    return FormatProfile(fourcc, sizes, frames, first_frames, real_fps, matrix, quantization, field)


def _size(text: str, rates: Entry) -> Size:
    match = re.fullmatch(r"([0-9]{1,4})x([0-9]{1,4})", text)
    if not match or not all(int(side) in SIDES for side in match.groups()):
        raise rates.error(f'is no size. Write it like "640x480", with sides from {SIDES[0]} to {SIDES[-1]}.')
    checked = (rate.number(tables.SLOWEST, tables.FASTEST) for rate in rates.items(1, tables.MOST_RATES))
    return Size(int(match[1]), int(match[2]), tuple(sorted(map(tables.interval_of, checked))))


def _frames(entry: Entry, fourcc: str, sizes: tuple[Size, ...], directory: Path) -> tuple[tuple[Source, ...], ...]:
    """One list serves every size. An object has a list for some sizes."""

    def sources(given: Entry, served: tuple[Size, ...]) -> tuple[Source, ...]:
        return tuple(_source(each, fourcc, served, directory) for each in given.items(0, 10_000))

    if not isinstance(entry.value, dict):
        return (sources(entry, sizes),) * len(sizes)
    entry.with_keys((), [size.name for size in sizes])
    return tuple(sources(entry.get(size.name, []), (size,)) for size in sizes)


def _source(entry: Entry, fourcc: str, sizes: tuple[Size, ...], directory: Path) -> Source:
    if isinstance(entry.value, bytes) and entry.value:
        return entry.value
    if isinstance(entry.value, str | Path):
        path = directory / entry.value
        for size in sizes:
            file = Path(str(path).replace("{size}", size.name))
            try:
                is_usable = file.stat().st_size and file.is_file() and os.access(file, os.R_OK)
                cause = why_unplayable(file, fourcc) if is_usable else "it is empty, unreadable or no plain file"
            except (OSError, ValueError) as error:
                cause = getattr(error, "strerror", None) or str(error)
            if cause:
                raise entry.error(f"names {printable(str(file))}, which cannot be used: {cause}.")
        return path
    if not isinstance(entry.value, dict) or len(entry.value) != 1:
        raise entry.must_be('a file name, {"fill": [HEX, ...]} or {"luma": LEVEL}')
    if "luma" in entry.with_keys((), ("fill", "luma")).members():
        if fourcc in FRAME_BASED:
            raise entry.error(f"cannot be made in {fourcc}. Name a file.")
        return Flat(entry["luma"].whole(0, 255))
    patterns = entry["fill"].items(1, 2)
    for pattern in patterns:
        if not re.fullmatch(r"([0-9a-fA-F]{2} ?)+", pattern.text()):
            raise pattern.must_be('pairs of hexadecimal digits, such as "1080"')
    return Fill(tuple(bytes.fromhex(pattern.text()) for pattern in patterns))


def _control(name: str, entry: Entry, siblings: Collection[str]) -> ControlProfile:
    behaviours = ("needs", "read_only", "live", "travel", "resets", "paces", "stalls", "fault", "occurrences")
    given = entry.with_keys((), ("min", "max", "step", "default", "value", *behaviours)).members()

    def numbers(key: str, otherwise: int) -> tuple[int, ...]:
        whole, count = entry.get(key, otherwise), CONTROLS[name].field_count
        parts = whole.items(count, count) if isinstance(whole.value, list) else [whole] * count
        found = tuple(part.whole(-(1 << 31), (1 << 31) - 1) for part in parts)
        if not CONTROLS[name].holds(found):
            raise whole.error(f"does not fit the fields of this UVC control: {shown(whole.value)}.")
        return found

    minimum, maximum = numbers("min", 0), numbers("max", 1)
    if CONTROLS[name].checks_range and any(low > high for low, high in zip(minimum, maximum, strict=True)):
        raise entry.error("has a min above its max.")
    # uvcvideo asks for GET_INFO while it binds, so a fault there would delay the plug itself.
    every_request = [request.name for request in UvcRequest if request != UvcRequest.GET_INFO]
    stalls = entry.get("stalls", every_request if "fault" in given else []).items(0, len(UvcRequest))
    needs = entry.get("needs", {}).with_keys((), siblings).members()
    return ControlProfile(
        minimum=minimum,
        maximum=maximum,
        step=numbers("step", 1),
        default=numbers("default", 0),
        value=numbers("value" if "value" in given else "default", 0),
        needs={other: value.whole(-(1 << 31), (1 << 31) - 1) for other, value in needs.items()},
        read_only=entry.get("read_only", False).switch(),
        live=entry.get("live", False).switch(),
        travel=entry.get("travel", 0).number(0, 3600),
        resets=entry.get("resets", False).switch(),
        paces=entry.get("paces", False).switch(),
        stalls=frozenset(UvcRequest[each.choice(UvcRequest.__members__)] for each in stalls),
        fault=_FAULTS[entry.get("fault", "stall").choice(_FAULTS)],
        occurrences=frozenset(each.whole(1, 1 << 30) for each in entry.get("occurrences", []).items(0, 1000)),
    )
