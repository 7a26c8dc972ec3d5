"""All that the window can be told to do: its menus, its shortcuts and the buttons below the picture."""

from PySide6.QtGui import QAction, QKeySequence
from PySide6.QtWidgets import QHBoxLayout, QMainWindow, QMenu, QPushButton, QWidget


class Actions:
    def __init__(self, window: QMainWindow) -> None:
        self._window = window
        file, camera, view, about = map(window.menuBar().addMenu, ("&File", "&Camera", "&View", "&Help"))
        self.snapshot = self._add(file, "Take &Snapshot", "Ctrl+S")
        self.record = self._add(file, "&Record", "Ctrl+Shift+R", checked=False)
        self.copy = self._add(file, "&Copy Picture", "Ctrl+C")
        file.addSeparator()
        self.quit = self._add(file, "&Quit", "Ctrl+Q", "Ctrl+W")
        self.pause = self._add(camera, "&Pause", "Ctrl+P", checked=False)
        self.next = self._add(camera, "&Next Camera", "Ctrl+PgDown")
        self.previous = self._add(camera, "Pre&vious Camera", "Ctrl+PgUp")
        camera.addSeparator()
        self.alias = self._add(camera, "Set &Alias", "F2")
        self.crop = self._add(camera, "&Crop", "Ctrl+R", checked=False)
        self.reset_crop = self._add(camera, "&Reset Crop")
        self.reset_controls = self._add(camera, "Reset C&ontrols")
        self.full_screen = self._add(view, "&Full Screen", "F11", checked=False)
        self.panels = self._add(view, "Side &Panels", "F9", checked=True)
        self.deinterlace = self._add(view, "&Deinterlace", checked=True)
        self.about = self._add(about, "&About")
        self.escape = self._add(None, "Escape", "Esc")

    def _add(self, menu: QMenu | None, text: str, *keys: str, checked: bool | None = None) -> QAction:
        action = QAction(text, self._window)
        action.setShortcuts([QKeySequence(key) for key in keys])
        action.setAutoRepeat(False)
        action.setCheckable(checked is not None)
        action.setChecked(bool(checked))
        self._window.addAction(action)  # The shortcuts of a hidden menu bar do not work.
        if menu:
            menu.addAction(action)
        return action

    def button_bar(self) -> QWidget:
        bar = QWidget()
        row = QHBoxLayout(bar)
        row.setContentsMargins(0, 10, 0, 0)
        row.setSpacing(8)
        for widget in (button(self.pause, "Resume"), button(self.crop), button(self.reset_crop)):
            row.addWidget(widget)
        row.addStretch()
        row.addWidget(button(self.record, "Stop"))
        row.addWidget(button(self.snapshot))
        return bar


def button(action: QAction, text_if_checked: str = "") -> QPushButton:
    text = action.text().replace("&", "")
    widget = QPushButton()
    widget.setObjectName(text.lower().replace(" ", "-"))
    widget.setMinimumHeight(30)
    widget.setCheckable(action.isCheckable())

    def follow() -> None:
        widget.setEnabled(action.isEnabled())
        widget.setChecked(action.isChecked())
        widget.setText(text_if_checked if text_if_checked and action.isChecked() else text)
        keys = action.shortcut().toString(QKeySequence.SequenceFormat.NativeText)
        widget.setToolTip(f"{action.toolTip()} ({keys})" if keys else "")

    follow()
    action.changed.connect(follow)
    widget.clicked.connect(action.trigger)
    return widget
