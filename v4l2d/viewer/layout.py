"""Arranging the window: cameras on the left, the picture in the middle, settings on the right."""

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QFrame, QHBoxLayout, QScrollArea, QVBoxLayout, QWidget

from .widgets import label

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
