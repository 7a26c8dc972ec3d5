"""Controls: listing them, and reading and writing their values."""

import errno
import re
from collections.abc import Iterable, Mapping
from ctypes import Array, addressof, c_char, c_int32, create_string_buffer
from dataclasses import dataclass

from v4l2d import errors
from v4l2d.common.text import from_device

from . import ioctls, structs
from .constants import ControlFlag, ControlType, name_of
from .handle import Handle

Value = int | bool | str

_MOST_CONTROLS = 1024
_MOST_MENU_ITEMS = 256
# USB cameras stall, or fail in other ways, on controls that they list but do not implement.
_REFUSALS = (errno.EINVAL, errno.ERANGE, errno.EACCES, errno.EIO, errno.EPIPE, errno.EILSEQ, errno.ENOTTY)


@dataclass(frozen=True)
class Control:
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
    def is_setting(self) -> bool:
        """Whether it holds a value that a user can set, rather than a reading or an action."""
        return self.is_readable and not self.has(ControlFlag.READ_ONLY | ControlFlag.EXECUTE_ON_WRITE)


def control_name(label: str) -> str:
    """Spell a label as `v4l2-ctl` does: `White Balance, Auto` is `white_balance_auto`."""
    return "_".join(re.findall("[a-z0-9]+", label.lower()))


def list_controls(handle: Handle) -> dict[str, Control]:
    controls: dict[str, Control] = {}
    last_id = 0
    for _ in range(_MOST_CONTROLS):
        entry = structs.v4l2_query_ext_ctrl(id=last_id | ControlFlag.NEXT_CTRL | ControlFlag.NEXT_COMPOUND)
        failure = handle.attempt(ioctls.VIDIOC_QUERY_EXT_CTRL, entry, *_REFUSALS)
        if failure in (errno.EINVAL, errno.ENOTTY):
            break
        if failure:  # One broken control: step past it, and go on with the rest.
            last_id += 1
            continue
        if entry.id <= last_id:
            break
        last_id = entry.id
        if entry.type != ControlType.CTRL_CLASS and not entry.flags & ControlFlag.DISABLED:
            control = _describe(handle, entry, controls)
            controls[control.name] = control
    return controls


def _describe(handle: Handle, entry: structs.v4l2_query_ext_ctrl, taken: Mapping[str, Control]) -> Control:
    label = from_device(entry.name)
    name = control_name(label)
    if not name or name in taken:
        name = f"{name or 'control'}_{entry.id:x}"
    return Control(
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
        if not handle.attempt(ioctls.VIDIOC_QUERYMENU, item, *_REFUSALS):
            items.append((index, from_device(item.name) if control.type == ControlType.MENU else str(item.value)))
    return tuple(items)


class _Batch:
    """The argument of an extended control call, with the memory that it points to."""

    def __init__(self, values: Mapping[Control, Value]) -> None:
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

    def first_value(self, control: Control) -> Value:
        entry = self._entries[0]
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


def read_values(handle: Handle, controls: Iterable[Control]) -> dict[str, Value]:
    """The values of those controls that can be read. One by one, so that a broken one spoils no other."""
    values = {}
    for control in controls:
        if control.is_readable:
            batch = _Batch({control: "" if control.type == ControlType.STRING else 0})
            if not handle.attempt(ioctls.VIDIOC_G_EXT_CTRLS, batch.argument, errno.EBUSY, *_REFUSALS):
                values[control.name] = batch.first_value(control)
    return values


def write_values(handle: Handle, values: Mapping[Control, Value]) -> bool:
    """False if the driver refuses. It may have taken some of the values even so."""
    batch = _Batch(values)
    failure = handle.attempt(ioctls.VIDIOC_S_EXT_CTRLS, batch.argument, errno.EBUSY, *_REFUSALS)
    if failure == errno.EBUSY:
        names = ", ".join(control.name for control in values)
        raise errors.Busy(f"{handle.name} cannot change {names} while it is in use. Stop the capture first.")
    return not failure
