"""The live picture of one device, as a series of images."""

import time
from collections import deque
from dataclasses import dataclass

from PySide6.QtCore import QObject, QSocketNotifier, Signal
from PySide6.QtGui import QImage

import v4l2d

from .requests import Requests

_STATE_NOTICES = {"waiting": "Waiting for the camera…", "blocked": "The camera is blocked."}


@dataclass(frozen=True)
class Mode:
    """None leaves the choice to the daemon."""

    format: str | None = None
    size: tuple[int, int] | None = None
    fps: float | None = None


def _open(device: v4l2d.Device, mode: Mode) -> v4l2d.Stream:
    width, height = mode.size or (None, None)

    def capture(pixel_format: str) -> v4l2d.Stream:
        return device.capture(format=pixel_format, width=width, height=height, fps=mode.fps, reconnect=True)

    if mode.format is None:
        return capture("XR24")
    with capture(mode.format):  # The first stream sets the camera's mode, which outlasts it.
        return capture("XR24")


class Feed(QObject):
    image = Signal(QImage)
    notice = Signal(str)  # Why there is no picture.
    summary = Signal(str)

    def __init__(self, parent: QObject, requests: Requests) -> None:
        super().__init__(parent)
        self._requests = requests
        self._stream: v4l2d.Stream | None = None
        self._notifier: QSocketNotifier | None = None
        self._attempt = object()
        self._arrivals: deque[float] = deque(maxlen=30)

    def start(self, device: v4l2d.Device, mode: Mode) -> None:
        self.stop()
        attempt = self._attempt

        def open_stream() -> v4l2d.Stream:
            self._stream = stream = _open(device, mode)
            if attempt is not self._attempt:  # Superseded on the way. Left open, it would pin the mode.
                stream.close()
            return stream

        def watch(stream: v4l2d.Stream) -> None:
            if attempt is self._attempt:
                self._notifier = QSocketNotifier(stream.fileno(), QSocketNotifier.Type.Read, self)
                self._notifier.activated.connect(lambda: self._read(stream))

        self._requests.submit(open_stream, watch, self.notice.emit)

    def stop(self) -> None:
        self._attempt = object()
        self._arrivals.clear()
        if self._notifier:
            self._notifier.setEnabled(False)
            self._notifier.deleteLater()
            self._notifier = None
        if self._stream:
            self._stream.close()
        self.summary.emit("")

    def _read(self, stream: v4l2d.Stream) -> None:
        try:
            frame = stream.poll(latest=True)
        except v4l2d.Error as error:
            self.stop()
            self.notice.emit(str(error))
            return
        if stream.reason:
            self.stop()
            self.notice.emit("The stream has ended. Choose the camera again to restart it.")
        elif stream.state == "blocked" or (stream.state in _STATE_NOTICES and not frame):
            self.notice.emit(_STATE_NOTICES[stream.state])
        elif frame:
            self._show(frame)

    def _show(self, frame: v4l2d.Frame) -> None:
        width, height, pixels = frame.format.width, frame.format.height, frame.planes[0]
        borrowed = QImage(pixels, width, height, frame.layout[0].stride, QImage.Format.Format_RGB32)
        self.image.emit(borrowed.copy())  # The frame's memory is reused after the next read.
        self._arrivals.append(time.monotonic())
        span = self._arrivals[-1] - self._arrivals[0]
        rate = f"  ·  {(len(self._arrivals) - 1) / span:.0f} fps" if span else ""
        self.summary.emit(f"{width} × {height}{rate}")
