"""The controls that the daemon carries out itself, by converting frames: flips, rotation, and digital zoom."""

from collections.abc import Iterable, Mapping

from v4l2d.kernel import control_ids as ids
from v4l2d.kernel.constants import ControlType
from v4l2d.kernel.controls import ControlInfo, Value, control_name
from v4l2d.video.view import Turn, View


def _control(control_id: int, label: str, minimum: int, maximum: int, step: int = 1, default: int = 0) -> ControlInfo:
    kind = ControlType.BOOLEAN if maximum == 1 else ControlType.INTEGER
    name = control_name(label)
    return ControlInfo(control_id, name, label, kind, minimum, maximum, step, default, flags=0, is_software=True)


SOFTWARE_CONTROLS = (
    _control(ids.HFLIP, "Horizontal Flip", 0, 1),
    _control(ids.VFLIP, "Vertical Flip", 0, 1),
    _control(ids.ROTATE, "Rotate", 0, 270, step=90),
    _control(ids.DIGITAL_ZOOM, "Digital Zoom", 100, 400, default=100),
    _control(ids.DIGITAL_PAN, "Digital Pan", -100, 100),
    _control(ids.DIGITAL_TILT, "Digital Tilt", -100, 100),
)


class SoftwareControls:
    """Their values for one source. Worker threads write them, and the event loop reads `view`."""

    def __init__(self) -> None:
        self.are_offered = True  # Not by a node that gives no picture that can be converted.
        self.mounting = Turn()  # Sets the picture of a turned sensor upright, before the controls apply.
        self._values: dict[ControlInfo, Value] = {
            each: False if each.type == ControlType.BOOLEAN else each.default for each in SOFTWARE_CONTROLS
        }

    @property
    def view(self) -> View:
        across, down, degrees, zoom, pan, tilt = map(int, self._values.values())
        turn = self.mounting.then(Turn.of(bool(across), bool(down), degrees))
        return View.of(turn, zoom / 100, pan / 100, tilt / 100)

    def beside(self, own: Mapping[str, ControlInfo]) -> dict[str, ControlInfo]:
        """The camera's own controls, and then the software ones that it lacks."""
        taken = {*own, *(control.id for control in own.values())}
        lacking = {each.name: each for each in SOFTWARE_CONTROLS if taken.isdisjoint((each.name, each.id))}
        return {**own, **lacking} if self.are_offered else dict(own)

    def read(self, wanted: Iterable[ControlInfo]) -> dict[str, Value]:
        return {each.name: self._values[each] for each in wanted if each.is_software}

    def write(self, values: Mapping[ControlInfo, Value]) -> dict[ControlInfo, Value]:
        taken = {each: bool(value) if each.type == ControlType.BOOLEAN else value for each, value in values.items()}
        self._values = self._values | taken
        return taken
