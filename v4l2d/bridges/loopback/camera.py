"""The writing end of one camera's loopback device. It captures only while a program reads the other end."""

import fcntl
import math
import os
import select
import time
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from fractions import Fraction

from v4l2d import client, errors
from v4l2d.bridges.feed import Feed, FeedMode
from v4l2d.common import usual
from v4l2d.kernel import constants, ioctls, structs
from v4l2d.kernel.formats import fourcc_code
from v4l2d.kernel.inotify import OpenEvents
from v4l2d.video.black import black_frame

from .control import BUFFERS, device_path

_FORMAT = "YUYV"  # The one that every program reads.
_MOST_PIXELS = 1280 * 720
_CLIENT_USAGE, _SEND_INITIAL = 0x10E00001, 1  # v4l2loopback's event for a reader's start or stop, and its flag.
_TIME_FOR_UDEV = 5.0


def choose_mode(modes: Iterable[client.OfferedMode]) -> FeedMode:
    """A device has one mode: the largest up to 720p that runs fluently, at the rate nearest to 30 fps."""

    def rank(mode: client.OfferedMode, rate: Fraction) -> tuple[float, ...]:
        pixels = mode.width * mode.height
        slowness = max(usual.FLUENT_FPS - rate, 0)
        return slowness, max(pixels - _MOST_PIXELS, 0), mode.is_upscaled, -pixels, abs(math.log(rate / usual.FPS))

    if not (choices := [(mode, rate) for mode in modes for rate in mode.rates]):
        raise errors.NotSupported("It has no format that v4l2d can convert, so there is no loopback device.")
    mode, rate = min(choices, key=lambda choice: rank(*choice))
    return FeedMode(_FORMAT, mode.width, mode.height, rate)


class LoopbackCamera:
    """Its methods raise `OSError` if the loopback device fails."""

    def __init__(self, number: int, device: client.Device, mode: FeedMode) -> None:
        self.number, self.device = number, device
        self.is_present = True
        self.feed: Feed | None = None  # While a program reads.
        with ExitStack() as undo:
            self._output = _open(device_path(number))
            undo.callback(os.close, self._output)
            self._mode = self._set_mode(mode)
            self._write_black(BUFFERS + 1)  # The module does not clear new buffers.
            usage = structs.v4l2_event_subscription(type=_CLIENT_USAGE, flags=_SEND_INITIAL)
            fcntl.ioctl(self._output, ioctls.VIDIOC_SUBSCRIBE_EVENT, usage)
            self._opens = OpenEvents()
            undo.callback(os.close, self._opens.fd)
            self._opens.watch(device_path(number))
            self._undo = undo.pop_all()

    def register(self, waiter: "select.poll") -> None:
        waiter.register(self._output, select.POLLPRI)
        waiter.register(self._opens.fd, select.POLLIN)
        if self.feed and self.feed.descriptor is not None:
            waiter.register(self.feed.descriptor, select.POLLIN)

    def dispatch(self, ready: set[int]) -> None:
        if self.feed and self.feed.descriptor in ready:
            self.feed.on_readable()
        if self._opens.fd in ready and [watch for watch, is_open in self._opens.read() if is_open] and not self.feed:
            self._write_black(1)  # A reader first gets the last frame written, and its timestamp must not be hours old.
        if self._output in ready:
            event = structs.v4l2_event()
            fcntl.ioctl(self._output, ioctls.VIDIOC_DQEVENT, event)
            self._stop_feed()
            if any(event.u.data):
                self.feed = Feed(self._send, self._mode, self.device, "loopback")
        if self.feed:
            self.feed.on_deadline(time.monotonic())

    def close(self) -> None:
        with self._undo, suppress(OSError):
            self._stop_feed()

    def _stop_feed(self) -> None:
        if feed := self.feed:
            self.feed = None
            feed.close()
            self._write_black(BUFFERS)  # The next reader must not find this one's last pictures.

    def _set_mode(self, mode: FeedMode) -> FeedMode:
        """A reader that has outlasted our crash keeps its size."""
        wanted = structs.v4l2_format(type=constants.BufferType.VIDEO_OUTPUT)
        wanted.fmt.pix = structs.v4l2_pix_format(
            width=mode.width,
            height=mode.height,
            pixelformat=fourcc_code(mode.fourcc),
            field=constants.Field.NONE,
            colorspace=constants.Colorspace.SRGB,  # In YUYV, that means BT.601 in limited range.
        )
        fcntl.ioctl(self._output, ioctls.VIDIOC_S_FMT, wanted)
        rate = structs.v4l2_streamparm(type=constants.BufferType.VIDEO_OUTPUT)
        rate.parm.capture.timeperframe = structs.v4l2_fract(mode.rate.denominator, mode.rate.numerator)
        fcntl.ioctl(self._output, ioctls.VIDIOC_S_PARM, rate)
        return mode._replace(width=wanted.fmt.pix.width, height=wanted.fmt.pix.height)

    def _write_black(self, count: int) -> None:
        black = black_frame(*self._mode[:3])
        for _ in range(count):
            self._send(black)

    def _send(self, data: bytes | memoryview, *_: int) -> bool:
        return bool(os.write(self._output, data))


def _open(path: str) -> int:
    """A new node is root's alone until udev has given it to the `video` group."""
    deadline = time.monotonic() + _TIME_FOR_UDEV
    while not os.access(path, os.R_OK | os.W_OK) and time.monotonic() < deadline:
        time.sleep(0.02)
    return os.open(path, os.O_RDWR | os.O_NONBLOCK | os.O_NOFOLLOW)
