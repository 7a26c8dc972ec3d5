"""The live picture of one device, as a series of images."""

import math
import os
import time
from collections import deque
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace

from PySide6.QtCore import QObject, QSocketNotifier, Qt, Signal
from PySide6.QtGui import QImage

import v4l2d

from .requests import RequestThread

_SHOWN_FORMAT = "XR24"
_ASPECT_TOLERANCE = 0.02


@dataclass(frozen=True)
class ChosenMode:
    """None leaves the choice to the daemon."""

    format: str | None = None
    size: tuple[int, int] | None = None
    fps: float | None = None


def fitted(device: v4l2d.Device, mode: ChosenMode, viewport: tuple[int, int]) -> ChosenMode:
    """Fill in an automatic size: the smallest that is sharp in the viewport, and no more than other programs take."""
    if mode.size or mode.format:
        return mode
    others = [stream for stream in v4l2d.active_streams() if stream.client_pid != os.getpid()]
    if not mode.fps and any(stream.device_id == device.id and stream.state == "running" for stream in others):
        largest = device.try_format()  # The running mode.
        mode = replace(mode, fps=largest.fps or None)
    else:
        largest = device.try_format(format=_SHOWN_FORMAT, fps=mode.fps)
    aspect = largest.width / largest.height
    drawn_width = min(viewport[0], viewport[1] * aspect)
    smaller = [
        (each.width, each.height)
        for each in device.offered_modes()
        if drawn_width <= each.width < largest.width
        and math.isclose(each.width / each.height, aspect, rel_tol=_ASPECT_TOLERANCE)
    ]
    return replace(mode, size=min(smaller, default=(largest.width, largest.height)))


def _open(device: v4l2d.Device, mode: ChosenMode) -> list[v4l2d.Stream]:
    """The last stream is shown. A chosen format needs a stream of its own, which keeps the camera in it."""
    width, height = mode.size or (None, None)
    with ExitStack() as on_failure:
        streams = [
            on_failure.enter_context(
                device.capture(format=name, width=width, height=height, fps=mode.fps, reconnect=True)
            )
            for name in dict.fromkeys(filter(None, (mode.format, _SHOWN_FORMAT)))
        ]
        on_failure.pop_all()
    return streams


def _image_of(frame: v4l2d.Frame, one_field: bool) -> QImage:
    """A copy, since the frame's memory is reused after the next read."""
    width, height, stride, pixels = frame.format.width, frame.format.height, frame.layout[0].stride, frame.planes[0]
    if not one_field or height < 2:
        return QImage(pixels, width, height, stride, QImage.Format.Format_RGB32).copy()
    # The two fields were taken at different times, so whatever moves is combed. One of them fills the frame.
    field = QImage(pixels, width, height // 2, 2 * stride, QImage.Format.Format_RGB32)
    return field.scaled(width, height, mode=Qt.TransformationMode.SmoothTransformation)


class LivePicture(QObject):
    image = Signal(QImage, float)  # With a pixel's width over its height.
    notice = Signal(str)  # Why there is no picture.
    summary = Signal(str)

    def __init__(self, parent: QObject, requests: RequestThread) -> None:
        super().__init__(parent)
        self.deinterlaces = True
        self._requests = requests
        self._streams: list[v4l2d.Stream] = []
        self._notifier: QSocketNotifier | None = None
        self._attempt = object()
        self._size: tuple[int, int] | None = None
        self._arrivals: deque[float] = deque(maxlen=30)

    def start(self, device: v4l2d.Device, mode: ChosenMode, viewport: tuple[int, int]) -> None:
        self.stop()
        attempt = self._attempt

        def open_stream() -> v4l2d.Stream | None:
            wanted = fitted(device, mode, viewport)
            self._size = wanted.size
            if attempt is not self._attempt:  # After a pause, the camera must not come on even for a moment.
                return None
            self._streams = streams = _open(device, wanted)
            if attempt is not self._attempt:  # `stop` was called meanwhile. An open stream would pin the mode.
                for stream in streams:
                    stream.close()
            return streams[-1]

        def watch(stream: v4l2d.Stream | None) -> None:
            if stream and attempt is self._attempt:
                self._notifier = QSocketNotifier(stream.fileno(), QSocketNotifier.Type.Read, self)
                self._notifier.activated.connect(lambda: self._read(stream))

        def fail(cause: str) -> None:
            if attempt is self._attempt:
                self.notice.emit(cause)

        self._requests.submit(open_stream, watch, fail)

    def refit(self, device: v4l2d.Device, mode: ChosenMode, viewport: tuple[int, int]) -> None:
        """Start again only if another size is needed."""
        attempt = self._attempt

        def compare(wanted: ChosenMode) -> None:
            if attempt is self._attempt and self._notifier and wanted.size != self._size:
                self.start(device, mode, viewport)

        self._requests.submit(lambda: fitted(device, mode, viewport), compare, lambda _: None)

    def stop(self) -> None:
        self._attempt = object()
        self._arrivals.clear()
        if self._notifier:
            self._notifier.setEnabled(False)
            self._notifier.deleteLater()
            self._notifier = None
        for stream in self._streams:
            stream.close()
        self.summary.emit("")

    def _read(self, stream: v4l2d.Stream) -> None:
        for unshown in self._streams[:-1]:
            with suppress(v4l2d.Error):  # The picture can go on without it.
                unshown.poll(latest=True)
        try:
            frame = stream.poll(latest=True)
        except v4l2d.Error as error:
            self.stop()
            self.notice.emit(str(error))
            return
        if stream.reason:
            self.stop()
            self.notice.emit("The stream has ended. Choose the camera again to restart it.")
        elif stream.state == "waiting" and not frame:
            self._arrivals.clear()
            self.summary.emit("")
            self.notice.emit("Waiting for the camera…")
        elif frame and stream.state != "blocked":
            self._show(frame)

    def _show(self, frame: v4l2d.Frame) -> None:
        shown = frame.format
        is_interlaced = shown.field_order != "progressive"
        across, down = shown.sample_aspect
        self.image.emit(
            _image_of(frame, is_interlaced and self.deinterlaces), across / down if across and down else 1.0
        )
        self._arrivals.append(time.monotonic())
        span = self._arrivals[-1] - self._arrivals[0]
        rate = f"  ·  {(len(self._arrivals) - 1) / span:.0f} fps" if span else ""
        self.summary.emit(f"{shown.width} × {shown.height}{' interlaced' if is_interlaced else ''}{rate}")
