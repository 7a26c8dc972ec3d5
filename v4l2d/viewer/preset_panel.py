"""Saving, applying and deleting named sets of control values."""

from collections.abc import Callable

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QGridLayout, QLineEdit, QPushButton, QWidget

from v4l2d.common.text import folded

from .widgets import ValueMenu, confirm, withdraw_questions


class PresetPanel(QWidget):
    applied = Signal(str)
    saved = Signal(str)
    deleted = Signal(str)

    def __init__(self) -> None:
        super().__init__()
        self._names: list[str] = []
        self._saving = ""
        self._choice = ValueMenu("preset")
        self._choice.setAccessibleName("Preset")
        self._name = QLineEdit(placeholderText="Name for these settings")
        self._name.setObjectName("preset-name")
        self._name.setAccessibleName("Name of a new preset")
        self._apply = self._button("Apply", lambda: self.applied.emit(self._choice.value))
        self._delete = self._button("Delete", self._ask_to_delete)
        self._save = self._button("Save", self._ask_to_save)
        self._name.returnPressed.connect(self._save.click)
        self._name.textChanged.connect(lambda text: self._save.setEnabled(bool(text.strip())))
        self._save.setEnabled(False)
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setColumnStretch(0, 1)
        for column, widget in enumerate((self._choice, self._apply, self._delete)):
            grid.addWidget(widget, 0, column)
        grid.addWidget(self._name, 1, 0, 1, 2)
        grid.addWidget(self._save, 1, 2)
        self.clear()

    def clear(self) -> None:
        withdraw_questions(self)
        self._name.clear()
        self.show_presets([])

    def show_presets(self, names: list[str]) -> None:
        self._names = names
        if just_saved := self._find(self._saving):  # A name that was refused stays in its field.
            self._saving = ""
            self._name.clear()
        self._choice.offer(((name, name) for name in names), just_saved or self._choice.value)
        for widget in (self._choice, self._apply, self._delete):
            widget.setVisible(bool(names))

    def _button(self, text: str, action: Callable[[], object]) -> QPushButton:
        button = QPushButton(text)
        button.setObjectName(f"{text.lower()}-preset")
        button.setFixedWidth(button.fontMetrics().horizontalAdvance("Delete") + 22)
        button.clicked.connect(lambda: action())
        return button

    def _find(self, name: str) -> str | None:
        return next((each for each in self._names if folded(each) == folded(name)), None)

    def _ask_to_save(self) -> None:
        name = self._name.text().strip()

        def save() -> None:
            self._saving = name
            self.saved.emit(name)

        if existing := self._find(name):
            confirm(self, f"Replace the preset “{existing}”?", "It will hold the present settings.", "Replace", save)
        else:
            save()

    def _ask_to_delete(self) -> None:
        name = self._choice.value
        detail = "The controls keep their present values."
        confirm(self, f"Delete the preset “{name}”?", detail, "Delete", lambda: self.deleted.emit(name))
