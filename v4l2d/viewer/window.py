"""The viewer's window, which connects the panels and the actions to the chosen camera."""

from collections.abc import Callable
from typing import Any

from PySide6.QtCore import QEvent, QObject, QRectF, QSize, Qt, QTimer
from PySide6.QtGui import QAction, QCloseEvent, QGuiApplication, QKeySequence, QShortcut
from PySide6.QtWidgets import QMainWindow, QMenu, QMessageBox, QWidget

import v4l2d
from v4l2d.common import names

from .block_panel import BlockPanel
from .camera import ChosenCamera
from .control_panel import ControlPanel
from .device_list import DeviceList
from .device_panel import DevicePanel
from .layout import Banner, Body, button_bar, side_pane
from .mode_panel import ModePanel
from .picture import PictureView
from .preset_panel import PresetPanel
from .recorder import Recorder, recording_path
from .usage_panel import UsagePanel
from .widgets import TITLE, button, label, message_box

_MESSAGE_MS = 8000
_HINT_MS = 3000
_SETTLE_MS = 300  # A window that is being resized must not change the camera's mode at each step.
_PAUSED = "Paused. This window is not using the camera."


class Window(QMainWindow):
    def __init__(self, device_id: str = "") -> None:
        super().__init__()
        self.picture = PictureView()
        self._camera: ChosenCamera | None = None
        self._crop: v4l2d.Crop | None = None
        self._devices = DeviceList(device_id)
        self._recorder = Recorder(self)
        self._banner = Banner()
        self._modes = ModePanel()
        self._device = DevicePanel()
        self._blocks = BlockPanel()
        self._presets = PresetPanel()
        self._controls = ControlPanel()
        self._usage = UsagePanel(lambda: self._recorder.pid)
        self._summary = label()
        self._summary.setObjectName("summary")
        self._settling = QTimer(self, singleShot=True, interval=_SETTLE_MS)
        self._add_actions()
        self._lay_out()
        self._connect_panels()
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
            self._settling.start()

    def eventFilter(self, _: QObject, event: QEvent) -> bool:
        if event.type() in (QEvent.Type.Resize, QEvent.Type.Expose):
            self._settling.start()
        return False

    def _lay_out(self) -> None:
        cameras = side_pane("cameras", 29, {"Cameras": [self._devices, self._blocks], "In Use": [self._usage]})
        sections: dict[str, list[QWidget]] = {
            "Camera": [self._device],
            "Video": [self._modes, self._controls],  # The controls have titles of their own.
            "Presets": [self._presets, button(self._reset_controls)],
        }
        self._settings = side_pane("settings", 38, sections)
        buttons = button_bar(
            [button(self._pause, "Resume"), button(self._cropping), button(self._reset_crop)],
            [button(self._record, "Stop Recording"), button(self._snapshot)],
        )
        self._body = Body(cameras, self._banner, self.picture, buttons, self._settings)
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
        self._usage.failed.connect(self._banner.show_failure)
        self._usage.others_changed.connect(self.picture.show_watchers)
        self._recorder.changed.connect(self._update_actions)
        self._recorder.saved.connect(self._say)
        self._recorder.failed.connect(self._banner.show_failure)
        self.picture.remedy_chosen.connect(self._blocks.unblock)
        self.picture.installEventFilter(self)
        self.winId()  # Makes the native window, which tells when it is out of sight.
        self.windowHandle().installEventFilter(self)
        self._settling.timeout.connect(self._update_viewport)
        self.picture.cropped.connect(self._apply_crop)
        self.picture.double_clicked.connect(self._full_screen.trigger)
        self.statusBar().messageChanged.connect(
            lambda text: self.picture.show_caption(text if self.isFullScreen() else "")
        )

    def _add_actions(self) -> None:
        """All that the window can be told to do. An action gets an attribute if other methods need it."""
        add, for_camera = self._add_action, self._for_camera
        file, camera, view, about = map(self.menuBar().addMenu, ("&File", "&Camera", "&View", "&Help"))
        self._snapshot = add(file, "Take &Snapshot", for_camera(ChosenCamera.save_snapshot), "Ctrl+S")
        self._record = add(file, "&Record", self._toggle_recording, "Ctrl+Shift+R", checked=False)
        self._copy = add(file, "&Copy Picture", self._copy_picture, "Ctrl+C")
        file.addSeparator()
        add(file, "&Quit", self.close, "Ctrl+Q", "Ctrl+W")
        self._pause = add(camera, "&Pause", self._toggle_pause, "Ctrl+P", checked=False)
        add(camera, "&Next Camera", lambda: self._devices.step(1), "Ctrl+PgDown")
        add(camera, "Pre&vious Camera", lambda: self._devices.step(-1), "Ctrl+PgUp")
        camera.addSeparator()
        self._alias = add(camera, "Set &Alias", self._edit_alias, "F2")
        self._cropping = add(camera, "&Crop", None, "Ctrl+R", checked=False)
        self._cropping.setToolTip("Drag a rectangle on the picture")
        self._cropping.toggled.connect(self._toggle_cropping)  # Unlike `triggered`, this also follows `setChecked`.
        self._reset_crop = add(camera, "&Reset Crop", for_camera(ChosenCamera.reset_crop))
        self._reset_controls = add(camera, "Reset C&ontrols", for_camera(ChosenCamera.reset_controls))
        self._full_screen = add(view, "&Full Screen", self._toggle_full_screen, "F11", checked=False)
        self._panels = add(view, "Side &Panels", self._arrange, "F9", checked=True)
        self._deinterlace = add(view, "&Deinterlace", self._update_actions, checked=True)
        add(about, "&About", self._show_about)
        add(None, "Escape", self._escape, "Esc")
        for widget in (self.picture, self._devices):  # Elsewhere the space bar presses the button that has the focus.
            space = QShortcut(QKeySequence("Space"), widget)
            space.setContext(Qt.ShortcutContext.WidgetShortcut)
            space.setAutoRepeat(False)
            space.activated.connect(self._pause.trigger)

    def _add_action(
        self, menu: QMenu | None, text: str, run: Callable[[], object] | None, *keys: str, checked: bool | None = None
    ) -> QAction:
        action = QAction(text, self)
        action.setShortcuts([QKeySequence(key) for key in keys])
        action.setAutoRepeat(False)
        action.setCheckable(checked is not None)
        action.setChecked(bool(checked))
        if run:
            action.triggered.connect(lambda: run())
        self.addAction(action)  # The shortcuts of a hidden menu bar do not work.
        if menu:
            menu.addAction(action)
        return action

    def _for_camera(self, action: Callable[[ChosenCamera], None]) -> Callable[[], None]:
        return lambda: action(self._camera) if self._camera else None

    def _show_camera(self, device: v4l2d.Device | None) -> None:
        if self._camera:
            self._camera.close()
        self._recorder.stop()
        self._camera = ChosenCamera(self, device, lambda: self._modes.mode, self._viewport()) if device else None
        self._crop = None
        self._show_title(device)
        self._blocks.show_switches(False, False)
        self._blocks.setEnabled(device is not None)
        self._show_state()
        self._device.show_device(None)
        self._presets.clear()
        self._controls.show_controls([])
        self._usage.show_device(device)
        self._settings.setEnabled(device is not None)
        self._update_actions()
        if self._camera:
            self._connect(self._camera)
            self._camera.start()

    def _connect(self, camera: ChosenCamera) -> None:
        camera.feed.image.connect(self.picture.show_image)
        camera.feed.notice.connect(self.picture.show_notice)
        camera.feed.summary.connect(self._summary.setText)
        camera.described.connect(self._show_description)
        camera.blocking_read.connect(self._show_blocking)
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
        self._device.loopback_chosen.connect(camera.set_loopback)
        self._blocks.camera_switched.connect(camera.set_blocked)
        self._blocks.all_switched.connect(camera.set_all_blocked)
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

    def _show_blocking(self, is_camera_blocked: bool, are_all_blocked: bool) -> None:
        before = self._blocks.notice
        self._blocks.show_switches(is_camera_blocked, are_all_blocked)
        if self._blocks.notice != before:
            self._show_state()
            self._update_actions()

    def _show_state(self) -> None:
        """Why there is no picture, until the next one comes."""
        if not self._camera:
            self.picture.show_notice("No camera is plugged in.")
        elif self._blocks.notice:
            self.picture.show_notice(self._blocks.notice, "Unblock")
        else:
            self.picture.show_notice(_PAUSED if self._pause.isChecked() else "Starting…")

    def _viewport(self) -> tuple[int, int] | None:
        # Wayland does not say that a window is minimised, only that it is not exposed.
        if self._pause.isChecked() or self.isMinimized() or not self.windowHandle().isExposed():
            return None
        size = self.picture.size() * self.devicePixelRatio()
        return size.width(), size.height()

    def _update_viewport(self) -> None:
        if self._camera:
            self._camera.set_viewport(self._viewport())

    def _update_actions(self) -> None:
        recorder, crop = self._recorder, self._crop
        is_live = self._camera is not None and not self._pause.isChecked() and not self._blocks.notice
        # A recording has one size from start to end, and drivers refuse a new input or crop during it.
        can_crop = bool(crop and crop.settable) and not recorder.is_active
        self._modes.setEnabled(not recorder.is_active)
        for action in (self._alias, self._reset_controls):
            action.setEnabled(self._camera is not None)
        for action in (self._snapshot, self._copy):
            action.setEnabled(is_live)
        self._record.setChecked(recorder.is_active)
        self._record.setEnabled(not recorder.is_stopping if recorder.is_active else is_live)
        self._cropping.setEnabled(can_crop and is_live)
        self._cropping.setChecked(can_crop and is_live and self._cropping.isChecked())
        for action in (self._cropping, self._reset_crop):
            action.setVisible(bool(crop and crop.settable))
        self._reset_crop.setEnabled(bool(crop and can_crop and crop.current != crop.default))
        self.picture.show_recording(recorder.status)
        if self._camera:
            self._camera.feed.deinterlaces = self._deinterlace.isChecked()

    def _toggle_pause(self) -> None:
        self._recorder.stop()
        self._show_state()
        self._update_viewport()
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
        self._panels.setChecked(True)
        if self.isFullScreen():
            self._toggle_full_screen()
        self._arrange()
        self._settings.ensureWidgetVisible(self._device)
        self._device.edit_alias()

    def _toggle_cropping(self, is_cropping: bool) -> None:
        self.picture.set_cropping(is_cropping)
        self._say("Drag a rectangle on the picture." if is_cropping else "")

    def _apply_crop(self, part: QRectF) -> None:
        self._cropping.setChecked(False)
        if self._camera:
            self._camera.crop(part)

    def _escape(self) -> None:
        if self._cropping.isChecked():
            self._cropping.setChecked(False)
        elif self.isFullScreen():
            self._toggle_full_screen()
        else:
            self._banner.hide()

    def _toggle_full_screen(self) -> None:
        hint = "" if self.isFullScreen() else "Press Esc to leave full screen."
        self.setWindowState(self.windowState() ^ Qt.WindowState.WindowFullScreen)
        self.statusBar().showMessage(hint, _HINT_MS)
        self.picture.setFocus()

    def _arrange(self) -> None:
        is_full = self.isFullScreen()
        self._full_screen.setChecked(is_full)
        self.menuBar().setVisible(not is_full)
        self.statusBar().setVisible(not is_full)
        self._body.arrange(self._panels.isChecked(), is_full)

    def _show_about(self) -> None:
        detail = f"Part of v4l2d {v4l2d.__version__}, the camera service for Linux. The licence is MIT."
        box = message_box(self, QMessageBox.Icon.Information, TITLE, detail)
        box.setIconPixmap(self.windowIcon().pixmap(64))
        box.open()

    def _say(self, text: str) -> None:
        self.statusBar().showMessage(text, _MESSAGE_MS)
