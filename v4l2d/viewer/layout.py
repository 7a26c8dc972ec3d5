"""Arranging the window: cameras on the left, the picture in the middle, settings on the right."""

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QFrame, QHBoxLayout, QPushButton, QScrollArea, QVBoxLayout, QWidget

from .widgets import label, paragraph

_BANNER_STYLE = "#banner { background: #9c2b24; border-radius: 4px } #banner QLabel { color: white }"
_MARGIN = 14


def side_pane(name: str, characters: int, sections: dict[str, list[QWidget]]) -> QScrollArea:
    """Its width is in characters, so that it grows with the desktop's font."""
    content = QWidget()
    column = QVBoxLayout(content)
    column.setContentsMargins(_MARGIN, _MARGIN, _MARGIN, _MARGIN)
    column.setSpacing(8)
    for title, widgets in sections.items():
        for widget in (label(title, bold=True), *widgets):
            column.addWidget(widget)
        column.addSpacing(8)
    column.addStretch()
    pane = QScrollArea(widgetResizable=True)
    pane.setObjectName(name)
    pane.setWidget(content)
    pane.setFixedWidth(characters * pane.fontMetrics().horizontalAdvance("0"))
    pane.setFrameShape(QFrame.Shape.NoFrame)
    pane.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    pane.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    return pane


def button_bar(left: list[QPushButton], right: list[QPushButton]) -> QWidget:
    bar = QWidget()
    row = QHBoxLayout(bar)
    row.setContentsMargins(0, 10, 0, 0)
    row.setSpacing(8)
    for widget in (*left, *right):
        row.addWidget(widget)
    row.insertStretch(len(left))
    return bar


class Body(QWidget):
    def __init__(self, left: QWidget, banner: QWidget, picture: QWidget, buttons: QWidget, right: QWidget) -> None:
        super().__init__()
        self._panes, self._buttons = (left, right), buttons
        self._middle = QVBoxLayout()
        self._middle.addWidget(banner)
        self._middle.addWidget(picture, 1)
        self._middle.addWidget(buttons)
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 0, 0, 0)
        row.setSpacing(0)
        row.addWidget(left)
        row.addLayout(self._middle, 1)
        row.addWidget(right)

    def arrange(self, has_panes: bool, is_full_screen: bool) -> None:
        for pane in self._panes:
            pane.setVisible(has_panes and not is_full_screen)
        self._buttons.setVisible(not is_full_screen)
        top = 0 if is_full_screen else _MARGIN
        side = 0 if has_panes else top
        self._middle.setContentsMargins(side, top, side, 0)


class Banner(QFrame):
    """A failure, shown above the picture until it is dismissed. The status bar would cut a long message off."""

    def __init__(self) -> None:
        super().__init__()
        self.setObjectName("banner")
        self.setStyleSheet(_BANNER_STYLE)
        self._text = paragraph("failure")
        self._text.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        dismiss = QPushButton("Dismiss")
        dismiss.clicked.connect(self.hide)
        row = QHBoxLayout(self)
        row.addWidget(self._text, 1)
        row.addWidget(dismiss)
        self.hide()

    def show_failure(self, text: str) -> None:
        self._text.setText(text)
        self.show()
