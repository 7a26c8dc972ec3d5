"""What every way to capture from a driver shares, and the simplest of them, read()."""

import mmap
import time
from abc import ABC, abstractmethod
from collections.abc import Callable

from v4l2d.daemon.sources.frames import WRITER, Buffer, DeltaFrame, FrameReceiver, Pool, SourceFrame
from v4l2d.kernel.buffers import read_frame
from v4l2d.kernel.constants import BufferType
from v4l2d.kernel.formats import Extents, get_format
from v4l2d.kernel.handle import Handle
from v4l2d.video.layout import Layout, Placement

from .framing import Framer
from .timing import LossDetector


class FrameQueue(ABC):
    """It numbers the frames, checks that each is whole, and passes it to the receiver."""

    io: str

    def __init__(
        self, handle: Handle, buffer_type: BufferType, layout: Layout, fps: float, receiver: FrameReceiver
    ) -> None:
        self.layout = layout
        self.framer: Framer | None = None
        self.frames = 0  # That the camera has sent, also lost and corrupt ones.
        self.corrupt_frames = 0
        self.on_out_of_buffers: Callable[[], None] = lambda: None
        self._pool = Pool(layout.buffer_size)
        self._handle = handle
        self._buffer_type = buffer_type
        self._receiver = receiver
        self._lost_before = LossDetector(fps).lost_before
        self._sequence = 0  # The receiver's number for the last good frame.
        self._extents: Extents = ()
        self._placement: Placement | None = None
        self._frame_type = SourceFrame

    @abstractmethod
    def allocate(self) -> bool:
        """Give the driver its buffers. False if this method does not work with it."""

    @abstractmethod
    def start(self) -> None:
        """Turn the camera on."""

    def add_buffer(self) -> bool:
        """Give the driver one of the buffers that it can start without. False once it has them all."""
        return False

    @abstractmethod
    def forward(self) -> bool | None:
        """Pass on one frame. False if it was corrupt, None if there was none."""

    def close(self) -> None:
        """Turn the camera off, and release every buffer that the driver had."""
        self._pool.close()

    def _read_format_again(self) -> None:
        """Some drivers settle on their buffer sizes only at REQBUFS."""
        image = get_format(self._handle, self._buffer_type)
        if image and image != self.layout.image:
            self.layout = Layout(image, self.layout.compressed)
            self._pool = Pool(self.layout.buffer_size)

    def _accept(self, memory: mmap.mmap, driver_sequence: int, timestamp_ns: int, extents: Extents) -> Placement | None:
        """Number a frame and check it. Lost and corrupt frames count as dropped."""
        if lost := self._lost_before(driver_sequence, timestamp_ns):
            self._receiver.miss(lost)
        self.frames += lost + 1
        if self.framer and extents:
            start, end = extents[0]
            extent = self.framer.trim(memory, start, end) if start < end <= len(memory) else None
            extents, self._frame_type = (extent,) if extent else (), DeltaFrame if self.framer.is_delta else SourceFrame
        if extents != self._extents:
            self._extents, self._placement = extents, self.layout.place(extents)
        if self._placement is None:
            self.corrupt_frames += 1
            self._receiver.miss(1)
        else:
            self._sequence = self._receiver.next_sequence()
        return self._placement

    def _deliver(self, buffer: Buffer, placement: Placement, timestamp_ns: int) -> None:
        """Pass on the frame that `_accept` has just taken, from a buffer of the pool."""
        if self.framer and (mended := self.framer.mended) and (room := self.layout.place(((0, len(mended)),))):
            buffer.memory[: len(mended)], placement = mended, room
        self._receiver.deliver(self._frame_type(buffer, self.layout, placement, self._sequence, timestamp_ns))


class ReadQueue(FrameQueue):
    """For drivers without streaming. Frames are stamped and numbered as they are read."""

    io = "read"

    def allocate(self) -> bool:
        return len(self.layout.image.planes) == 1

    def start(self) -> None:
        """The first read starts the camera, and fails if the driver refuses the mode."""
        buffer = self._pool.take(WRITER)
        try:
            read_frame(self._handle, buffer.memory)
        finally:
            buffer.release(WRITER)

    def forward(self) -> bool | None:
        buffer = self._pool.take(WRITER)
        try:
            size, now = read_frame(self._handle, buffer.memory), time.monotonic_ns()
            if size is None:
                return None
            placement = self._accept(buffer.memory, self.frames, now, ((0, size),))
            if placement:
                self._deliver(buffer, placement, now)
            return placement is not None
        finally:
            buffer.release(WRITER)
