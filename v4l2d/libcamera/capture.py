"""Serving one camera: it is acquired from `start` to `stop`, and the daemon copies each frame from its buffers."""

import errno
import itertools
import os
import select
import socket
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

import libcamera

from v4l2d import errors
from v4l2d.common import usual
from v4l2d.common.source.producer import Producer, ProducerHandler
from v4l2d.common.source.wire import FrameFormat, SourceMode
from v4l2d.kernel import memfd
from v4l2d.video import convertible, pixels

from . import controls
from .controls import Setting
from .description import control_limits, system_devices, validated
from .modes import FOURCCS

_NAMES = {fourcc: name for name, fourcc in FOURCCS.items()}
_ENCODINGS = {"Rec601": "bt601", "Rec709": "bt709", "Rec2020": "bt2020"}
_MOST_CANCELLED_IN_A_ROW = 3  # A refused control cancels one request. A Raspberry Pi's timeout cancels all.
_LONGEST_WAIT_FOR_FRAME = 50  # In milliseconds. A request of the daemon waits as long.
_COMPLETE, _SUCCESS = libcamera.Request.Status.Complete, libcamera.FrameMetadata.Status.Success


class CameraDriver(ProducerHandler):
    """The daemon keeps the controls' values. Each `set` has all that apply."""

    def __init__(
        self,
        manager: Any,
        camera: Any,
        connected: socket.socket,
        modes: Sequence[SourceMode],
        properties: Mapping[str, object],
    ) -> None:
        self._manager, self._camera = manager, camera
        self._producer = Producer(connected, self, modes, properties)
        self._values: Mapping[str, int] = {}
        self._capture: _Capture | None = None

    def run(self) -> NoReturn:
        frames, anything, completions = select.poll(), select.poll(), self._manager.event_fd
        for poller, readable in ((frames, completions), (anything, completions), (anything, self._producer)):
            poller.register(readable, select.POLLIN)
        while True:
            if self._capture and self._capture.lent == 1:  # Its release can wait for the next frame: one wake-up less.
                frames.poll(_LONGEST_WAIT_FOR_FRAME)
            for descriptor, _ in anything.poll():
                if descriptor == completions:
                    self._take_requests()
                else:
                    self._producer.dispatch()

    def start(self, wanted: FrameFormat) -> None:
        self.stop()
        with _explained():
            self._capture = _Capture(self._manager, self._camera, self._producer, wanted, self._values)

    def stop(self) -> None:
        capture, self._capture = self._capture, None
        if capture:
            with _explained():
                capture.close()

    def set(self, values: Mapping[str, int]) -> None:
        self._values = values
        if self._capture:
            self._capture.apply(values)

    def release(self, buffer: int) -> None:
        try:
            if self._capture:
                self._capture.lent -= 1
                self._capture.requeue(buffer)
        except RuntimeError as error:
            self._producer.fail(_explain(error))

    def _take_requests(self) -> None:
        try:
            for request in self._manager.get_ready_requests():
                if self._capture:
                    self._capture.take(request)
        except RuntimeError as error:
            self._producer.fail(_explain(error))


class _Capture:
    """A running camera. Every call may raise libcamera's `RuntimeError`."""

    def __init__(
        self, manager: Any, camera: Any, producer: Producer, wanted: FrameFormat, values: Mapping[str, int]
    ) -> None:
        self._camera, self._producer, self._fps = camera, producer, wanted.fps
        self._is_virtual = not system_devices(camera)
        self._has_metadata = not self._is_virtual
        self._requests: list[Any] = []
        self._buffers: list[Any] = []
        self._unsent: deque[dict[str, Setting]] = deque()
        self.lent = 0  # How many buffers the daemon has.
        self._cancelled = 0
        self._due = 0.0
        with ExitStack() as undo:
            camera.acquire()
            undo.callback(camera.release)
            undo.callback(self._buffers.clear)
            undo.callback(self._requests.clear)
            self._prepare(wanted)
            self._limits, self._ids = control_limits(camera), {each.name: each for each in camera.controls}
            self.apply(values)
            camera.start({self._ids[name]: value for group in self._unsent for name, value in group.items()})
            undo.callback(manager.get_ready_requests)  # The bindings keep each cancelled request until then.
            undo.callback(camera.stop)
            for request in self._requests:
                self._queue(request)
            self.close = undo.pop_all().close

    def apply(self, values: Mapping[str, int]) -> None:
        """In two requests, since a request's controls have no order, and a manual value needs its mode first."""
        groups = controls.automatic_modes(values, self._limits), controls.numbers(values, self._limits, self._fps)
        self._unsent = deque(filter(None, groups))

    def take(self, request: Any) -> None:
        index, is_complete = request.cookie, request.status == _COMPLETE
        self._cancelled = 0 if is_complete else self._cancelled + 1
        if self._cancelled >= _MOST_CANCELLED_IN_A_ROW:
            raise RuntimeError("It cancels its requests. Check the camera's cable")
        frame = self._buffers[index].metadata
        self._has_metadata = self._has_metadata or bool(frame.planes[0].bytes_used)
        if is_complete and not self._has_metadata:
            self._keep_pace()
            self._producer.send_buffer(index)
        elif is_complete and frame.status == _SUCCESS:
            self._producer.send_buffer(index, frame.timestamp, frame.sequence)
        else:  # Also a Raspberry Pi's first frames, while its exposure settles.
            self.requeue(index)
            return
        self.lent += 1

    def requeue(self, index: int) -> None:
        self._requests[index].reuse()
        self._queue(self._requests[index])

    def _queue(self, request: Any) -> None:
        if self._unsent:
            for name, value in self._unsent.popleft().items():
                request.set_control(self._ids[name], value)
        self._camera.queue_request(request)

    def _keep_pace(self) -> None:
        """The virtual pipeline of libcamera 0.4 fills buffers as fast as it can, and leaves their metadata unset."""
        now = time.monotonic()
        self._due = max(self._due + 1 / (self._fps or usual.FPS), now)
        time.sleep(self._due - now)

    def _prepare(self, wanted: FrameFormat) -> None:
        size = wanted.width, wanted.height
        configuration = validated(self._camera, _NAMES[wanted.format], size)
        if not configuration or ((stream := configuration.at(0)).size.width, stream.size.height) != size:
            raise errors.NotSupported(f"libcamera refuses {wanted.format} at {size[0]}x{size[1]}. Try another size.")
        self._camera.configure(configuration)
        shapes = pixels.SHAPES[wanted.format]
        strides = tuple(stream.stride * shape.bits // shapes[0].bits for shape in shapes)
        self._producer.set_format(FrameFormat(wanted.format, *size, wanted.fps, *_colours(stream, wanted), strides))
        lengths = [stride * shape.rows(wanted.height) for stride, shape in zip(strides, shapes, strict=True)]
        self._buffers += self._allocate(stream, lengths)
        for index, buffer in enumerate(self._buffers):
            planes = buffer.planes  # Copies, whose descriptors close with them.
            self._producer.add_buffer(index, [(plane.fd, plane.offset) for plane in planes])
            self._requests.append(self._camera.create_request(index))
            self._requests[-1].add_buffer(stream.stream, buffer)

    def _allocate(self, stream: Any, lengths: list[int]) -> list[Any]:
        allocator = libcamera.FrameBufferAllocator(self._camera)
        try:
            allocator.allocate(stream.stream)
        except RuntimeError:
            if not self._is_virtual:
                raise
            # The virtual pipeline needs no dma-buf, but would log that it cannot synchronise each frame.
            libcamera.log_set_level("DmaBufAllocator", "FATAL")
            return [_plain_buffer(lengths) for _ in range(stream.buffer_count)]
        return list(allocator.buffers(stream.stream))


def _plain_buffer(lengths: list[int]) -> Any:
    descriptor = memfd.create("v4l2d-libcamera")
    try:
        os.ftruncate(descriptor, sum(lengths))
        memfd.seal(descriptor, memfd.SEAL_SHRINK)
        places = zip(itertools.accumulate(lengths, initial=0), lengths, strict=False)
        return libcamera.FrameBuffer([libcamera.FrameBuffer.Plane(descriptor, *place) for place in places])
    finally:
        os.close(descriptor)


def _colours(stream: Any, wanted: FrameFormat) -> tuple[str, str]:
    """The encoding and the range. Empty where libcamera does not say."""
    space = stream.color_space
    if space is None or not convertible.is_yuv(wanted.format):
        return "", ""
    return _ENCODINGS.get(space.ycbcrEncoding.name, ""), space.range.name.lower()


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise _explain(error) from None


def _explain(error: RuntimeError) -> errors.Error:
    """The bindings give an errno only as text."""
    if os.strerror(errno.EBUSY) in str(error):
        return errors.Busy("Another program is using the camera. Close that; `v4l2dctl who` may name it.")
    advice = " Ask for a smaller size." if os.strerror(errno.ENOMEM) in str(error) else ""
    return errors.Failed(f"libcamera has failed: {error}.{advice}")
