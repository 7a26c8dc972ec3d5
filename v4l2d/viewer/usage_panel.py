"""Who is watching the camera, the mode that it runs in, and what each of its clients gets."""

import os
import pwd
from collections.abc import Callable
from typing import NamedTuple

from PySide6.QtCore import QTimer, Signal
from PySide6.QtWidgets import QLabel, QVBoxLayout, QWidget

import v4l2d
from v4l2d.common.text import mode_text

from .requests import RequestThread
from .widgets import paragraph

_REFRESH_MS = 2000  # The measured rates are not signalled.
_ROUTES = {"file": "camera file", "pipewire": "PipeWire"}


class _UsageRow(NamedTuple):
    name: str
    detail: str = ""
    is_other: bool = False


def _describe(device_id: str, own: dict[int, str]) -> list[_UsageRow]:
    device = v4l2d.device(device_id)
    entries = [_UsageRow("Camera", mode_text(device.mode))] if device.can_capture and device.mode else []
    for stream in v4l2d.active_streams():
        if any(stream.is_from(node) for node in device.nodes):
            detail = stream.describe().replace(" (", "\n(") + ("" if stream.state == "running" else f", {stream.state}")
            entries.append(_UsageRow(own.get(stream.client_pid) or _name(stream), detail, stream.client_pid not in own))
    if device.in_use == "other":
        entries.append(_UsageRow("Another program", "It has the camera open without v4l2d.", is_other=True))
    return entries or [_UsageRow("Nobody", "The camera is off.")]


def _name(stream: v4l2d.StreamInfo) -> str:
    notes = [_ROUTES.get(stream.via, ""), _user(stream.client_uid) if stream.client_uid != os.getuid() else ""]
    return (stream.client_name or "A program") + (f" ({', '.join(filter(None, notes))})" if any(notes) else "")


def _user(uid: int) -> str:
    try:
        return f"user {pwd.getpwuid(uid).pw_name}"
    except KeyError:
        return f"user {uid}"


class UsagePanel(QWidget):
    others_changed = Signal(list)  # The names of the other programs that use the camera.

    def __init__(self, recorder_pid: Callable[[], int]) -> None:
        super().__init__()
        self.setObjectName("usage")
        self._recorder_pid = recorder_pid
        self._device_id = ""
        self._is_asking = self._is_stale = False
        self._requests = RequestThread(self)
        self._rows: list[tuple[QLabel, QLabel]] = []
        self._column = QVBoxLayout(self)
        self._column.setContentsMargins(0, 0, 0, 0)
        self._column.setSpacing(1)
        self._timer = QTimer(self, interval=_REFRESH_MS)
        self._timer.timeout.connect(self._refresh)
        self._timer.start()

    def text(self) -> str:
        return "\n\n".join(f"{name.text()}\n{detail.text()}" for name, detail in self._rows)

    def show_device(self, device: v4l2d.Device | None) -> None:
        self._device_id = device.id if device else ""
        self._show([])
        self._refresh()

    def hear(self, event: v4l2d.Event) -> None:
        if event.kind.startswith("stream") or {"Mode", "InUse", "State"} & event.values.keys():
            self._refresh()

    def shut_down(self) -> None:
        self._timer.stop()
        self._requests.close()

    def _refresh(self) -> None:
        def finish(entries: list[_UsageRow]) -> None:
            self._is_asking = False
            if device_id == self._device_id:
                self._show(entries)
            if self._is_stale:
                self._refresh()

        self._is_stale = self._is_asking
        if (device_id := self._device_id) and not self._is_asking:
            self._is_asking = True
            own = {self._recorder_pid() or -1: "This recording", os.getpid(): "This viewer"}
            self._requests.submit(lambda: _describe(device_id, own), finish, lambda _: finish([]))

    def _show(self, entries: list[_UsageRow]) -> None:
        while len(self._rows) > len(entries):
            for widget in self._rows.pop():
                widget.setParent(None)
        while len(self._rows) < len(entries):
            self._rows.append((paragraph(), paragraph(dim=True)))
            self._rows[-1][1].setContentsMargins(0, 0, 0, 8)
            for widget in self._rows[-1]:
                self._column.addWidget(widget)
        for (name, detail), entry in zip(self._rows, entries, strict=True):
            name.setText(entry.name)
            detail.setText(entry.detail)
        self.others_changed.emit(list(dict.fromkeys(entry.name for entry in entries if entry.is_other)))
