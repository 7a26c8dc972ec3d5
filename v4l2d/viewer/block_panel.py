"""The kill switches: the chosen camera's, and the one for all cameras."""

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QCheckBox, QVBoxLayout, QWidget


class BlockPanel(QWidget):
    camera_switched = Signal(bool)
    all_switched = Signal(bool)

    def __init__(self) -> None:
        super().__init__()
        self._camera, self._all = QCheckBox("Block this camera"), QCheckBox("Block all cameras")
        self._camera.setObjectName("block")
        self._all.setObjectName("block-all")
        self._camera.clicked.connect(self.camera_switched)
        self._all.clicked.connect(self.all_switched)
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.addWidget(self._camera)
        column.addWidget(self._all)
        self.notice = ""  # Why there is no picture. Empty unless the camera is blocked.

    def show_switches(self, is_camera_blocked: bool, are_all_blocked: bool) -> None:
        self._camera.setChecked(is_camera_blocked)
        self._all.setChecked(are_all_blocked)
        subject = "All cameras are" if are_all_blocked else "This camera is"
        self.notice = f"{subject} blocked." if is_camera_blocked or are_all_blocked else ""

    def unblock(self) -> None:
        """Lift the block that `notice` names."""
        (self.all_switched if self._all.isChecked() else self.camera_switched).emit(False)
