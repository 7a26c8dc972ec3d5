"""A camera's alias, and its sharing with other programs."""

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QCheckBox, QHBoxLayout, QLineEdit, QVBoxLayout, QWidget

import v4l2d
from v4l2d.common import sharing

from .widgets import confirm, label, paragraph, withdraw_questions

_EXCLUSIVE = (
    "Only v4l2d will be able to open the real camera, so other programs list it once and cannot lock each other out. "
    "Cheese, Flatpaks and Snaps will then need the PipeWire node, and v4l2-ctl will work only as root."
)


class DevicePanel(QWidget):
    alias_chosen = Signal(str)
    sharing_chosen = Signal(str)

    def __init__(self) -> None:
        super().__init__()
        self._alias = QLineEdit(placeholderText="A short name, such as desk")
        self._alias.setObjectName("alias")
        self._alias.setAccessibleName("Alias")
        self._alias.editingFinished.connect(self._finish_alias)
        self._shared = QCheckBox("Share with other programs")
        self._shared.setObjectName("share")
        self._shared.clicked.connect(lambda on: self.sharing_chosen.emit(sharing.ON if on else sharing.OFF))
        self._exclusive = QCheckBox("Hide the real camera from them")
        self._exclusive.setObjectName("exclusive")
        self._exclusive.clicked.connect(self._choose_exclusive)
        self._status = paragraph("sharing-status", dim=True)
        row = QHBoxLayout()
        row.addWidget(label("Alias"))
        row.addWidget(self._alias)
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.addLayout(row)
        for widget in (self._shared, self._exclusive, self._status):
            column.addWidget(widget)
        self.show_device(None)

    def edit_alias(self) -> None:
        self._alias.setFocus()
        self._alias.selectAll()

    def show_device(self, device: v4l2d.Device | None) -> None:
        """The window passes None between two cameras, which drops a half-typed alias and any open question."""
        alias, mode = (device.alias, device.sharing) if device else ("", sharing.OFF)
        if not device:
            withdraw_questions(self)
        if not (device and self._alias.isModified()):
            self._alias.setText(alias)
        self._shared.setChecked(mode != sharing.OFF)
        self._exclusive.setChecked(mode == sharing.EXCLUSIVE)
        self._exclusive.setVisible(mode != sharing.OFF)
        self._status.setVisible(mode != sharing.OFF)
        if device:
            self._status.setText(
                device.sharing_error or f"They list it as “{device.shared_name}”, {device.shared_path}."
            )

    def _finish_alias(self) -> None:
        if self._alias.isModified():
            self._alias.setModified(False)  # So that a refused alias gives way to the real one.
            self.alias_chosen.emit(self._alias.text())

    def _choose_exclusive(self, is_exclusive: bool) -> None:
        if is_exclusive:
            self._exclusive.setChecked(False)
            question = "Hide the real camera from other programs?"
            confirm(self, question, _EXCLUSIVE, "Hide", lambda: self.sharing_chosen.emit(sharing.EXCLUSIVE))
        else:
            self.sharing_chosen.emit(sharing.ON)
