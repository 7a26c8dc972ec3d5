"""Who is watching the camera, with buttons that stop or deny each program, and the rules that apply to the camera."""

import os
import pwd
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from PySide6.QtCore import QTimer, Signal
from PySide6.QtWidgets import QVBoxLayout, QWidget

import v4l2d
from v4l2d.common import rules
from v4l2d.video import pixels

from .entry_list import Entry, EntryList
from .requests import RequestThread
from .widgets import confirm, label, withdraw_questions

_REFRESH_MS = 2000  # The measured rates are not signalled.
_ROUTES = {"file": "shared camera", "pipewire": "PipeWire", "loopback": "loopback device"}


class _Usage(NamedTuple):
    device: v4l2d.Device
    streams: list[v4l2d.StreamInfo]
    rules: list[v4l2d.Rule]


def _read_usage(device_id: str) -> _Usage:
    device = v4l2d.device(device_id)
    streams = [stream for stream in v4l2d.active_streams() if any(map(stream.is_from, device.nodes))]
    return _Usage(device, streams, [rule for rule in v4l2d.list_rules() if rule.device in ("", device.id)])


def _size_and_rate(width: int, height: int, fps: float) -> str:
    return f"{width} × {height}" + (f" at {round(fps, 1) if fps < 10 else round(fps):g} fps" if fps else "")


def _camera_entry(device: v4l2d.Device) -> Entry:
    mode = device.mode
    compression = "" if mode["format"] in pixels.SHAPES else ", compressed"
    return Entry("Camera", _size_and_rate(mode["width"], mode["height"], mode["fps"]) + compression)


def _stream_detail(stream: v4l2d.StreamInfo) -> str:
    shape = stream.format
    if stream.state != "running":
        return f"{_size_and_rate(shape.width, shape.height, 0)}, {stream.state}"
    return _size_and_rate(shape.width, shape.height, stream.measured_fps or shape.fps)


def _client_title(stream: v4l2d.StreamInfo) -> str:
    notes = [_ROUTES.get(stream.via, ""), _user(stream.client_uid) if stream.client_uid != os.getuid() else ""]
    return (stream.client_name or "A program") + (f" ({', '.join(filter(None, notes))})" if any(notes) else "")


def _user(uid: int) -> str:
    try:
        return f"user {pwd.getpwuid(uid).pw_name}"
    except KeyError:
        return f"user {uid}"


def _stop(stream: v4l2d.StreamInfo) -> None:
    with suppress(v4l2d.NotFound):  # It has just ended by itself.
        stream.close()


class UsagePanel(QWidget):
    others_changed = Signal(list)  # The names of the other programs that use the camera.
    failed = Signal(str)

    def __init__(self, recorder_pid: Callable[[], int]) -> None:
        super().__init__()
        self._recorder_pid = recorder_pid
        self._device_id = ""
        self._is_asking = self._is_stale = False
        self._requests = RequestThread(self)
        self._requests.failed.connect(self.failed)
        self._clients, self._rules, self._rules_title = (
            EntryList("usage"),
            EntryList("rules"),
            label("Rules", bold=True),
        )
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        for widget in (self._clients, self._rules_title, self._rules):
            column.addWidget(widget)
        self._timer = QTimer(self, interval=_REFRESH_MS)
        self._timer.timeout.connect(self._refresh)
        self._timer.start()
        self._show(None)

    def show_device(self, device: v4l2d.Device | None) -> None:
        self._device_id = device.id if device else ""
        withdraw_questions(self)
        self._show(None)
        self._refresh()

    def hear(self, event: v4l2d.Event) -> None:
        if event.kind.startswith(("stream", "rules")) or {"Mode", "InUse", "State"} & event.values.keys():
            self._refresh()

    def shut_down(self) -> None:
        self._timer.stop()
        self._requests.close()

    def _refresh(self) -> None:
        def finish(usage: _Usage | None) -> None:
            self._is_asking = False
            if device_id == self._device_id:
                self._show(usage)
            if self._is_stale:
                self._refresh()

        self._is_stale = self._is_asking
        if (device_id := self._device_id) and not self._is_asking:
            self._is_asking = True
            self._requests.submit(lambda: _read_usage(device_id), finish, lambda _: finish(None))

    def _show(self, usage: _Usage | None) -> None:
        own = {self._recorder_pid() or -1: "This recording", os.getpid(): "This viewer"}
        ours, others, watchers = [], [], []
        if usage:
            ours = [_camera_entry(usage.device)] if usage.device.can_capture and usage.device.mode else []
            ours += [Entry(own[s.client_pid], _stream_detail(s)) for s in usage.streams if s.client_pid in own]
            foreign = [stream for stream in usage.streams if stream.client_pid not in own]
            others = [self._client_entry(stream) for stream in foreign]
            watchers = [_client_title(stream) for stream in foreign if stream.state != "blocked"]
            if usage.device.in_use == "other":
                others.append(Entry("Another program", "It has the camera open without v4l2d."))
                watchers.append(others[-1].name)
            if not (ours or others):
                ours = [Entry("Nobody", "The camera is off.")]
        self._clients.show_entries(ours + others)
        self._rules.show_entries([self._rule_entry(rule) for rule in usage.rules] if usage else [])
        self._rules_title.setVisible(bool(usage and usage.rules))
        self.others_changed.emit(list(dict.fromkeys(watchers)))

    def _client_entry(self, stream: v4l2d.StreamInfo) -> Entry:
        buttons: dict[str, Callable[[], object]] = {"Stop": lambda: self._requests.submit(partial(_stop, stream))}
        if stream.client_name and os.getuid() in (0, stream.client_uid):  # A user's rules bind only their own programs.
            buttons["Deny"] = partial(self._ask_to_deny, stream.client_name)
        return Entry(_client_title(stream), _stream_detail(stream), buttons)

    def _rule_entry(self, rule: v4l2d.Rule) -> Entry:
        program = "Every other program" if rule.program == rules.OTHER_PROGRAMS else rule.program
        verdict = "Denied" if rule.rule == rules.DENY else "Allowed"
        whom = "" if rule.uid == os.getuid() else f", for {'everyone' if rule.uid is None else _user(rule.uid)}"
        detail = f"{verdict} {'this' if rule.device else 'every'} camera{whom}"
        return Entry(program, detail, {"Remove": partial(self._set_rule, rule.program, rule.device, "")})

    def _ask_to_deny(self, program: str) -> None:
        detail = "It loses the picture now, and cannot start the camera until you remove the rule."
        deny = partial(self._set_rule, program, self._device_id, rules.DENY)
        confirm(self, f"Deny “{program}” this camera?", detail, "Deny", deny)

    def _set_rule(self, program: str, device_id: str, rule: str) -> None:
        self._requests.submit(lambda: v4l2d.set_rule(program, device_id, rule))
