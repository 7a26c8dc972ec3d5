"""A failure, shown above the picture until it is dismissed. The status bar would cut off its way out."""

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QFrame, QHBoxLayout, QPushButton

from .widgets import paragraph

_STYLE = "#banner { background: #9c2b24; border-radius: 4px } #banner QLabel { color: white }"


class Banner(QFrame):
    def __init__(self) -> None:
        super().__init__()
        self.setObjectName("banner")
        self.setStyleSheet(_STYLE)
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
