"""The frames for a node that streams: the camera's, or black ones while there are none."""

import logging
import math
import socket
import time

from v4l2d import client, errors
from v4l2d.bridges.black import black_frame
from v4l2d.client.connection import stop_prompting
from v4l2d.client.waiting import Background, retry
from v4l2d.common.protocol import Reason, State

from . import spa
from .modes import LinkMode
from .node import PipeWireNode

log = logging.getLogger(__name__)

_SILENCE = 2.0  # Seconds past the frame's period. A webcam starts, or changes its mode, in less.
_REOPEN_DELAY = 0.5


class NodeFeed:
    """It never blocks: `Capture`, which can take as long as the camera does, runs on another thread."""

    def __init__(self, node: PipeWireNode, mode: LinkMode, name: str) -> None:
        self.mode = mode
        self.descriptor: int | None = None  # When it is readable, call `on_readable`.
        self.is_paused = False  # Frames are dropped.
        self._node, self._name = node, name
        self._device: client.Device | None = None
        self._opening: Background[client.Stream] | None = None
        self._stream: client.Stream | None = None
        self._period = float(1 / mode.rate)
        self._open_at = math.inf
        self._black_at = time.monotonic() + self._period + _SILENCE
        self._black: bytes | None = None  # Set while it is being sent.
        self._is_revoked = False
        self._sequence, self._pts = -1, 0
        self._camera_sequence: int | None = None  # Of the last frame, if that was the present stream's.
        self._is_continuous = False

    @property
    def deadline(self) -> float:
        """When to call `on_deadline`."""
        return min(self._open_at, self._black_at)

    def set_device(self, device: client.Device | None) -> None:
        """None while the camera or the daemon is away."""
        was_present, self._device = self._device is not None, device
        if device is None:
            self.close()
            self._go_black()
        elif not (was_present or self._is_revoked):
            self._open()

    def on_readable(self) -> bool:
        """True if a frame has come, and nothing else has happened."""
        try:
            if self._stream:
                return self._read(self._stream)
            if self._opening:
                self._hear(self._opening)
        except errors.Error as error:
            log.warning("%s: %s", self._name, error)
            self.close()
            self._go_black()
            self._open_at = time.monotonic() + _REOPEN_DELAY
        return False

    def on_deadline(self, now: float) -> None:
        if now >= self._open_at:
            self._open()
        if now >= self._black_at:
            if self._black is None:
                self._black, self._camera_sequence, self._is_continuous = black_frame(*self.mode[:3]), None, False
            self._send(self._black, time.monotonic_ns(), 1)
            self._black_at = max(self._black_at + self._period, now + self._period / 2)

    def close(self) -> None:
        if self._opening:
            self._opening.cancel()
        if self._stream:
            self._stream.close()
        self._opening = self._stream = self.descriptor = self._camera_sequence = None
        self._open_at = math.inf

    def _open(self) -> None:
        self.close()
        if device := self._device:
            mode, name = self.mode, self._name
            self._opening = Background(lambda caller: _capture(device, mode, name, caller))
            self.descriptor = self._opening.socket.fileno()

    def _hear(self, opening: Background[client.Stream]) -> None:
        if opening.socket.recv(1):  # An attempt has failed.
            self._go_black()
            return
        stream = opening.result()
        self.close()
        if stream:
            self._stream, self.descriptor = stream, stream.fileno()

    def _read(self, stream: client.Stream) -> bool:
        frame = stream.poll(latest=True)
        if stream.reason == Reason.CLOSED:
            log.info("%s: the stream was closed. The picture is black until its consumers have left.", self._name)
            self._is_revoked = True
            self.close()
            self._go_black()
        elif stream.reason:
            stream.poll()  # It raises the cause, now that no frame comes before it.
        elif stream.state != State.RUNNING:
            self._go_black()
        elif frame:
            if self._camera_sequence is None:
                self._black, self._camera_sequence, self._is_continuous = None, frame.sequence - 1, False
            self._send(frame.data, frame.timestamp_ns, frame.sequence - self._camera_sequence)
            self._camera_sequence = frame.sequence
            self._black_at = time.monotonic() + self._period + _SILENCE
            return True
        return False

    def _go_black(self) -> None:
        if self._black is None:
            self._black_at = time.monotonic()

    def _send(self, data: bytes | memoryview, timestamp: int, step: int) -> None:
        self._sequence += step
        self._pts = max(timestamp, self._pts + 1)  # A frame may have been exposed before the last black one was sent.
        flags = 0 if self._is_continuous and step == 1 else spa.SPA_META_HEADER_FLAG_DISCONT
        self._is_continuous = not self.is_paused and self._node.send(data, self._pts, self._sequence, flags)


def _capture(device: client.Device, mode: LinkMode, name: str, caller: socket.socket) -> client.Stream:
    """Try until it works or `caller` hangs up, and send `caller` a byte at each new kind of failure."""
    last_error = ""

    def attempt() -> client.Stream:
        is_raw = mode.fourcc != "MJPG"
        return device.capture(
            format=mode.fourcc,
            width=mode.width,
            height=mode.height,
            fps=float(mode.rate),
            exact=True,
            # Browsers take every camera's frames for these, whatever the format says.
            encoding="bt601" if is_raw else None,
            range="limited" if is_raw else None,
            via="pipewire",
        )

    def on_error(error: errors.Error) -> None:
        nonlocal last_error
        stop_prompting()  # Where a polkit rule asks for a password, it asks once and not at every retry.
        if str(error) != last_error:
            last_error = str(error)
            caller.send(b"\0", socket.MSG_NOSIGNAL)
            log.warning("%s is black for now: %s", name, error)

    return retry(attempt, (errors.Error,), device._bus, cancel=caller, on_error=on_error)
