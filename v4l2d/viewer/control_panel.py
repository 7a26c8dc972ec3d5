"""A camera's controls, as sliders, switches and menus."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from PySide6.QtCore import QSignalBlocker, Qt, Signal
from PySide6.QtWidgets import QCheckBox, QGridLayout, QPushButton, QVBoxLayout, QWidget

import v4l2d

from .control_groups import grouped
from .widgets import Slider, TextField, ValueMenu, label

_MOVE_BUTTONS = {
    "up": ("Up", 0, 1),
    "left": ("Left", 1, 0),
    "down": ("Down", 1, 1),
    "right": ("Right", 1, 2),
    "out": ("Zoom Out", 2, 0),
    "in": ("Zoom In", 2, 2),
    "far": ("Focus Far", 3, 0),
    "near": ("Focus Near", 3, 2),
}
_TURNS = {0: "None", 90: "A quarter turn right", 180: "A half turn", 270: "A quarter turn left"}
_MOST_SLIDER_STEPS = 1 << 30


class _ControlRow(QWidget):
    """One control: its label, and the editor that suits its type."""

    def __init__(self, control: v4l2d.Control, on_edit: Callable[[Any], None]) -> None:
        super().__init__()
        self._grid = QGridLayout(self)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setVerticalSpacing(2)
        self._control = control
        self._on_edit = on_edit
        is_slider = control.type == "integer" and control.maximum - control.minimum < _MOST_SLIDER_STEPS
        builders = {"boolean": self._switch, "button": self._button, "menu": self._menu, "integer-menu": self._menu}
        is_rotation = control.name == "rotate" and control.step == 90
        build = self._menu if is_rotation else builders.get(control.type, self._slider if is_slider else self._text)
        self.show_value = build()

    def _place(self, editor: QWidget, has_label: bool = True) -> None:
        editor.setObjectName(self._control.name)
        editor.setAccessibleName(self._control.label)
        if has_label:
            self._grid.addWidget(label(self._control.label), 0, 0)
        self._grid.addWidget(editor, int(has_label), 0, 1, 2)

    def _switch(self) -> Callable[[Any], object]:
        box = QCheckBox(self._control.label.replace("&", "&&"))
        box.clicked.connect(lambda: self._on_edit(box.isChecked()))
        self._place(box, has_label=False)
        return box.setChecked

    def _button(self) -> Callable[[Any], object]:
        button = QPushButton(self._control.label.replace("&", "&&"))
        button.clicked.connect(lambda: self._on_edit(1))
        self._place(button, has_label=False)
        return lambda _: None

    def _menu(self) -> Callable[[Any], object]:
        menu = ValueMenu(self._control.name)
        menu.offer(((text, index) for index, text in (self._control.menu or _TURNS).items()), None)
        menu.activated.connect(lambda: self._on_edit(menu.value))
        self._place(menu)
        return menu.select

    def _slider(self) -> Callable[[Any], object]:
        lowest, step = self._control.minimum, self._control.step or 1
        slider, number = Slider(), label()
        slider.setRange(0, (self._control.maximum - lowest) // step)
        slider.valueChanged.connect(lambda position: number.setNum(lowest + position * step))
        slider.valueChanged.connect(lambda position: self._on_edit(lowest + position * step))
        self._place(slider)
        self._grid.addWidget(number, 0, 1, Qt.AlignmentFlag.AlignRight)

        def show(value: int) -> None:
            if not slider.isSliderDown():
                with QSignalBlocker(slider):
                    slider.setValue((value - lowest) // step)
                number.setNum(value)

        return show

    def _text(self) -> Callable[[Any], object]:
        field = TextField()
        field.returnPressed.connect(lambda: self._on_edit(field.submit()))
        self._place(field)
        return lambda value: field.show_text(f"{value:#x}" if self._control.type == "bitmask" else str(value))


def _has_editor(control: v4l2d.Control) -> bool:
    is_motion = control.action and "execute-on-write" not in control.flags  # A slider would leave a motor running.
    return control.type == "button" or (control.value is not None and not is_motion)


class ControlPanel(QWidget):
    edited = Signal(str, object)

    def __init__(self) -> None:
        super().__init__()
        self._rows: dict[str, _ControlRow] = {}
        self._shape: object = None
        self._column = QVBoxLayout(self)
        self._column.setContentsMargins(0, 0, 0, 0)
        self._column.setSpacing(10)
        self.move_pad = MovePad()
        self._column.addWidget(self.move_pad)
        self._titles: list[QWidget] = []

    def show_controls(self, controls: list[v4l2d.Control]) -> None:
        self.move_pad.offer({direction for control in controls for direction in control.moves})
        usable = [control for control in controls if _has_editor(control)]
        shape = [(control.name, control.minimum, control.maximum, control.menu) for control in usable]
        if shape != self._shape:
            self._shape = shape
            self._rebuild(usable)
        for control in usable:
            row = self._rows[control.name]
            row.show_value(control.value)
            row.setEnabled(not {"inactive", "read-only", "grabbed"}.intersection(control.flags))

    def _rebuild(self, controls: list[v4l2d.Control]) -> None:
        for widget in (*self._rows.values(), *self._titles):
            widget.setParent(None)
        self._rows, self._titles = {}, []
        for title, members in grouped(controls).items():
            self._titles.append(heading := label(title, bold=True))
            heading.setContentsMargins(0, 8, 0, 0)
            self._column.addWidget(heading)
            for control in members:
                self._rows[control.name] = row = _ControlRow(control, partial(self.edited.emit, control.name))
                self._column.addWidget(row)
            if len(self._titles) == 1:  # The buttons that move the picture end the first group, "Framing".
                self._column.addWidget(self.move_pad)


class MovePad(QWidget):
    """Buttons that move the camera by one step."""

    moved = Signal(str)

    def __init__(self) -> None:
        super().__init__()
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        self._buttons: dict[str, QPushButton] = {}
        for direction, (text, row, column) in _MOVE_BUTTONS.items():
            self._buttons[direction] = button = QPushButton(text)
            button.setAutoRepeat(True)
            button.setObjectName(f"move-{direction}")
            button.setMinimumWidth(60)
            button.clicked.connect(lambda *_, direction=direction: self.moved.emit(direction))
            grid.addWidget(button, row, column)
            grid.setColumnStretch(column, 1)
        self.offer(())

    def offer(self, directions: Collection[str]) -> None:
        self.setVisible(bool(directions))
        for direction, button in self._buttons.items():
            button.setVisible(direction in directions)
