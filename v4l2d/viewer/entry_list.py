"""A list whose entries have a name, a dim line of detail, and buttons."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from PySide6.QtWidgets import QHBoxLayout, QPushButton, QVBoxLayout, QWidget

from .widgets import paragraph


class Entry(NamedTuple):
    name: str
    detail: str
    buttons: Mapping[str, Callable[[], object]] = MappingProxyType({})  # By their text.


class _EntryRow(QWidget):
    def __init__(self, entry: Entry) -> None:
        super().__init__()
        self._name, self._detail = paragraph(), paragraph(dim=True)
        buttons = QHBoxLayout()
        buttons.setSpacing(6)
        for text in entry.buttons:
            button = QPushButton(text)
            button.setAccessibleName(f"{text} {entry.name}")
            button.clicked.connect(lambda *_, text=text: self.entry.buttons[text]())
            buttons.addWidget(button)
        buttons.addStretch()
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 8)
        column.setSpacing(2)
        column.addWidget(self._name)
        column.addWidget(self._detail)
        column.addLayout(buttons)
        self.show_entry(entry)

    def show_entry(self, entry: Entry) -> None:
        self.entry = entry
        self._name.setText(entry.name)
        self._detail.setText(entry.detail)


class EntryList(QWidget):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.setObjectName(name)
        self._rows: list[_EntryRow] = []
        self._column = QVBoxLayout(self)
        self._column.setContentsMargins(0, 0, 0, 0)
        self._column.setSpacing(0)

    def text(self) -> str:
        return "\n\n".join(f"{row.entry.name}\n{row.entry.detail}" for row in self._rows)

    def show_entries(self, entries: Sequence[Entry]) -> None:
        """Rows stay if only their details change, so that a button keeps its focus and a click is not lost."""
        shown = [row.entry for row in self._rows]
        if [(each.name, *each.buttons) for each in entries] != [(each.name, *each.buttons) for each in shown]:
            for row in self._rows:
                row.setParent(None)
            self._rows = [_EntryRow(entry) for entry in entries]
            for row in self._rows:
                self._column.addWidget(row)
        for row, entry in zip(self._rows, entries, strict=True):
            row.show_entry(entry)
