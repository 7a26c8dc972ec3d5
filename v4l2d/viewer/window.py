"""The viewer's window: cameras on the left, the picture in the middle, settings on the right."""

from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any

from PySide6.QtCore import QRectF, QStandardPaths, Qt
from PySide6.QtGui import QCloseEvent, QKeySequence
from PySide6.QtWidgets import QFrame, QHBoxLayout, QMainWindow, QPushButton, QScrollArea, QVBoxLayout, QWidget

import v4l2d

from .camera import Camera
from .control_panel import ControlPanel
from .device_list import DeviceList
from .mode_panel import ModePanel
from .picture import Picture
from .usage_panel import UsagePanel
from .widgets import label

_MESSAGE_MS = 8000


class Window(QMainWindow):
    def __init__(self, device_id: str = "") -> None:
        super().__init__()
        self.picture = Picture()
        self._camera: Camera | None = None
        self._devices = DeviceList(device_id)
        self._modes = ModePanel()
        self._controls = ControlPanel()
        self._usage = UsagePanel()
        self._summary = label()
        self._snapshot = self._button("Take Snapshot", "Ctrl+S", lambda camera: camera.save_snapshot(_snapshot_path()))
        self._crop = self._button("Crop", "Ctrl+R", lambda _: None)
        self._reset_crop = self._button("Reset Crop", "", Camera.reset_crop)
        self._reset_controls = self._button("Reset Controls", "", Camera.reset_controls)
        self._settings = self._settings_pane()
        self._crop.setCheckable(True)
        self._lay_out()
        self._devices.chosen.connect(self._show_camera)
        self._devices.failed.connect(self.picture.show_notice)
        self._devices.news.connect(self._usage.hear)
        self._crop.toggled.connect(self._toggle_cropping)
        self.picture.cropped.connect(self._apply_crop)

    def closeEvent(self, event: QCloseEvent) -> None:
        self._show_camera(None)
        self._devices.shut_down()
        self._usage.shut_down()
        event.accept()

    def _button(self, text: str, shortcut: str, action: Callable[[Camera], None]) -> QPushButton:
        button = QPushButton(text)
        button.setObjectName(text.lower().replace(" ", "-"))
        button.setShortcut(QKeySequence(shortcut))
        button.setMinimumHeight(30)
        button.clicked.connect(lambda: action(self._camera) if self._camera else None)
        return button

    def _settings_pane(self) -> QScrollArea:
        content = QWidget()
        column = QVBoxLayout(content)
        column.setContentsMargins(14, 14, 14, 14)
        column.setSpacing(10)
        column.addWidget(label("Video", bold=True))
        column.addWidget(self._modes)
        column.addSpacing(8)
        for widget in (label("Controls", bold=True), self._controls, self._reset_controls):
            column.addWidget(widget)
        column.addStretch()
        pane = QScrollArea(widgetResizable=True)
        pane.setWidget(content)
        pane.setFixedWidth(290)
        pane.setFrameShape(QFrame.Shape.NoFrame)
        pane.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        return pane

    def _lay_out(self) -> None:
        cameras = QWidget()
        cameras.setFixedWidth(220)
        left = QVBoxLayout(cameras)
        left.setContentsMargins(14, 14, 14, 14)
        left.addWidget(label("Cameras", bold=True))
        left.addWidget(self._devices, 1)
        left.addWidget(label("In Use", bold=True))
        left.addWidget(self._usage)
        actions = QHBoxLayout()
        actions.setContentsMargins(0, 10, 0, 0)
        actions.setSpacing(8)
        actions.addWidget(self._crop)
        actions.addWidget(self._reset_crop)
        actions.addStretch()
        actions.addWidget(self._snapshot)
        middle = QVBoxLayout()
        middle.setContentsMargins(0, 14, 0, 0)
        middle.addWidget(self.picture, 1)
        middle.addLayout(actions)
        content = QWidget()
        self.setCentralWidget(content)
        row = QHBoxLayout(content)
        row.setContentsMargins(0, 0, 0, 0)
        row.setSpacing(0)
        row.addWidget(cameras)
        row.addLayout(middle, 1)
        row.addWidget(self._settings)
        self.statusBar().addPermanentWidget(self._summary)
        self.resize(1340, 545)

    def _show_camera(self, device: v4l2d.Device | None) -> None:
        if self._camera:
            self._camera.close()
        self._camera = Camera(self, device, lambda: self._modes.mode) if device else None
        self.setWindowTitle(f"{device.name} - Camera Viewer" if device else "Camera Viewer")
        self.picture.show_notice("Starting…" if device else "No camera is plugged in.")
        self._controls.show_controls([])
        self._usage.show_device(device)
        for widget in (self._settings, self._snapshot):
            widget.setEnabled(device is not None)
        self._offer_crop(None)
        if self._camera:
            self._connect(self._camera)
            self._camera.start()

    def _connect(self, camera: Camera) -> None:
        camera.feed.image.connect(self.picture.show_image)
        camera.feed.notice.connect(self.picture.show_notice)
        camera.feed.summary.connect(self._summary.setText)
        camera.described.connect(self._show_description)
        camera.controls_read.connect(self._controls.show_controls)
        camera.message.connect(self._say)
        self._devices.news.connect(camera.hear)
        self._modes.mode_chosen.connect(camera.restart)
        self._modes.input_chosen.connect(camera.set_input)
        self._modes.standard_chosen.connect(camera.set_standard)
        self._controls.edited.connect(camera.set_control)
        self._controls.move_pad.moved.connect(camera.step)

    def _show_description(self, device: v4l2d.Device, formats: list[dict[str, Any]]) -> None:
        self._modes.show_device(device, formats)
        self._offer_crop(device.crop)

    def _offer_crop(self, crop: v4l2d.Crop | None) -> None:
        can_crop = bool(crop and crop.settable)
        self._crop.setEnabled(can_crop)
        self._crop.setChecked(can_crop and self._crop.isChecked())
        self._crop.setToolTip("Drag a rectangle on the picture" if can_crop else "This camera cannot crop this input")
        self._reset_crop.setEnabled(bool(crop and can_crop and crop.current != crop.default))

    def _toggle_cropping(self, is_cropping: bool) -> None:
        self.picture.set_cropping(is_cropping)
        self._say("Drag a rectangle on the picture." if is_cropping else "")

    def _apply_crop(self, part: QRectF) -> None:
        self._crop.setChecked(False)
        if self._camera:
            self._camera.crop(part)

    def _say(self, text: str) -> None:
        self.statusBar().showMessage(text, _MESSAGE_MS)


def _snapshot_path() -> Path:
    directory = QStandardPaths.writableLocation(QStandardPaths.StandardLocation.PicturesLocation)
    return Path(directory, f"snapshot-{datetime.now():%Y%m%d-%H%M%S-%f}"[:-3] + ".jpg")
