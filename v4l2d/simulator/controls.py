"""The controls of the demo camera: one of every type."""

import ctypes
import errno
from collections.abc import Iterator
from typing import Any, NamedTuple

from v4l2d.kernel import structs
from v4l2d.kernel.constants import ControlFlag, ControlType, EventType

from .node import SimulatedFile, SimulatedNode
from .spec import HDMI, entry_at, refuse


class DemoControl(NamedTuple):
    id: int
    label: bytes
    type: ControlType
    maximum: int = 0
    default: int = 0
    minimum: int = 0
    menu: tuple[Any, ...] = ()
    flags: int = 0


_USER, _PRIVATE = 0x980900, 0x98F900
_ACTION = ControlFlag.WRITE_ONLY | ControlFlag.EXECUTE_ON_WRITE
BRIGHTNESS = DemoControl(_USER, b"Brightness", ControlType.INTEGER, 64, 0, -64)
CONTRAST = DemoControl(_USER + 1, b"Contrast", ControlType.INTEGER, 100, 50)
AUTO_WHITE = DemoControl(_USER + 12, b"White Balance, Automatic", ControlType.BOOLEAN, 1, 1, flags=ControlFlag.UPDATE)
MIRROR = DemoControl(_USER + 20, b"Horizontal Flip", ControlType.BOOLEAN, 1)
MAINS = DemoControl(_USER + 24, b"Power Line Frequency", ControlType.MENU, 2, 1, menu=(b"Disabled", b"50 Hz", b"60 Hz"))
TEMPERATURE = DemoControl(_USER + 26, b"White Balance Temperature", ControlType.INTEGER, 6500, 4600, 2800)
SPEED = DemoControl(_PRIVATE, b"Box Speed", ControlType.INTEGER_MENU, 3, 1, menu=(0, 10, 20, 40))
HEAD_START = DemoControl(_PRIVATE + 1, b"Box Head Start", ControlType.INTEGER64, 1 << 40)
REWIND = DemoControl(_PRIVATE + 2, b"Rewind Box", ControlType.BUTTON, flags=_ACTION)
BARS = DemoControl(_PRIVATE + 3, b"Visible Bars", ControlType.BITMASK, 0xFF, 0xFF)
NOTE = DemoControl(_PRIVATE + 4, b"Note", ControlType.STRING, 31, flags=ControlFlag.HAS_PAYLOAD)
CALIBRATION = DemoControl(_PRIVATE + 5, b"Calibration", ControlType.U8, 255, flags=ControlFlag.HAS_PAYLOAD)
_SIGNALS = (b"1280x720p60", b"640x480p60", b"1920x1080p30", b"No Signal", b"Out of Range")
SIGNAL = DemoControl(_PRIVATE + 6, b"HDMI Signal", ControlType.MENU, 4, menu=_SIGNALS)
_ENTRIES = (BRIGHTNESS, CONTRAST, AUTO_WHITE, MIRROR, MAINS, TEMPERATURE, SPEED, HEAD_START, REWIND, BARS, NOTE)
_NEXT = ControlFlag.NEXT_CTRL | ControlFlag.NEXT_COMPOUND


class DemoControls:
    def __init__(self, node: SimulatedNode) -> None:
        self._node = node
        self.entries = [*_ENTRIES, CALIBRATION, *([SIGNAL] if HDMI in node.spec.inputs else [])]
        self.values: dict[int, Any] = {}
        self.travelled = 0  # How far the box in the picture has moved.
        self.reset()

    def __getitem__(self, entry: DemoControl) -> int:
        return int(self.values[entry.id])

    @property
    def signal(self) -> int:
        return int(self.values.get(SIGNAL.id, 0))

    def reset(self) -> None:
        self.values = {entry.id: b"" if entry is NOTE else entry.default for entry in self.entries}

    def _is_inactive(self, entry: DemoControl) -> bool:
        return entry is TEMPERATURE and bool(self[AUTO_WHITE])

    def _find(self, control_id: int) -> DemoControl:
        return entry_at([entry for entry in self.entries if entry.id == control_id], 0)

    def _each(self, batch: structs.v4l2_ext_controls) -> Iterator[tuple[DemoControl, Any]]:
        for item in (structs.v4l2_ext_control * batch.count).from_address(batch.controls):
            yield self._find(item.id), item

    def on_query_ext_ctrl(self, _: SimulatedFile, answer: structs.v4l2_query_ext_ctrl) -> None:
        later = [entry for entry in self.entries if entry.id > answer.id & ~int(_NEXT)]
        entry = entry_at(later, 0) if answer.id & _NEXT else self._find(answer.id)
        answer.id, answer.name, answer.type, answer.maximum, answer.default_value, answer.minimum = entry[:6]
        answer.step = entry.type not in (ControlType.BUTTON, ControlType.BITMASK)
        answer.flags = entry.flags | (ControlFlag.INACTIVE if self._is_inactive(entry) else 0)
        if entry is CALIBRATION:
            answer.nr_of_dims, answer.dims[0] = 1, 16

    def on_querymenu(self, _: SimulatedFile, answer: structs.v4l2_querymenu) -> None:
        item = entry_at(self._find(answer.id).menu, answer.index)
        setattr(answer, "name" if isinstance(item, bytes) else "value", item)

    def on_g_ext_ctrls(self, _: SimulatedFile, batch: structs.v4l2_ext_controls) -> None:
        for entry, item in self._each(batch):
            value = self.values[entry.id]
            if entry.flags & ControlFlag.WRITE_ONLY:
                raise refuse(errno.EACCES)
            if entry.type == ControlType.STRING:
                ctypes.memmove(item.ptr, value + b"\0", min(len(value) + 1, item.size))
            else:
                setattr(item, "value64" if entry.type == ControlType.INTEGER64 else "value", value)

    def on_s_ext_ctrls(self, file: SimulatedFile, batch: structs.v4l2_ext_controls) -> None:
        for entry, item in self._each(batch):
            if self._is_inactive(entry):  # As USB cameras do.
                raise refuse(errno.EACCES)
            if entry.type == ControlType.STRING:
                self.store(entry, ctypes.string_at(item.ptr, item.size).partition(b"\0")[0], file)
            else:
                number = item.value64 if entry.type == ControlType.INTEGER64 else item.value
                number = min(max(number, entry.minimum), entry.maximum)
                setattr(item, "value64" if entry.type == ControlType.INTEGER64 else "value", number)
                self.store(entry, number, file)

    def store(self, entry: DemoControl, value: Any, cause: SimulatedFile | None) -> None:
        if entry is REWIND:
            self.travelled = 0
        elif value != self.values[entry.id]:
            self.values[entry.id] = value
            self._node.send_event(EventType.CTRL, entry.id, cause)
            if entry is SIGNAL:
                self._node.send_event(EventType.SOURCE_CHANGE, self._node.spec.inputs.index(HDMI))
