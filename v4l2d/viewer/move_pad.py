"""Buttons that move a camera by one step."""

from collections.abc import Collection

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QGridLayout, QPushButton, QWidget

_BUTTONS = {
    "up": ("Up", 0, 1),
    "left": ("Left", 1, 0),
    "down": ("Down", 1, 1),
    "right": ("Right", 1, 2),
    "out": ("Zoom Out", 2, 0),
    "in": ("Zoom In", 2, 2),
    "far": ("Focus Far", 3, 0),
    "near": ("Focus Near", 3, 2),
}


class MovePad(QWidget):
    moved = Signal(str)

    def __init__(self) -> None:
        super().__init__()
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        self._buttons = {direction: self._button(direction, text) for direction, (text, *_) in _BUTTONS.items()}
        for direction, (_, row, column) in _BUTTONS.items():
            grid.addWidget(self._buttons[direction], row, column)
            grid.setColumnStretch(column, 1)
        self.offer(())

    def _button(self, direction: str, text: str) -> QPushButton:
        button = QPushButton(text)
        button.setObjectName(f"move-{direction}")
        button.setMinimumWidth(60)
        button.setAutoRepeat(True)
        button.clicked.connect(lambda: self.moved.emit(direction))
        return button

    def offer(self, directions: Collection[str]) -> None:
        self.setVisible(bool(directions))
        for direction, button in self._buttons.items():
            button.setVisible(direction in directions)
