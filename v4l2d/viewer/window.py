"""The viewer's window, which connects the panels and the actions to the chosen camera."""

from collections.abc import Callable
from typing import Any

from PySide6.QtCore import QEvent, QRectF, QSize, Qt
from PySide6.QtGui import QAction, QCloseEvent, QGuiApplication, QKeySequence, QShortcut
from PySide6.QtWidgets import QMainWindow, QMessageBox, QWidget

import v4l2d
from v4l2d.common import names

from .actions import Actions, button
from .camera import ChosenCamera
from .control_panel import ControlPanel
from .device_list import DeviceList
from .device_panel import DevicePanel
from .layout import Banner, Body, side_pane
from .mode_panel import ModePanel
from .picture import PictureView
from .preset_panel import PresetPanel
from .recorder import Recorder, recording_path, snapshot_path
from .usage_panel import UsagePanel
from .widgets import TITLE, label, message_box

_MESSAGE_MS = 8000
_HINT_MS = 3000
_PAUSED = "Paused. This window is not using the camera."


class Window(QMainWindow):
    def __init__(self, device_id: str = "") -> None:
        super().__init__()
        self.picture = PictureView()
        self._camera: ChosenCamera | None = None
        self._crop: v4l2d.Crop | None = None
        self._devices = DeviceList(device_id)
        self._recorder = Recorder(self)
        self._actions = Actions(self)
        self._banner = Banner()
        self._modes = ModePanel()
        self._device = DevicePanel()
        self._presets = PresetPanel()
        self._controls = ControlPanel()
        self._usage = UsagePanel(lambda: self._recorder.pid)
        self._summary = label()
        self._lay_out()
        self._connect_panels()
        self._connect_actions()
        self._update_actions()

    def closeEvent(self, event: QCloseEvent) -> None:
        self._show_camera(None)
        self._recorder.shut_down()
        self._devices.shut_down()
        self._usage.shut_down()
        event.accept()

    def changeEvent(self, event: QEvent) -> None:
        super().changeEvent(event)
        if event.type() == QEvent.Type.WindowStateChange:  # The window manager can ask for it too.
            self._arrange()

    def _lay_out(self) -> None:
        cameras = side_pane("cameras", 29, {"Cameras": [self._devices], "In Use": [self._usage]})
        sections: dict[str, list[QWidget]] = {
            "Camera": [self._device],
            "Video": [self._modes],
            "Presets": [self._presets],
            "Controls": [self._controls, button(self._actions.reset_controls)],
        }
        self._settings = side_pane("settings", 38, sections)
        self._body = Body(cameras, self._banner, self.picture, self._actions.button_bar(), self._settings)
        self.setCentralWidget(self._body)
        self.statusBar().addPermanentWidget(self._summary)
        self.setWindowTitle(TITLE)
        self.resize(self.screen().availableSize().boundedTo(QSize(1360, 590)))
        self._arrange()
        self.picture.setFocus()

    def _connect_panels(self) -> None:
        self._devices.chosen.connect(self._show_camera)
        self._devices.failed.connect(self.picture.show_notice)
        self._devices.event_received.connect(self._usage.hear)
        self._usage.others_changed.connect(self.picture.show_watchers)
        self._recorder.changed.connect(self._update_actions)
        self._recorder.saved.connect(self._say)
        self._recorder.failed.connect(self._banner.show_failure)
        self.picture.cropped.connect(self._apply_crop)
        self.picture.double_clicked.connect(self._actions.full_screen.trigger)
        self.statusBar().messageChanged.connect(
            lambda text: self.picture.show_caption(text if self.isFullScreen() else "")
        )

    def _connect_actions(self) -> None:
        actions = self._actions
        handlers: dict[QAction, Callable[[], object]] = {
            actions.snapshot: self._for_camera(lambda camera: camera.save_snapshot(snapshot_path())),
            actions.record: self._toggle_recording,
            actions.copy: self._copy_picture,
            actions.quit: self.close,
            actions.pause: self._toggle_pause,
            actions.next: lambda: self._devices.step(1),
            actions.previous: lambda: self._devices.step(-1),
            actions.alias: self._edit_alias,
            actions.reset_crop: self._for_camera(ChosenCamera.reset_crop),
            actions.reset_controls: self._for_camera(ChosenCamera.reset_controls),
            actions.full_screen: lambda: self._set_full_screen(not self.isFullScreen()),
            actions.panels: self._arrange,
            actions.deinterlace: self._update_actions,
            actions.about: self._show_about,
            actions.escape: self._escape,
        }
        for action, handler in handlers.items():
            action.triggered.connect(lambda *_, handler=handler: handler())
        actions.crop.toggled.connect(self._toggle_cropping)
        for widget in (self.picture, self._devices):  # Elsewhere the space bar presses the button that has the focus.
            space = QShortcut(QKeySequence("Space"), widget)
            space.setContext(Qt.ShortcutContext.WidgetShortcut)
            space.setAutoRepeat(False)
            space.activated.connect(actions.pause.trigger)

    def _for_camera(self, action: Callable[[ChosenCamera], None]) -> Callable[[], None]:
        return lambda: action(self._camera) if self._camera else None

    def _show_camera(self, device: v4l2d.Device | None) -> None:
        if self._camera:
            self._camera.close()
        self._recorder.stop()
        self._camera = ChosenCamera(self, device, lambda: self._modes.mode) if device else None
        self._crop = None
        self._show_title(device)
        self.picture.show_notice("Starting…" if device else "No camera is plugged in.")
        self._device.show_device(None)
        self._presets.clear()
        self._controls.show_controls([])
        self._usage.show_device(device)
        self._settings.setEnabled(device is not None)
        self._update_actions()
        if self._camera:
            self._connect(self._camera)
            if self._actions.pause.isChecked():  # Another camera must not come on by itself.
                self._toggle_pause()
            self._camera.start()

    def _connect(self, camera: ChosenCamera) -> None:
        camera.feed.image.connect(self.picture.show_image)
        camera.feed.notice.connect(self.picture.show_notice)
        camera.feed.summary.connect(self._summary.setText)
        camera.described.connect(self._show_description)
        camera.controls_read.connect(self._controls.show_controls)
        camera.message.connect(self._say)
        camera.failed.connect(self._banner.show_failure)
        camera.succeeded.connect(self._banner.hide)
        self._devices.event_received.connect(camera.hear)
        self._modes.mode_chosen.connect(camera.restart)
        self._modes.input_chosen.connect(camera.set_input)
        self._modes.standard_chosen.connect(camera.set_standard)
        self._device.alias_chosen.connect(camera.set_alias)
        self._device.sharing_chosen.connect(camera.set_sharing)
        self._presets.saved.connect(camera.save_preset)
        self._presets.applied.connect(camera.apply_preset)
        self._presets.deleted.connect(camera.delete_preset)
        self._controls.edited.connect(camera.set_control)
        self._controls.move_pad.moved.connect(camera.step)

    def _show_title(self, device: v4l2d.Device | None) -> None:
        name = (device.alias or device.name).replace("[*]", "[*][*]") if device else ""  # Qt's mark for "modified".
        self.setWindowTitle(f"{name} - {TITLE}" if name else TITLE)

    def _show_description(self, device: v4l2d.Device, formats: list[dict[str, Any]]) -> None:
        self._show_title(device)
        self._modes.show_device(device, formats)
        self._device.show_device(device)
        self._presets.setEnabled(has_controls := names.CONTROLS in device.interfaces)
        self._presets.show_presets(device.presets if has_controls else [])
        self._crop = device.crop
        self._update_actions()

    def _update_actions(self) -> None:
        actions, recorder, crop = self._actions, self._recorder, self._crop
        is_live = self._camera is not None and not actions.pause.isChecked()
        # A recording has one size from start to end, and drivers refuse a new input or crop during it.
        can_crop = bool(crop and crop.settable) and not recorder.is_active
        self._modes.setEnabled(not recorder.is_active)
        for action in (actions.alias, actions.reset_controls):
            action.setEnabled(self._camera is not None)
        for action in (actions.snapshot, actions.copy):
            action.setEnabled(is_live)
        actions.record.setChecked(recorder.is_active)
        actions.record.setEnabled(not recorder.is_stopping if recorder.is_active else is_live)
        actions.crop.setEnabled(can_crop and is_live)
        actions.crop.setChecked(can_crop and is_live and actions.crop.isChecked())
        cannot_crop = crop and not crop.settable
        actions.crop.setToolTip(
            "This camera cannot crop this input" if cannot_crop else "Drag a rectangle on the picture"
        )
        actions.reset_crop.setEnabled(bool(crop and can_crop and crop.current != crop.default))
        self.picture.show_recording(recorder.status)
        if self._camera:
            self._camera.feed.deinterlaces = actions.deinterlace.isChecked()

    def _toggle_pause(self) -> None:
        is_paused = self._actions.pause.isChecked()
        self._recorder.stop()
        if self._camera:
            self.picture.show_notice(_PAUSED if is_paused else "Starting…")
            self._camera.set_paused(is_paused)
        self._update_actions()

    def _toggle_recording(self) -> None:
        if self._recorder.is_active:
            self._recorder.stop()
        elif self._camera:
            self._banner.hide()
            self._recorder.start(self._camera.device.id, self._modes.mode, recording_path())

    def _copy_picture(self) -> None:
        if not self.picture.image.isNull():
            QGuiApplication.clipboard().setImage(self.picture.square_image())
            self._say("Copied the picture.")

    def _edit_alias(self) -> None:
        self._actions.panels.setChecked(True)
        self._set_full_screen(False)
        self._arrange()
        self._settings.ensureWidgetVisible(self._device)
        self._device.edit_alias()

    def _toggle_cropping(self, is_cropping: bool) -> None:
        self.picture.set_cropping(is_cropping)
        self._say("Drag a rectangle on the picture." if is_cropping else "")

    def _apply_crop(self, part: QRectF) -> None:
        self._actions.crop.setChecked(False)
        if self._camera:
            self._camera.crop(part)

    def _escape(self) -> None:
        if self._actions.crop.isChecked():
            self._actions.crop.setChecked(False)
        elif self.isFullScreen():
            self._set_full_screen(False)
        else:
            self._banner.hide()

    def _set_full_screen(self, is_wanted: bool) -> None:
        if is_wanted != self.isFullScreen():
            self.setWindowState(self.windowState() ^ Qt.WindowState.WindowFullScreen)
            self.statusBar().showMessage("Press Esc to leave full screen." if is_wanted else "", _HINT_MS)
            self.picture.setFocus()

    def _arrange(self) -> None:
        is_full = self.isFullScreen()
        self._actions.full_screen.setChecked(is_full)
        self.menuBar().setVisible(not is_full)
        self.statusBar().setVisible(not is_full)
        self._body.arrange(self._actions.panels.isChecked(), is_full)

    def _show_about(self) -> None:
        detail = f"Part of v4l2d {v4l2d.__version__}, the camera service for Linux. The licence is MIT."
        box = message_box(self, QMessageBox.Icon.Information, TITLE, detail)
        box.setIconPixmap(self.windowIcon().pixmap(64))
        box.open()

    def _say(self, text: str) -> None:
        self.statusBar().showMessage(text, _MESSAGE_MS)
