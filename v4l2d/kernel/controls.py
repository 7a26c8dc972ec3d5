"""Controls: listing them, and reading and writing their values."""

import errno
import re
import time
from bisect import bisect_left
from collections.abc import Iterable, Mapping
from ctypes import Array, addressof, c_char, c_int32, create_string_buffer
from dataclasses import dataclass

from v4l2d.common.text import from_device

from . import control_ids, events, ioctls, structs
from .constants import ControlFlag, ControlType, EventType, name_of
from .control_faults import ERRNOS, Failure, Faults, Operation, Rejected
from .handle import Handle

Value = int | bool | str

_MOST_CONTROLS = 1024
_MOST_MENU_ITEMS = 256
_HIGHEST_ID = 0x0FFFFFFF
_CLASS_MASK, _FIRST_IN_CLASS = 0x0FFF0000, 0x900
_STANDARD_IDS, _ALL_IDS = 0x80, 0x2000  # How many of a class to search.
_SLOW_QUERY = 1.0
# Vendors' extension units have such controls under ids of their own.
_MOTION_NAME = re.compile(r"(pan|tilt|pan_tilt|roll|zoom|focus|iris|exposure)_(relative|reset)|(pan|tilt|roll)_speed")


@dataclass(frozen=True)
class ControlInfo:
    id: int
    name: str
    label: str
    type: int
    minimum: int
    maximum: int
    step: int
    default: int
    flags: int
    dimensions: tuple[int, ...] = ()
    menu: tuple[tuple[int, str], ...] = ()
    is_software: bool = False  # The daemon carries it out, and no driver knows it.

    def has(self, flags: ControlFlag) -> bool:
        return bool(self.flags & flags)

    @property
    def type_name(self) -> str:
        return name_of(ControlType, self.type) if self.type <= ControlType.U32 else "compound"

    @property
    def is_scalar(self) -> bool:
        return self.type < ControlType.U8 and not self.dimensions

    @property
    def is_readable(self) -> bool:
        return self.is_scalar and self.type != ControlType.BUTTON and not self.has(ControlFlag.WRITE_ONLY)

    @property
    def is_writable(self) -> bool:
        return self.is_scalar and not self.has(ControlFlag.READ_ONLY)

    @property
    def is_number(self) -> bool:
        return self.is_scalar and self.type in (ControlType.INTEGER, ControlType.INTEGER64)

    @property
    def is_speed(self) -> bool:
        return self.id in control_ids.SPEEDS

    @property
    def is_position(self) -> bool:
        """Whether it is a motor's position, which may read differently while the motor travels."""
        return self.id in control_ids.POSITIONS

    @property
    def is_privacy(self) -> bool:
        """Whether it is the switch or the shutter that keeps the camera from seeing."""
        return self.id == control_ids.PRIVACY

    @property
    def is_action(self) -> bool:
        """Whether a write makes something happen. uvcvideo flags neither speeds nor relative moves."""
        is_motion = self.is_speed or self.id in control_ids.MOVES or bool(_MOTION_NAME.fullmatch(self.name))
        return is_motion or self.type == ControlType.BUTTON or self.has(ControlFlag.EXECUTE_ON_WRITE)

    @property
    def is_setting(self) -> bool:
        """Whether it holds a value that a user can set, rather than a reading or an action."""
        return self.is_readable and self.is_writable and not self.is_action

    @property
    def can_rest(self) -> bool:
        """Whether 0 survives the driver's rounding and clamping. Where it does not, writing 0 starts the motor."""
        return self.minimum <= 0 <= self.maximum and not self.minimum % (self.step or 1)

    @property
    def usable_default(self) -> int | None:
        if self.is_number and not self.minimum <= self.default <= self.maximum:
            return None
        if self.type == ControlType.BITMASK:
            return self.default & 0xFFFFFFFF
        return None if self.menu and self.default not in dict(self.menu) else self.default


def control_name(label: str) -> str:
    """Spell a label as `v4l2-ctl` does: `White Balance, Auto` is `white_balance_auto`."""
    return "_".join(re.findall("[a-z0-9]+", label.lower()))


def list_controls(handle: Handle, faults: Faults | None = None) -> dict[str, ControlInfo]:
    """Leaves out those that fail. With `faults`, one that times out is not asked for again."""
    faults = faults or Faults()
    controls: dict[str, ControlInfo] = {}
    last_id = 0
    for _ in range(_MOST_CONTROLS):
        if (known := faults.next_ids.get(last_id)) and faults.avoids(Operation.QUERY, known):
            last_id = known
            continue
        began = time.monotonic()
        entry, code = _query_next(handle, last_id)
        was_slow = time.monotonic() - began > _SLOW_QUERY
        if code == errno.ENOTTY or (not code and entry.id <= last_id):
            break
        if not code and not entry.flags & ControlFlag.DISABLED:
            last_id = entry.id
            faults.note_success(Operation.QUERY, entry.id)
            if entry.type != ControlType.CTRL_CLASS:
                control = _describe(handle, entry, controls)
                controls[control.name] = control
            continue
        # Newer kernels give a control that fails as disabled, yet ask the camera again at each query.
        if not code or last_id not in faults.next_ids:
            faults.next_ids[last_id] = _failing_id(handle, last_id, code) if code else entry.id
        if not (last_id := faults.next_ids[last_id]):
            break
        name = control_ids.usual_name(last_id) if code else control_name(from_device(entry.name))
        failure = Failure.of(code) if code else Failure.DISABLED
        faults.note(Operation.QUERY, last_id, name, failure, was_slow and not code)
        if last_id + 1 in control_ids.group_of(last_id) and _exists(handle, last_id + 1):
            faults.next_ids[last_id] = last_id + 1
    return controls


def _query_next(handle: Handle, last_id: int) -> tuple[structs.v4l2_query_ext_ctrl, int]:
    entry = structs.v4l2_query_ext_ctrl(id=last_id | ControlFlag.NEXT_CTRL | ControlFlag.NEXT_COMPOUND)
    return entry, handle.attempt(ioctls.VIDIOC_QUERY_EXT_CTRL, entry, *ERRNOS)


def _exists(handle: Handle, control_id: int) -> bool:
    """A subscription checks the id without a request to the camera."""
    return events.subscribe(handle, EventType.CTRL, control_id)


def _failing_id(handle: Handle, last_id: int, code: int) -> int:
    """The control after `last_id`, which a failed query does not name. 0 if there is none.

    EINVAL is the end of the list, but also uvcvideo's word for one of a camera's refusals.
    """
    first = max(last_id + 1, last_id & _CLASS_MASK | _FIRST_IN_CLASS)
    nearby = range(first, first + (_STANDARD_IDS if code == errno.EINVAL else _ALL_IDS)) if last_id else ()
    found = next((control_id for control_id in nearby if _exists(handle, control_id)), 0)
    if found or code == errno.EINVAL:
        return found

    def is_past_it(control_id: int) -> bool:
        return _query_next(handle, control_id)[1] in (0, errno.EINVAL)

    return bisect_left(range(_HIGHEST_ID), True, lo=last_id + 1, key=is_past_it) % _HIGHEST_ID


def _describe(handle: Handle, entry: structs.v4l2_query_ext_ctrl, taken: Mapping[str, ControlInfo]) -> ControlInfo:
    label = from_device(entry.name)
    name = control_name(label)
    if not name or name in taken:
        name = f"{name or 'control'}_{entry.id:x}"
    return ControlInfo(
        id=entry.id,
        name=name,
        label=label,
        type=entry.type,
        minimum=entry.minimum,
        maximum=entry.maximum,
        step=entry.step,
        default=entry.default_value,
        flags=entry.flags,
        dimensions=tuple(entry.dims[: entry.nr_of_dims]),
        menu=_menu(handle, entry) if entry.type in (ControlType.MENU, ControlType.INTEGER_MENU) else (),
    )


def _menu(handle: Handle, control: structs.v4l2_query_ext_ctrl) -> tuple[tuple[int, str], ...]:
    items = []
    for index in range(max(control.minimum, 0), control.maximum + 1)[:_MOST_MENU_ITEMS]:
        item = structs.v4l2_querymenu(id=control.id, index=index)
        if not handle.attempt(ioctls.VIDIOC_QUERYMENU, item, *ERRNOS):
            items.append((index, from_device(item.name) if control.type == ControlType.MENU else str(item.value)))
    return tuple(items)


class _Batch:
    """The argument of an extended control call, with the memory that it points to."""

    def __init__(self, values: Mapping[ControlInfo, Value]) -> None:
        self._entries = (structs.v4l2_ext_control * len(values))()
        self._strings: dict[int, Array[c_char]] = {}
        self.argument = structs.v4l2_ext_controls(count=len(values), controls=addressof(self._entries))
        for entry, (control, value) in zip(self._entries, values.items(), strict=True):
            entry.id = control.id
            if isinstance(value, str):
                text = self._strings[control.id] = create_string_buffer(value.encode(), control.maximum + 1)
                entry.size, entry.ptr = len(text), addressof(text)
            elif control.type == ControlType.INTEGER64:
                entry.value64 = value
            else:
                entry.value = c_int32(value).value

    def value(self, control: ControlInfo) -> Value:
        entry = next(entry for entry in self._entries if entry.id == control.id)
        match control.type:
            case ControlType.STRING:
                return from_device(self._strings[control.id].raw)
            case ControlType.INTEGER64:
                return int(entry.value64)
            case ControlType.BOOLEAN:
                return bool(entry.value)
            case ControlType.BITMASK:
                return int(entry.value & 0xFFFFFFFF)
        return int(entry.value)


def read_values(handle: Handle, controls: Iterable[ControlInfo], faults: Faults | None = None) -> dict[str, Value]:
    """The values of those controls that can be read. One by one, so that a broken one spoils no other."""
    faults, values = faults or Faults(), {}
    for control in controls:
        if control.is_readable and not faults.avoids(Operation.READ, control.id):
            batch = _Batch({control: "" if control.type == ControlType.STRING else 0})
            if code := handle.attempt(ioctls.VIDIOC_G_EXT_CTRLS, batch.argument, *ERRNOS):
                faults.note(Operation.READ, control.id, control.name, Failure.of(code))
            else:
                faults.note_success(Operation.READ, control.id)
                values[control.name] = batch.value(control)
    return values


def write_values(
    handle: Handle, values: Mapping[ControlInfo, Value], faults: Faults | None = None
) -> dict[ControlInfo, Value]:
    """One S_EXT_CTRLS. Returns the values as the driver rounded them, which a moving motor would not read back."""
    faults, first, batch = faults or Faults(), next(iter(values)), _Batch(values)
    if faults.avoids(Operation.WRITE, first.id):
        raise Rejected(Failure.TIMEOUT)
    if code := handle.attempt(ioctls.VIDIOC_S_EXT_CTRLS, batch.argument, *ERRNOS):
        faults.note(Operation.WRITE, first.id, first.name, Failure.of(code))
        raise Rejected(Failure.of(code))
    faults.note_success(Operation.WRITE, first.id)
    return {control: batch.value(control) if control.is_readable else value for control, value in values.items()}
