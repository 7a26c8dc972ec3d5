"""Small pieces that the panels share."""

from collections.abc import Iterable
from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtGui import QWheelEvent
from PySide6.QtWidgets import QComboBox, QLabel, QSlider


def label(text: str = "", bold: bool = False) -> QLabel:
    """Plain text, since Qt would otherwise read a device's name as HTML."""
    widget = QLabel(text)
    widget.setTextFormat(Qt.TextFormat.PlainText)
    font = widget.font()
    font.setBold(bold)
    widget.setFont(font)
    return widget


class Slider(QSlider):
    def __init__(self) -> None:
        super().__init__(Qt.Orientation.Horizontal)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)

    def wheelEvent(self, event: QWheelEvent) -> None:
        event.ignore()  # The wheel scrolls the panel.


class Choice(QComboBox):
    """A menu of Python values, which Qt's own item data would convert."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.setObjectName(name)
        self._values: list[Any] = []
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)

    def wheelEvent(self, event: QWheelEvent) -> None:
        event.ignore()  # The wheel scrolls the panel.

    @property
    def value(self) -> Any:
        return self._values[self.currentIndex()] if self._values else None

    def offer(self, items: Iterable[tuple[str, Any]], selected: Any) -> None:
        entries = dict(items)
        self.clear()
        self.addItems(list(entries))
        self._values = list(entries.values())
        self.select(selected)

    def select(self, value: Any) -> None:
        self.setCurrentIndex(self._values.index(value) if value in self._values else 0)
