"""The camera's controls, through the ioctls that carry no pointer. FUSE cannot follow one."""

import errno

from v4l2d import client
from v4l2d.kernel import structs
from v4l2d.kernel.constants import ControlFlag, ControlType, name_of

from .formats import clear_after, entry_at
from .fuse import refusal
from .offers import FileCamera

_ID_MASK = 0x0FFFFFFF
_UNFIT = (ControlType.INTEGER64, ControlType.STRING, ControlType.CTRL_CLASS)
_TYPES = {name_of(ControlType, kind): kind for kind in ControlType if kind < ControlType.U8 and kind not in _UNFIT}
_FLAGS = {name_of(ControlFlag, flag): int(flag) for flag in ControlFlag}


class ControlIoctls:
    """Each `on_` method answers the ioctl of its name. They call the daemon, so they run in `CallerQueues`."""

    def __init__(self, camera: FileCamera) -> None:
        self._camera = camera
        self._known: list[client.Control] | None = None

    def on_queryctrl(self, answer: structs.v4l2_queryctrl) -> None:
        if answer.id & ControlFlag.NEXT_CTRL:
            control = entry_at([control for control in self._listed() if control.id > answer.id & _ID_MASK], 0)
        else:
            control = self._find(answer.id)
        clear_after(answer, "id")
        answer.id, answer.type, answer.name = control.id, _TYPES[control.type], control.label.encode()[:31]
        answer.minimum, answer.maximum, answer.step = control.minimum, control.maximum, control.step
        answer.default_value = int(control.default)
        answer.flags = sum(_FLAGS.get(flag, 0) for flag in control.flags)

    def on_querymenu(self, answer: structs.v4l2_querymenu) -> None:
        control = self._find(answer.id)
        if answer.index not in control.menu:
            raise refusal(errno.EINVAL)
        answer.reserved = 0
        if control.type == "menu":
            answer.name = control.menu[answer.index].encode()[:31]
        else:
            answer.value = int(control.menu[answer.index])

    def on_g_ctrl(self, answer: structs.v4l2_control) -> None:
        control = self._find(answer.id)
        if control.type == "button" or "write-only" in control.flags:
            raise refusal(errno.EACCES)
        answer.value = int(self._camera.device.get_controls(control.name)[control.name])

    def on_s_ctrl(self, wanted: structs.v4l2_control) -> None:
        control = self._find(wanted.id)
        if "read-only" in control.flags:
            raise refusal(errno.EACCES)
        try:
            taken = self._camera.device.set_controls({control.name: _as_a_driver_takes(control, wanted.value)})
        except client.InvalidArgument:
            raise refusal(errno.EACCES if "inactive" in control.flags else errno.EINVAL) from None
        wanted.value = int(taken[control.name])
        if control.type in ("boolean", "menu"):  # A switch such as auto_exposure changes other controls' flags.
            self._known = None

    def _listed(self) -> list[client.Control]:
        known = self._known
        if known is None:
            fitting = (each for each in self._camera.device.controls() if each.type in _TYPES and not each.dimensions)
            known = self._known = sorted(fitting, key=lambda control: control.id)
        return known

    def _find(self, control_id: int) -> client.Control:
        return entry_at([control for control in self._listed() if control.id == control_id & _ID_MASK], 0)


def _as_a_driver_takes(control: client.Control, value: int) -> int:
    match control.type:
        case "boolean":
            return int(bool(value))
        case "bitmask":
            return value & control.maximum & 0xFFFFFFFF
        case "integer":
            step, span = control.step or 1, control.maximum - control.minimum
            steps = (min(max(value - control.minimum, 0), span) + step // 2) // step
            return control.minimum + min(steps, span // step) * step
        case "menu" | "integer-menu" if not control.minimum <= value <= control.maximum:
            raise refusal(errno.ERANGE)
    return value
