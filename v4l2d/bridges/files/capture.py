"""The stream that the bridge opens for one program, with black frames while the camera gives none."""

import errno
import logging
import time
from collections.abc import Callable
from contextvars import copy_context
from fractions import Fraction
from typing import Any, NamedTuple, Protocol

from v4l2d import client
from v4l2d.common.protocol import State
from v4l2d.video import convertible
from v4l2d.video.black import black_frame

from .callers import start_thread
from .formats import FileFormat
from .fuse import errno_of
from .offers import Colours

log = logging.getLogger(__name__)

_LONGEST_SILENCE = 4.0  # Then an absent camera gives a black frame, since Chromium and OpenCV give up after 10 s.
_BLACK_INTERVAL = 0.1  # While the camera is blocked.


class StreamSpec(NamedTuple):
    uid: int
    image: FileFormat
    rate: Fraction
    colours: Colours


class Receiver(Protocol):
    def take_frame(self, capture: "FileCapture", data: memoryview, sequence: int, timestamp_ns: int) -> None: ...

    def end(self, capture: "FileCapture", code: int) -> None: ...


class FileCapture:
    """A stream with its own thread."""

    def __init__(self, receiver: Receiver, wanted: StreamSpec) -> None:
        self.wanted = wanted
        self._receiver = receiver
        self._stream: client.Stream | None = None
        self._is_stopped = False

    @property
    def is_paused(self) -> bool:
        return self._stream is not None and self._stream.state != State.RUNNING and self._stream.reason is None

    def start(self, device: client.Device, on_started: Callable[[], object]) -> None:
        """Call it within `acting_for`, and `stop` if it raises. The thread reconnects as the same program."""
        _, (fourcc, width, height), rate, colours = self.wanted
        options: dict[str, Any] = {"format": fourcc, "width": width, "height": height, "fps": float(rate)}
        if fourcc in convertible.OUTPUTS:  # Any other format is the camera's own, and comes as it is.
            options |= {"encoding": colours.encoding, "range": colours.range}
        self._stream = stream = device.capture(**options, exact=True, reconnect=True)
        if self._is_stopped:  # STREAMOFF or close() came during the call.
            stream.close()
        else:
            context = copy_context()
            start_thread(lambda: context.run(self._run, stream), "capture")
        on_started()

    def stop(self) -> None:
        self._is_stopped = True
        if self._stream:
            self._stream.close()

    def _run(self, stream: client.Stream) -> None:
        code = errno.EIO  # Also after `v4l2dctl close`.
        try:
            with stream:
                self._pass_frames(stream)
        except client.Error as error:
            log.warning("A stream has ended: %s", error)
            code = errno.ENODEV if errno_of(error) == errno.ENODEV else errno.EIO
        except Exception:
            log.exception("A stream has failed")
        self._receiver.end(self, code)

    def _pass_frames(self, stream: client.Stream) -> None:
        """The program's sequence numbers start at 0, count black frames too, and skip where the daemon's do."""
        take_frame, sequence, offset = self._receiver.take_frame, -1, None
        black, last_at, room = None, time.monotonic_ns(), self.wanted.image.plane.size
        while True:
            try:
                frame = stream.read(_BLACK_INTERVAL)
            except client.Timeout:
                if stream.reason:
                    raise
                now = time.monotonic_ns()
                if self._is_black_due(stream.state, (now - last_at) / 1e9, is_first=offset is not None):
                    black = black or black_frame(*self.wanted.image, self.wanted.colours.range == "full")
                    sequence, offset, last_at = sequence + 1, None, now
                    if black:
                        take_frame(self, memoryview(black), sequence, now)
                continue
            if frame is None:
                return
            if offset is None:
                offset, black = frame.sequence - sequence - 1, None
            sequence, last_at = frame.sequence - offset, frame.timestamp_ns
            planes = frame.planes  # `data` costs more, and is needed only to join planes or to drop padding.
            take_frame(self, planes[0] if len(planes) == 1 and frame.size <= room else frame.data, sequence, last_at)

    def _is_black_due(self, state: str, silence: float, is_first: bool) -> bool:
        if state == State.BLOCKED:
            return is_first or silence * self.wanted.rate >= 1
        return state == State.WAITING and silence >= _LONGEST_SILENCE
