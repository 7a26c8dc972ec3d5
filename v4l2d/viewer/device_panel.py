"""A camera's alias, and its sharing with other programs."""

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QCheckBox, QFormLayout, QWidget

import v4l2d
from v4l2d.common import sharing

from .widgets import TextField, ValueMenu, confirm, paragraph, withdraw_questions

_MODES = {
    "Off": sharing.OFF,
    "On, in place": sharing.IN_PLACE,
    "As a second camera": sharing.ON,
    "As a second camera only": sharing.EXCLUSIVE,
}
_VIRTUAL_MODES = {"Off": sharing.OFF, "On": sharing.ON}
_REAL_NODE_IS_CLOSED = (
    "Programs will list the camera once, and cannot lock each other out. Those that insist on the real device, "
    "such as Cheese, Snaps and Qt programs, will need the PipeWire node or the loopback device."
)


class DevicePanel(QWidget):
    alias_chosen = Signal(str)
    sharing_chosen = Signal(str)
    loopback_chosen = Signal(bool)

    def __init__(self) -> None:
        super().__init__()
        self._mode = sharing.OFF
        self._alias = TextField(placeholderText="A short name, such as desk")
        self._alias.setObjectName("alias")
        self._alias.editingFinished.connect(self._finish_alias)
        self._sharing = ValueMenu("sharing")
        self._sharing.offer(_MODES.items(), self._mode)
        self._sharing.activated.connect(self._choose_sharing)
        self._loopback = QCheckBox("Add a loopback device")
        self._loopback.setObjectName("loopback")
        self._loopback.setToolTip("For Snaps, Qt programs and others that cannot use a shared camera")
        self._loopback.clicked.connect(self.loopback_chosen)
        self._status = paragraph("sharing-status", dim=True)
        self._form = QFormLayout(self)
        self._form.setContentsMargins(0, 0, 0, 0)
        self._form.addRow("Alias", self._alias)
        self._form.addRow("Sharing", self._sharing)
        self._form.addRow(self._loopback)
        self._form.addRow(self._status)
        self.show_device(None)

    def edit_alias(self) -> None:
        self._alias.setFocus()
        self._alias.selectAll()

    def show_device(self, device: v4l2d.Device | None) -> None:
        """The window passes None between two cameras, which drops a half-typed alias and any open question."""
        alias, self._mode = (device.alias, device.sharing) if device else ("", sharing.OFF)
        if not device:
            withdraw_questions(self)
            self._alias.setModified(False)
        self._alias.show_text(alias)
        virtual = device.virtual if device else None
        modes = _VIRTUAL_MODES if virtual else _MODES
        if self._sharing.count() != len(modes):
            self._sharing.offer(modes.items(), self._mode)
        self._sharing.select(self._mode)
        self._loopback.setEnabled(not virtual or virtual.everyone)
        self._loopback.setChecked(bool(device and device.loopback_path))
        self._status.setText(_status(device) if device else "")
        self._form.setRowVisible(self._status, bool(self._status.text()))

    def _finish_alias(self) -> None:
        if self._alias.isModified():
            self.alias_chosen.emit(self._alias.submit())

    def _choose_sharing(self) -> None:
        mode, closing = self._sharing.value, (sharing.IN_PLACE, sharing.EXCLUSIVE)
        self._sharing.select(self._mode)  # Until the daemon has taken the change.
        if mode in closing and self._mode not in closing:
            question = "Let every program reach this camera through v4l2d?"
            confirm(self, question, _REAL_NODE_IS_CLOSED, "Share", lambda: self.sharing_chosen.emit(mode))
        elif mode != self._mode:
            self.sharing_chosen.emit(mode)


def _status(device: v4l2d.Device) -> str:
    shared = f"Programs list it as “{device.shared_name}”, {device.shared_path}."
    lines = [device.sharing_error or shared] if device.sharing != sharing.OFF else []
    if virtual := device.virtual:
        lines.append(
            "A program feeds this virtual camera." if virtual.has_producer else "Nothing feeds this virtual camera."
        )
    if device.output_path:
        lines.append(f"Its output file is {device.output_path}.")
    if device.loopback_path:
        lines.append(f"The loopback device is {device.loopback_path}.")
    return "\n".join(lines)
