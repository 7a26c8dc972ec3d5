"""A webcam's controls as uvcvideo presents them, with its cache, its read-modify-write and its errnos."""

import errno
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from v4l2d.kernel import structs
from v4l2d.kernel.constants import ControlFlag, ControlType, EventType
from v4l2d.kernel.uvc.mappings import CLASSES, EXPOSURE_MODES, MAPPINGS, Mapping, limit_requests, power_line_items
from v4l2d.kernel.uvc.tables import CONTROLS, Fault, Fields, UvcRequest
from v4l2d.simulator.node import SimulatedFile, SimulatedNode
from v4l2d.simulator.spec import entry_at, refuse

from .firmware import Firmware, Refusal

_CONTROL_TIMEOUT = 5.0  # UVC_CTRL_CONTROL_TIMEOUT
_ID_MASK = 0x0FFFFFFF
_ERRNOS = {
    Fault.TIMEOUT: errno.ETIMEDOUT,
    Fault.PROTOCOL: errno.EPROTO,
    Fault.BUSY: errno.EBUSY,
    Fault.WRONG_STATE: errno.EACCES,
    Fault.POWER: errno.EREMOTE,
    Fault.OUT_OF_RANGE: errno.ERANGE,
    Fault.STALL: errno.EIO,
    Fault.INVALID_VALUE: errno.EINVAL,
}


@contextmanager
def _transfer() -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        time.sleep(_CONTROL_TIMEOUT if refusal.fault == Fault.TIMEOUT else 0)
        raise refuse(_ERRNOS[refusal.fault]) from None


class WebcamControls:
    def __init__(self, node: SimulatedNode, firmware: Firmware) -> None:
        self._node = node
        self._is_recent = node.device.version >= 7 << 16  # Linux 7.0 or later.
        self._firmware = firmware
        self._profiles = firmware.profile.controls
        self._mappings = {mapping.id: mapping for mapping in MAPPINGS if mapping.control in self._profiles}
        self._classes = [each for each in CLASSES if any(each >> 16 == own >> 16 for own in self._mappings)]
        self._limits: dict[str, dict[UvcRequest, Fields]] = {}
        self._loaded: dict[str, Fields] = {}
        self._disabled: set[int] = set()

    def has(self, control_id: int) -> bool:
        return control_id in self._mappings or control_id in self._classes

    def on_query_ext_ctrl(self, _: SimulatedFile, answer: structs.v4l2_query_ext_ctrl) -> None:
        wanted, known = answer.id & _ID_MASK, sorted((*self._classes, *self._mappings))
        is_next = answer.id & ControlFlag.NEXT_CTRL
        found = entry_at([each for each in known if (each > wanted if is_next else each == wanted)], 0)
        if found in CLASSES:
            answer.id, answer.name, answer.type = found, CLASSES[found], ControlType.CTRL_CLASS
            answer.flags = ControlFlag.READ_ONLY | ControlFlag.WRITE_ONLY
            return
        mapping, limits = self._mappings[found], (0, 0, 0, 0)
        flags = 0 if CONTROLS[mapping.control].is_readable else ControlFlag.WRITE_ONLY
        flags |= ControlFlag.READ_ONLY * self._profiles[mapping.control].read_only
        try:
            flags |= ControlFlag.INACTIVE * self._is_inactive(mapping, {})
        except OSError as error:
            if not self._is_recent or error.errno != errno.EIO:
                raise
        try:
            limits = self._range(mapping)
        except OSError:
            if not self._is_recent:
                raise
            self._disabled.add(found)
        answer.id, answer.name, answer.type = found, mapping.label, mapping.type
        answer.minimum, answer.maximum, answer.step, answer.default_value = limits
        answer.flags = flags | ControlFlag.DISABLED * (found in self._disabled)

    def on_querymenu(self, _: SimulatedFile, answer: structs.v4l2_querymenu) -> None:
        answer.name = self._menu_item(self._find(answer.id), answer.index)

    def on_g_ext_ctrls(self, _: SimulatedFile, batch: structs.v4l2_ext_controls) -> None:
        with self._transaction(batch) as items:
            for mapping, item in items:
                if not CONTROLS[mapping.control].is_readable:
                    raise refuse(errno.EACCES)
                item.value = mapping.get(UvcRequest.GET_CUR, self._current(mapping.control))

    def on_s_ext_ctrls(self, file: SimulatedFile, batch: structs.v4l2_ext_controls) -> None:
        with self._transaction(batch) as items:
            for mapping, _ in items:
                is_inactive = False
                with suppress(OSError):
                    is_inactive = self._is_inactive(mapping, {each.id: item.value for each, item in items})
                if is_inactive or self._profiles[mapping.control].read_only:
                    raise refuse(errno.EACCES)
            dirty: dict[str, Fields] = {}
            for mapping, item in items:
                item.value = self._clamped(mapping, item.value)
                # Unless the value fills the whole UVC control, the rest is read first.
                is_whole = mapping.type == ControlType.INTEGER and CONTROLS[mapping.control].field_count == 1
                before = dirty.get(mapping.control) or ((0,) if is_whole else self._current(mapping.control))
                dirty[mapping.control] = mapping.put(item.value, before)
            for name in sorted(dirty, key=lambda name: (CONTROLS[name].unit, CONTROLS[name].bit)):
                with _transfer():
                    self._firmware.write(name, dirty[name])
                if name in self._loaded:
                    self._loaded[name] = dirty[name]
        with self._node.lock:
            for mapping, _ in items:
                self._node.send_event(EventType.CTRL, mapping.id, file)
            self._node.wake_readers()

    @contextmanager
    def _transaction(self, batch: structs.v4l2_ext_controls) -> Iterator[list[tuple[Mapping, Any]]]:
        items = (structs.v4l2_ext_control * batch.count).from_address(batch.controls)
        try:
            yield [(self._find(item.id), item) for item in items]
        finally:
            self._loaded = {name: fields for name, fields in self._loaded.items() if not self._profiles[name].live}

    def _find(self, control_id: int) -> Mapping:
        if control_id not in self._mappings:
            raise refuse(errno.EINVAL)
        return self._mappings[control_id]

    def _current(self, name: str) -> Fields:
        if not CONTROLS[name].is_readable:
            return (0,) * CONTROLS[name].field_count
        if name not in self._loaded:
            with _transfer():
                self._loaded[name] = self._firmware.read(name, UvcRequest.GET_CUR)
        return self._loaded[name]

    def _is_inactive(self, mapping: Mapping, written: dict[int, int]) -> bool:
        if not mapping.master or not (master := self._mappings.get(mapping.master[0])):
            return False
        if master.id in written:
            return written[master.id] != mapping.master[1]
        return master.get(UvcRequest.GET_CUR, self._current(master.control)) != mapping.master[1]

    def _read_limits(self, mapping: Mapping) -> dict[UvcRequest, Fields]:
        name = mapping.control
        if name not in self._limits:
            with _transfer():
                self._limits[name] = {each: self._firmware.read(name, each) for each in limit_requests(mapping)}
        return self._limits[name]

    def _range(self, mapping: Mapping) -> tuple[int, int, int, int]:
        """The minimum, the maximum, the step and the default."""
        limits = self._read_limits(mapping)
        low, high, step, default = (
            mapping.get(request, limits[request]) if request in limits else 0
            for request in (UvcRequest.GET_MIN, UvcRequest.GET_MAX, UvcRequest.GET_RES, UvcRequest.GET_DEF)
        )
        if mapping.type in (ControlType.MENU, ControlType.BOOLEAN):
            items = self._items(mapping)
            return items[0], items[-1], 1, default
        return -high if mapping.direction is not None and self._is_recent else low, high, step, default

    def _items(self, mapping: Mapping) -> range:
        """Of a menu or a switch."""
        profile = self._profiles[mapping.control]
        if mapping.control == "power_line_frequency":
            return power_line_items(profile.minimum[0], profile.maximum[0])
        return range(len(mapping.menu) or 2)

    def _menu_item(self, mapping: Mapping, index: int) -> bytes:
        if index not in self._items(mapping):
            raise refuse(errno.EINVAL)
        label = entry_at(mapping.menu, index)
        is_mode = mapping.control == "auto_exposure"
        if is_mode and not self._read_limits(mapping)[UvcRequest.GET_RES][0] & EXPOSURE_MODES[index]:
            raise refuse(errno.EINVAL)
        return label

    def _clamped(self, mapping: Mapping, value: int) -> int:
        if mapping.type == ControlType.MENU:
            if value not in self._items(mapping):
                raise refuse(errno.ERANGE)
            self._menu_item(mapping, value)
            return value
        if mapping.type != ControlType.INTEGER:
            return min(max(value, 0), 1)
        low, high, step, _ = self._range(mapping)
        step = step or 1
        return min(max(low + (value - low + step // 2) // step * step, low), high)
