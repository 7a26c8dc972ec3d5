"""Frames for a PipeWire node or a loopback device: the camera's, or black ones while there are none."""

import logging
import math
import time
from collections.abc import Callable
from fractions import Fraction
from typing import Literal, NamedTuple

from v4l2d import client, errors
from v4l2d.common.protocol import Reason, State
from v4l2d.video.black import black_frame

log = logging.getLogger(__name__)

_SILENCE = 2.0  # Black frames begin this long after a frame was due. A webcam starts or changes its mode sooner.
_REOPEN_DELAY = 0.5  # After a stream has ended with an error.

# It takes a frame, its timestamp, its sequence number and whether it follows the last one. False if it drops the frame.
Sender = Callable[[bytes | memoryview, int, int, bool], bool]


class FeedMode(NamedTuple):
    fourcc: str
    width: int
    height: int
    rate: Fraction

    @property
    def stride(self) -> int:
        return {"YUYV": 2, "NV12": 1, "MJPG": 0}[self.fourcc] * self.width

    @property
    def buffer_size(self) -> int:
        if self.fourcc == "MJPG":  # Room for noise, tables and a thumbnail. Pages that stay unwritten cost nothing.
            return self.width * self.height * 3 + (1 << 16)
        return self.stride * self.height * (3 if self.fourcc == "NV12" else 2) // 2

    def __str__(self) -> str:
        return f"{self.fourcc} {self.width}x{self.height} at {float(self.rate):.4g} fps"


class Feed:
    """It never blocks. The client tries to capture on a thread, and resumes the stream after a replug or a restart."""

    def __init__(
        self, send: Sender, mode: FeedMode, device: client.Device, via: Literal["pipewire", "loopback"]
    ) -> None:
        self.mode = mode
        self.descriptor: int | None = None  # When it is readable, call `on_readable`.
        self.is_paused = False  # Frames are dropped.
        self._sender, self._device, self._name, self._via = send, device, device.name, via
        self._pending: client.PendingCapture | None = None
        self._stream: client.Stream | None = None
        self._period = float(1 / mode.rate)
        self._open_at = time.monotonic()
        self._black_at = time.monotonic() + self._period + _SILENCE
        self._black: bytes | None = None  # Set while it is being sent.
        self._sequence, self._pts = -1, 0
        self._camera_sequence: int | None = None  # Of the last frame. None if that was black, or an earlier stream's.
        self._is_continuous = False

    @property
    def deadline(self) -> float:
        """When to call `on_deadline`."""
        return min(self._open_at, self._black_at)

    def on_readable(self) -> bool:
        """True if a frame has come, and nothing else has happened."""
        try:
            if self._stream:
                return self._read(self._stream)
            if self._pending:
                self._poll_pending(self._pending)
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
        if self._pending:
            self._pending.close()
        if self._stream:
            self._stream.close()
        self._pending = self._stream = self.descriptor = self._camera_sequence = None
        self._open_at = math.inf

    def _open(self) -> None:
        fourcc, width, height, rate = self.mode
        is_raw = fourcc != "MJPG"  # Browsers take all raw frames for BT.601 in limited range, whatever the format says.
        self._pending = client.PendingCapture(
            self._device, format=fourcc, width=width, height=height, fps=float(rate), exact=True, reconnect=True,
            encoding="bt601" if is_raw else None, range="limited" if is_raw else None, via=self._via,
        )  # fmt: skip
        self.descriptor, self._open_at = self._pending.fileno(), math.inf

    def _poll_pending(self, pending: client.PendingCapture) -> None:
        if stream := pending.poll():
            self.close()
            self._stream, self.descriptor = stream, stream.fileno()
        else:
            log.warning("%s is black for now: %s", self._name, pending.refusal)
            self._go_black()

    def _read(self, stream: client.Stream) -> bool:
        frame = stream.poll(latest=True)
        if stream.reason == Reason.CLOSED:
            log.info("%s: the stream was closed. The picture is black until its consumers have left.", self._name)
            self.close()
            self._go_black()
        elif stream.reason:
            stream.poll()  # With no frame left to return, it raises the cause of the end.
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
        follows = self._is_continuous and step == 1
        self._is_continuous = not self.is_paused and self._sender(data, self._pts, self._sequence, follows)
