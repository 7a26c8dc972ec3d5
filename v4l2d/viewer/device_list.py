"""The list of cameras. It follows hotplug, and passes on the daemon's other events."""

import os

from PySide6.QtCore import QSignalBlocker, QSize, QSocketNotifier, Qt, Signal
from PySide6.QtWidgets import QFrame, QListWidget, QListWidgetItem

import v4l2d

from .requests import RequestThread

_ROW_HEIGHT = 36
_STYLE = """
QListWidget { background: transparent; outline: none }
QListWidget::item { padding-left: 8px; border-radius: 6px }
QListWidget::item:selected { background: palette(highlight); color: palette(highlighted-text) }
"""


class DeviceList(QListWidget):
    chosen = Signal(object)  # A device, or None when no camera is left.
    event_received = Signal(object)
    failed = Signal(str)

    def __init__(self, wanted_id: str) -> None:
        super().__init__()
        self._wanted_id = wanted_id  # The camera that the user chose. It is shown again after a replug.
        self._shown_id: str | None = None
        self._devices: list[v4l2d.Device] = []
        self._requests = RequestThread(self)
        self._requests.failed.connect(self._lose_daemon)
        self._monitor = v4l2d.monitor()
        self._notifier = QSocketNotifier(self._monitor.fileno(), QSocketNotifier.Type.Read, self)
        self._notifier.activated.connect(self._read_events)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setVerticalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setAccessibleName("Cameras")
        self.setStyleSheet(_STYLE)
        self.currentRowChanged.connect(self._choose)
        self.itemDoubleClicked.connect(lambda: self._choose(self.currentRow()))
        self._reload()

    def step(self, rows: int) -> None:
        if self.count() > 1:
            self.setCurrentRow((self.currentRow() + rows) % self.count())

    def shut_down(self) -> None:
        self._notifier.setEnabled(False)
        self._monitor.close()
        self._requests.close()

    def _reload(self) -> None:
        self._requests.submit(v4l2d.devices, self._show_devices)

    def _read_events(self) -> None:
        try:
            events = list(iter(lambda: self._monitor.read(0), None))
        except v4l2d.Error as error:
            self._notifier.setEnabled(False)
            self._lose_daemon(str(error))
            return
        for event in events:
            if event.kind == "removed" and event.device == self._shown_id:
                self._shown_id = None
            self.event_received.emit(event)
        if any(event.kind in ("added", "removed") or {"Name", "Alias"} & event.values.keys() for event in events):
            self._reload()

    def _lose_daemon(self, reason: str) -> None:
        self._show_devices([])
        self.failed.emit(reason)

    def _show_devices(self, devices: list[v4l2d.Device]) -> None:
        self._devices = [device for device in devices if device.can_capture and device.admits(os.geteuid())]
        best = min(
            self._devices,
            key=lambda d: (d.id != self._wanted_id, d.id != self._shown_id, not d.is_default, bool(d.virtual)),
            default=None,
        )
        with QSignalBlocker(self):
            self.clear()
            for device in self._devices:
                item = QListWidgetItem(f"{device.alias} ({device.name})" if device.alias else device.name, self)
                item.setSizeHint(QSize(0, _ROW_HEIGHT))
            self.setFixedHeight(max(self.count(), 1) * _ROW_HEIGHT)  # Its pane scrolls.
            self.setCurrentRow(self._devices.index(best) if best else -1)
        if self._shown_id != (best.id if best else ""):
            self._shown_id = best.id if best else ""
            self.chosen.emit(best)

    def _choose(self, row: int) -> None:
        self._wanted_id = self._shown_id = self._devices[row].id
        self.chosen.emit(self._devices[row])
