"""The chosen camera: what the user does to it, and what it reports back."""

from collections.abc import Callable
from typing import Any

from PySide6.QtCore import QObject, QRectF, Signal

import v4l2d
from v4l2d.common import sharing

from .feed import ChosenMode, LivePicture
from .recorder import snapshot_path
from .requests import RequestThread

_SHOWN_PROPERTIES = {"Input", "Standard", "Current", "Settable", "Name", "Alias", "Presets"}
_SHOWN_PROPERTIES |= {
    "Sharing",
    "SharedName",
    "SharedPath",
    "SharingError",
    "LoopbackPath",
    "OutputPath",
    "HasProducer",
}


class ChosenCamera(QObject):
    """It has its own thread for requests, so a camera that hangs does not hold up the next one."""

    described = Signal(object, object)  # The device, and its formats.
    blocking_read = Signal(bool, bool)  # Its own kill switch, and the one for all cameras.
    controls_read = Signal(object)
    message = Signal(str)
    failed = Signal(str)
    succeeded = Signal()

    def __init__(
        self, parent: QObject, device: v4l2d.Device, mode: Callable[[], ChosenMode], viewport: tuple[int, int] | None
    ) -> None:
        super().__init__(parent)
        self.device = device
        self._mode = mode
        self._requests = RequestThread(self)
        self._requests.failed.connect(self.failed)
        self._edits: dict[str, Any] = {}
        self._is_syncing = False
        self._is_stale = False
        self._is_moving = False
        self._is_blocked = False
        self._viewport = viewport
        self.feed = LivePicture(self, self._requests)

    def start(self) -> None:
        self._describe(then=self.restart)
        self._sync_controls()

    def restart(self) -> None:
        if self._viewport and not self._is_blocked:
            self.feed.start(self.device, self._mode(), self._viewport)
        else:
            self.feed.stop()

    def set_viewport(self, size: tuple[int, int] | None) -> None:
        """The pixels that the picture has on the screen. None if it is paused or out of sight, and needs no stream."""
        before, self._viewport = self._viewport, size
        if (before is None) != (size is None):
            self.restart()
        elif size != before:
            self._refit()

    def close(self) -> None:
        self.feed.stop()
        self._requests.close()
        self.deleteLater()

    def hear(self, event: v4l2d.Event) -> None:
        if event.kind == "changed" and "Blocked" in event.values and event.device in ("", self.device.id):
            self._describe()
        elif event.device != self.device.id:
            return
        elif event.kind == "controls":
            self._sync_controls()
        elif event.kind == "formats":
            self._describe(then=self._refit)
        elif _SHOWN_PROPERTIES & event.values.keys():
            self._describe()

    def set_blocked(self, is_blocked: bool) -> None:
        done = f"{self.device} is {'blocked' if is_blocked else 'unblocked'}."
        self._change(lambda: self.device.set_blocked(is_blocked), done)

    def set_all_blocked(self, is_blocked: bool) -> None:
        done = "All cameras are blocked." if is_blocked else "The block on all cameras is lifted."
        self._change(lambda: v4l2d.set_blocked(is_blocked), done)

    def set_control(self, name: str, value: Any) -> None:
        self._edits[name] = value
        self._sync_controls()

    def reset_controls(self) -> None:
        self._requests.submit(self.device.reset_controls)
        self._sync_controls()  # A reset that fails has still changed some.

    def step(self, direction: str) -> None:
        """Ignored while a step runs. Otherwise a held button would queue steps that outlast its release."""

        def finish(error: str | None) -> None:
            self._is_moving = False
            if error:
                self.failed.emit(error)

        if not self._is_moving:
            self._is_moving = True
            self._requests.submit(lambda: self.device.move(direction), finish, finish)

    def set_input(self, index: int) -> None:
        self._while_stopped(lambda: self.device.set_input(index))

    def set_standard(self, name: str) -> None:
        self._while_stopped(lambda: self.device.set_standard(name))

    def crop(self, part: QRectF) -> None:
        left, top, width, height = self.device.crop.current
        edges = (left + part.x() * width, top + part.y() * height, part.width() * width, part.height() * height)
        self._while_stopped(lambda: self.device.set_crop(*map(round, edges)))

    def reset_crop(self) -> None:
        self._while_stopped(self.device.reset_crop)

    def set_alias(self, alias: str) -> None:
        done = f"The alias of {self.device} is “{alias.strip()}”." if alias.strip() else f"{self.device} has no alias."
        self._change(lambda: self.device.set_alias(alias), done)

    def set_sharing(self, mode: str) -> None:
        done = f"{self.device} is {'no longer ' if mode == sharing.OFF else ''}shared."
        self._change(lambda: self.device.set_sharing(mode), done)

    def set_loopback(self, is_wanted: bool) -> None:
        done = f"{self.device} has {'a' if is_wanted else 'no'} loopback device."
        self._change(lambda: self.device.set_loopback(is_wanted), done)

    def save_preset(self, name: str) -> None:
        self._change(lambda: self.device.save_preset(name), f"Saved the preset “{name}”.")

    def apply_preset(self, name: str) -> None:
        self._change(lambda: self.device.apply_preset(name), f"Applied the preset “{name}”.")

    def delete_preset(self, name: str) -> None:
        self._change(lambda: self.device.delete_preset(name), f"Deleted the preset “{name}”.")

    def save_snapshot(self) -> None:
        path = snapshot_path()

        def save() -> None:
            picture = self.device.snapshot()
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("xb") as file:
                file.write(picture)

        self._requests.submit(save, lambda _: self.message.emit(f"Saved {path}"))

    def _change(self, request: Callable[[], object], done: str) -> None:
        def finish(_: object) -> None:
            self.succeeded.emit()
            self.message.emit(done)

        self._requests.submit(request, finish)
        self._describe()  # If the daemon refuses the change, the panel goes back to the real value.

    def _refit(self) -> None:
        if self._viewport:
            self.feed.refit(self.device, self._mode(), self._viewport)

    def _while_stopped(self, change: Callable[[], object]) -> None:
        """Drivers refuse these changes during a capture."""
        self.feed.stop()
        self._requests.submit(change)
        self.start()

    def _describe(self, then: Callable[[], object] = lambda: None) -> None:
        def show(facts: tuple[v4l2d.Device, list[dict[str, Any]], bool]) -> None:
            self.device, formats, are_all_blocked = facts
            was_blocked, self._is_blocked = self._is_blocked, self.device.blocked or are_all_blocked
            self.described.emit(self.device, formats)
            self.blocking_read.emit(self.device.blocked, are_all_blocked)
            (then if self._is_blocked == was_blocked else self.restart)()

        self._requests.submit(lambda: (v4l2d.device(self.device.id), self.device.formats(), v4l2d.is_blocked()), show)

    def _sync_controls(self) -> None:
        """Write the edits and read all back, one round at a time: a dragged slider outruns any camera."""
        self._is_stale = True
        if self._is_syncing:
            return
        edits, self._edits, self._is_syncing, self._is_stale = self._edits, {}, True, False
        if edits:
            self._requests.submit(lambda: self.device.set_controls(edits))
        self._requests.submit(self.device.controls, self._synced, lambda _: self._synced([]))

    def _synced(self, controls: list[v4l2d.Control]) -> None:
        self._is_syncing = False
        if self._is_stale:
            self._sync_controls()
        else:
            self.controls_read.emit(controls)
