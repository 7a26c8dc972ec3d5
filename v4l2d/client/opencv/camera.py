"""The camera behind a `VideoCapture`: its stream and its properties. Every failure raises."""

import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

from v4l2d import errors
from v4l2d.client.connection import one_connection
from v4l2d.client.frames import Format, Frame
from v4l2d.client.manager import Selector, capture_source, device, devices
from v4l2d.client.objects import Device, Features
from v4l2d.client.stream import Stream
from v4l2d.common import names
from v4l2d.common.protocol import LARGEST_SIDE, LONGEST_QUEUE
from v4l2d.common.text import listed

from .properties import Prop, control_value, fourcc_code, fourcc_name

_OPENCV_SIZE = {"width": 640, "height": 480}
_OPENCV_QUEUE = 4
_BACKEND_STEP = 100  # OpenCV lets a backend's number, such as CAP_V4L2, be added to the index.


@dataclass(frozen=True)
class CaptureSettings:
    """What the program has asked for."""

    options: Mapping[str, Any]  # Of `capture`.
    fourcc: str | None = None
    converts: bool = True
    buffers: int = _OPENCV_QUEUE
    timeout: float | None = 10.0

    def capture_options(self) -> dict[str, Any]:
        size = {} if self.options.get("width") or self.options.get("height") else _OPENCV_SIZE
        # With one buffer OpenCV users want the newest frame. A queue of one would only halve the rate.
        queue = _OPENCV_QUEUE if self.buffers == 1 else self.buffers
        return {**self.options, **size, "format": "BGR3" if self.converts else self.fourcc, "queue": queue}

    def changed(self, prop: Prop, value: float) -> "CaptureSettings | None":
        """None if the property is not one of these settings."""
        match prop:
            case Prop.FRAME_WIDTH | Prop.FRAME_HEIGHT:
                side = min(round(value), LARGEST_SIDE)  # Programs ask for 10000 to get the largest size.
                return replace(self, options={**self.options, prop.name.removeprefix("FRAME_").lower(): side})
            case Prop.FPS:
                return replace(self, options={**self.options, "fps": value})
            case Prop.FOURCC:
                return replace(self, fourcc=fourcc_name(round(value)))
            case Prop.CONVERT_RGB:
                return replace(self, converts=bool(value))
            case Prop.BUFFERSIZE if value >= 1:
                return replace(self, buffers=min(round(value), LONGEST_QUEUE))
            case Prop.READ_TIMEOUT_MSEC if value >= 0:
                return replace(self, timeout=value / 1000 or None)
            case Prop.BUFFERSIZE | Prop.READ_TIMEOUT_MSEC:
                least = int(prop is Prop.BUFFERSIZE)
                raise errors.InvalidArgument(f"{prop.label} cannot be {value:g}. Give {least} or more.")
        return None


def find_camera(source: int | Selector) -> Features:
    """A number means /dev/videoN, as in OpenCV, and a negative one the default camera."""
    if not isinstance(source, int):
        return capture_source(source)
    if source < 0:
        return capture_source("default")
    file_names = dict.fromkeys(f"video{index}" for index in (source, source % _BACKEND_STEP))
    for name in file_names:
        with suppress(errors.NotFound, errors.Ambiguous):
            if name in (cameras := _by_file_name([device(f"/dev/{name}")])):
                return cameras[name][0]
    cameras = _by_file_name(devices())  # The nodes of simulated cameras are in another directory.
    for name in file_names:
        if name in cameras:
            return cameras[name][0]
    choices = listed(f"{node.removeprefix('video')} ({name})" for node, (_, name) in cameras.items())
    raise errors.NotFound(f"No camera has the index {source}. The cameras are: {choices}. -1 is the default camera.")


def _by_file_name(among: Iterable[Device]) -> dict[str, tuple[Features, str]]:
    """What each file stands for, and the name of its device."""
    cameras: dict[str, tuple[Features, str]] = {}
    for each in among:
        cameras |= {
            PurePath(node.path).name: (node, each.name) for node in each.nodes if node.can_capture and node.path
        }
        if each.shared_path:
            cameras[PurePath(each.shared_path).name] = each, each.name
    return cameras


class OpenedCamera:
    """A change of the mode stops the stream, and the next frame starts it. So several changes cost one restart."""

    def __init__(self, source: int | Selector, settings: CaptureSettings) -> None:
        with one_connection():
            self.camera = find_camera(source)
            stream = self.camera.capture(**settings.capture_options())
        self.settings = settings
        self.is_open = True
        self._lock = threading.Lock()  # Programs often read on one thread, and set or release on another.
        self._stream: Stream | None = stream
        self._format: Format = stream.format
        self._is_first = True
        self._frames = 0
        self._timestamp_ns = 0

    def close(self) -> None:
        with self._lock:
            self.is_open = False
            self._stop()

    def next_frame(self) -> Frame:
        while stream := self._started():
            # OpenCV starts the camera at the first read, so that frame is never an old one.
            latest = self._is_first or self.settings.buffers == 1
            frame = None
            try:
                frame = stream.read(self.settings.timeout, latest)
            finally:
                # A read can give the last frame and find the stream's end. Then the next read reports that end.
                if not frame and stream.reason and stream is self._stream:
                    self.close()
            if frame:
                self._is_first, self._frames, self._timestamp_ns = False, self._frames + 1, frame.timestamp_ns
                return frame
        raise errors.Failed("The stream was closed. Call `open` to capture again.")

    def get(self, prop: Prop) -> float:
        if prop.control:
            [value] = self.camera.get_controls(prop.control).values()
            return float(value)
        if prop is Prop.CHANNEL:
            return float(self.camera._current(names.VIDEO_CAPTURE)["Input"])
        if prop is Prop.FOURCC:
            chosen = self.settings.fourcc
            if not chosen and self.settings.converts:
                chosen = self.camera._current(names.VIDEO_CAPTURE).get("Mode", {}).get("format")
            return fourcc_code(chosen or self._format.format)
        return {
            Prop.POS_MSEC: self._timestamp_ns / 1e6,
            Prop.POS_FRAMES: self._frames,
            Prop.FRAME_WIDTH: self._format.width,
            Prop.FRAME_HEIGHT: self._format.height,
            Prop.FPS: self._format.fps,
            Prop.SAR_NUM: self._format.sample_aspect[0],
            Prop.SAR_DEN: self._format.sample_aspect[1],
            Prop.CONVERT_RGB: self.settings.converts,
            Prop.BUFFERSIZE: self.settings.buffers,
            Prop.READ_TIMEOUT_MSEC: (self.settings.timeout or 0) * 1000,
        }.get(prop, -1)

    def set(self, prop: Prop, value: float) -> None:
        if prop.control:
            self.camera.set_controls({prop.control: control_value(prop, value)}, remember=False)
        elif prop is Prop.CHANNEL:
            with self._lock:
                self._stop()  # Drivers refuse another input during a capture.
                self.camera.set_input(round(value))
                self._format = self.camera.try_format(**self.settings.capture_options())
        elif settings := self.settings.changed(prop, value):
            self._apply(settings)
        else:
            raise errors.NotSupported(f"{prop.label} cannot be set on an open camera.")

    def _apply(self, settings: CaptureSettings) -> None:
        if settings.fourcc != self.settings.fourcc:
            with suppress(errors.Busy):  # The format exists, and the stream in its way may be our own.
                self.camera.try_format(format=settings.fourcc)
        with self._lock:
            old, new = self.settings.capture_options(), settings.capture_options()
            if new != old:
                if not (settings.converts and self.settings.converts):
                    self._stop()  # The daemon would answer for a stream beside this one, in the mode that it holds.
                earlier, self._format = self._format, self.camera.try_format(**new)
                if (self._format, new["queue"]) != (earlier, old["queue"]):
                    self._stop()
            self.settings = settings

    def _started(self) -> Stream | None:
        with self._lock:
            if self.is_open and not self._stream:
                try:
                    self._stream = self.camera.capture(**self.settings.capture_options())
                except errors.Disconnected:  # It was unplugged while a change of mode had stopped the stream.
                    self.is_open = bool(self.settings.options.get("reconnect"))
                    raise
                self._format, self._is_first = self._stream.format, True
            return self._stream

    def _stop(self) -> None:
        stream, self._stream = self._stream, None
        if stream:
            stream.close()
