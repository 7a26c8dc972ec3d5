"""Small pieces that the panels share."""

from collections.abc import Callable, Iterable
from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtGui import QAction, QKeySequence, QPalette, QWheelEvent
from PySide6.QtWidgets import QComboBox, QLabel, QLineEdit, QMessageBox, QPushButton, QSizePolicy, QSlider, QWidget

TITLE = "Camera Viewer"


def label(text: str = "", bold: bool = False) -> QLabel:
    """Plain text, since Qt would otherwise read a device's name as HTML."""
    widget = QLabel(text)
    widget.setTextFormat(Qt.TextFormat.PlainText)
    font = widget.font()
    font.setBold(bold)
    widget.setFont(font)
    return widget


def paragraph(name: str = "", dim: bool = False) -> QLabel:
    """It wraps, and a long word never widens its pane."""
    widget = label()
    widget.setObjectName(name)
    widget.setWordWrap(True)
    policy = widget.sizePolicy()
    policy.setHorizontalPolicy(QSizePolicy.Policy.Ignored)
    widget.setSizePolicy(policy)
    if dim:
        palette = widget.palette()
        colour = palette.color(QPalette.ColorRole.WindowText)
        colour.setAlpha(165)
        palette.setColor(QPalette.ColorRole.WindowText, colour)
        widget.setPalette(palette)
    return widget


def button(action: QAction, text_if_checked: str = "") -> QPushButton:
    """A button that triggers an action and follows its state."""
    text = action.text().replace("&", "")
    widget = QPushButton()
    widget.setObjectName(text.lower().replace(" ", "-"))
    widget.setMinimumHeight(30)
    widget.setCheckable(action.isCheckable())

    def follow() -> None:
        widget.setEnabled(action.isEnabled())
        if widget.parent():  # Without one it would open as a window.
            widget.setVisible(action.isVisible())
        widget.setChecked(action.isChecked())
        widget.setText(text_if_checked if text_if_checked and action.isChecked() else text)
        keys = action.shortcut().toString(QKeySequence.SequenceFormat.NativeText)
        widget.setToolTip(f"{action.toolTip()} ({keys})" if keys else "")

    follow()
    action.changed.connect(follow)
    widget.clicked.connect(action.trigger)
    return widget


def message_box(parent: QWidget | None, icon: QMessageBox.Icon, text: str, detail: str) -> QMessageBox:
    # Older versions of Qt guess at the format of an informative text, so all goes into the main one.
    box = QMessageBox(icon, TITLE, f"{text}\n\n{detail}", parent=parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    return box


def confirm(parent: QWidget, question: str, detail: str, verb: str, action: Callable[[], object]) -> None:
    box = message_box(parent, QMessageBox.Icon.Question, question, detail)
    box.setDefaultButton(box.addButton(QMessageBox.StandardButton.Cancel))
    agree = box.addButton(verb, QMessageBox.ButtonRole.AcceptRole)
    agree.setObjectName("confirm")
    agree.clicked.connect(lambda: action())
    box.open()


def withdraw_questions(parent: QWidget) -> None:
    for box in parent.findChildren(QMessageBox):
        box.reject()


class Slider(QSlider):
    def __init__(self) -> None:
        super().__init__(Qt.Orientation.Horizontal)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)

    def wheelEvent(self, event: QWheelEvent) -> None:
        event.ignore()  # The wheel scrolls the panel.


class TextField(QLineEdit):
    """It shows a value of the daemon's, and leaves the user's typing, cursor and selection alone."""

    def show_text(self, text: str) -> None:
        if text != self.text() and not (self.isModified() and self.hasFocus()):
            self.setText(text)

    def submit(self) -> str:
        self.setModified(False)  # So that a refused value gives way to the real one.
        return self.text()


class ValueMenu(QComboBox):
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
