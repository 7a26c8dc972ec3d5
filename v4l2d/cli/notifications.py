"""`monitor --notify`: a desktop notification when a program starts a camera, or is denied one."""

import html
import math
import os
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from v4l2d import client, errors
from v4l2d.client.channel import readable
from v4l2d.client.connection import Closable, Connection
from v4l2d.common import names
from v4l2d.common.text import listed, printable

from .output import user_name, warn

QUIET = 30.0  # A program that comes back within this time is probing or restarting.
MOST_PROGRAMS = 5  # That are announced within `QUIET`, of those that start and of those that are denied.
_MOST_KEPT = 256
_SERVER = "org.freedesktop.Notifications"
_SERVER_PATH = "/org/freedesktop/Notifications"
_SERVER_TIMEOUT = 25.0
_STOP = "stop"
_SUMMARIES = {"started": "Camera in use", "denied": "Camera denied", "blocked": "Camera blocked"}
_SENTENCES = {
    "started": "{} started {}.",
    "denied": "{} was denied {}.",
    "blocked": "{} asked for {}, which is blocked.",
}


class _Watcher(NamedTuple):
    """A program, whichever of its processes captures."""

    name: str
    app_id: str
    uid: int

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "_Watcher":
        return cls(values["ClientName"], values.get("AppId", ""), values["ClientUid"])

    def __str__(self) -> str:
        owner = "" if self.uid == os.getuid() else f" of user {user_name(self.uid)}"
        return (self.name or "A program") + (f" ({self.app_id})" if self.app_id else "") + owner


@dataclass
class _Notice:
    """One notification, which later news of the same program replaces."""

    handle: tuple[str, int] = ("", 0)  # The server's unique name and the id that it gave, while it is shown.
    cameras: dict[str, str] = field(default_factory=dict)  # Their names, by id.
    streams: set[str] = field(default_factory=set)
    last_seen: float = -math.inf


class Notifier(Closable):
    def __init__(self) -> None:
        try:
            self._server = Connection("session", _SERVER)
        except errors.DaemonUnavailable:
            raise errors.Failed("Notifications need a session bus. Run this on a desktop, and not with sudo.") from None
        self._server.link.socket.settimeout(_SERVER_TIMEOUT)
        self._server.ask_bus("AddMatch", "s", f"type='signal',sender='{_SERVER}',interface='{_SERVER}'")
        self._notices: dict[tuple[str, _Watcher | None], _Notice] = {}  # The least recently used comes first.
        self._announced = {kind: deque([-math.inf] * MOST_PROGRAMS, MOST_PROGRAMS) for kind in _SUMMARIES}  # When.

    def close(self) -> None:
        self._server.close()

    def events(self, monitor: client.Monitor) -> Iterator[client.Event]:
        """Those of the monitor. The buttons are answered between them."""
        while True:
            self._take_signals()
            if event := monitor.read(0):
                yield event
            else:
                readable([monitor, self._server], None)

    def hear(self, event: client.Event, now: float) -> None:
        if event.kind == "stream-added":
            self._note("started", event, now).streams.add(event.object_path)
        elif event.kind == "denied":
            self._note("blocked" if event.values["Reason"] == "blocked" else "denied", event, now)
        elif event.kind == "stream-removed" and (notice := self._notices.get(("started", _Watcher.of(event.values)))):
            notice.streams.discard(event.object_path)
            notice.last_seen = now

    def _note(self, kind: str, event: client.Event, now: float) -> _Notice:
        watcher = _Watcher.of(event.values)
        notice = self._notice(kind, watcher)
        if not notice.streams and now >= notice.last_seen + QUIET:
            notice.cameras.clear()
        notice.last_seen = now
        if event.device not in notice.cameras:
            is_new = not notice.cameras
            notice.cameras[event.device] = event.name or "a camera"
            if not is_new or self._has_room(kind, now):
                text = _SENTENCES[kind].format(watcher, listed(notice.cameras.values()))
                self._show(notice, _SUMMARIES[kind], text, [_STOP, "Stop"] if kind == "started" else [])
            elif now >= (rest := self._notice(kind, None)).last_seen + QUIET:
                rest.last_seen = now
                text = _SENTENCES[kind].format("Yet another program", "a camera")
                self._show(rest, _SUMMARIES[kind], f"{text} `v4l2dctl monitor` shows each one.", [])
        return notice

    def _notice(self, kind: str, watcher: _Watcher | None) -> _Notice:
        notice = self._notices[kind, watcher] = self._notices.pop((kind, watcher), _Notice())
        if len(self._notices) > _MOST_KEPT:
            del self._notices[next(iter(self._notices))]
        return notice

    def _has_room(self, kind: str, now: float) -> bool:
        times = self._announced[kind]
        if has_room := now >= times[0] + QUIET:
            times.append(now)
        return has_room

    def _show(self, notice: _Notice, summary: str, text: str, actions: list[str]) -> None:
        server, text = self._server, printable(text)
        try:
            [capabilities] = server.call(_SERVER_PATH, _SERVER, "GetCapabilities")
            if "body" not in capabilities:
                summary, text = text, ""
            elif "body-markup" in capabilities:
                text = html.escape(text, quote=False)
            # After a restart of the server, the old id may be that of another program's notification.
            replaced = notice.handle[1] if notice.handle[0] == server.last_sender else 0
            values = ("v4l2d", replaced, "camera-web", summary, text, actions, {"category": "device"}, -1)
            [number] = server.call(_SERVER_PATH, _SERVER, "Notify", "susssasa{sv}i", *values)
            notice.handle = server.last_sender, number
        except errors.Error:
            warn(f"A notification was not shown, since the desktop's {_SERVER} is absent or has failed.")

    def _take_signals(self) -> None:
        if readable([self._server], time.monotonic()):
            self._server.receive()
        while self._server.signals:
            signal = self._server.signals.popleft()
            for (kind, watcher), notice in list(self._notices.items()):
                if signal.sender != notice.handle[0] or signal.values()[:1] != [notice.handle[1]]:
                    continue
                if signal.member == "NotificationClosed":
                    notice.handle = "", 0
                elif signal.member == "ActionInvoked" and signal.values()[1:] == [_STOP] and watcher:
                    del self._notices[kind, watcher]  # If it starts again, that is news.
                    # On a thread, since polkit asks for a password if the program is another user's.
                    threading.Thread(target=_stop, args=(watcher,), daemon=True).start()


def _stop(watcher: _Watcher) -> None:
    try:
        for stream in client.active_streams():
            if _Watcher.of(stream.interfaces[names.STREAM]) == watcher:
                with suppress(errors.Disconnected):  # It has just ended.
                    stream.close()
    except errors.Error as error:
        warn(f"{watcher} was not stopped. {error}")
