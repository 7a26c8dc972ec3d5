"""The mode that the camera runs in, and what each of its clients gets."""

import os

from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QVBoxLayout, QWidget

import v4l2d
from v4l2d.client.describing import is_from, mode_text, stream_text

from .requests import Requests
from .widgets import label

_REFRESH_MS = 2000  # The measured rates are not signalled.


def _describe(device_id: str) -> str:
    device = v4l2d.device(device_id)
    lines = [f"Camera\n{mode_text(device.mode)}"] if device.can_capture and device.mode else []
    for stream in v4l2d.active_streams():
        if device.capture_node and is_from(stream, device.capture_node):
            name = "This viewer" if stream.client_pid == os.getpid() else stream.client_name
            lines.append(f"{name}\n{stream_text(stream)}")
    return "\n\n".join(lines) or "Nobody"


class UsagePanel(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self._device_id = ""
        self._is_asking = False
        self._requests = Requests(self)
        self._text = label()
        self._text.setObjectName("usage")
        self._text.setWordWrap(True)
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.addWidget(self._text)
        self._timer = QTimer(self, interval=_REFRESH_MS)
        self._timer.timeout.connect(self._refresh)
        self._timer.start()

    def show_device(self, device: v4l2d.Device | None) -> None:
        self._device_id = device.id if device else ""
        self._text.clear()
        self._refresh()

    def hear(self, event: v4l2d.Event) -> None:
        if event.kind.startswith("stream") or "Mode" in event.values:
            self._refresh()

    def shut_down(self) -> None:
        self._timer.stop()
        self._requests.close()

    def _refresh(self) -> None:
        def show(text: str) -> None:
            self._is_asking = False
            self._text.setText(text if device_id == self._device_id else "")

        if (device_id := self._device_id) and not self._is_asking:
            self._is_asking = True
            self._requests.submit(lambda: _describe(device_id), show, lambda _: show(""))
