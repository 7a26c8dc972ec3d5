"""What every way to capture shares: numbering frames, and checking that they are whole."""

import mmap
from abc import ABC, abstractmethod

from v4l2d.daemon.sources.frames import Buffer, DeltaFrame, Frame, Pool
from v4l2d.daemon.streams.router import Router
from v4l2d.kernel.constants import BufferType
from v4l2d.kernel.formats import Extents, get_format
from v4l2d.kernel.handle import Handle
from v4l2d.video.layout import Layout, Placement

from .framing import Framer

DEPTH = 4  # The buffers that the driver has at any time, whatever the clients hold.
_LONGEST_GAP = 1 << 16


class FrameQueue(ABC):
    io: str

    def __init__(self, handle: Handle, buffer_type: BufferType, layout: Layout, router: Router) -> None:
        self.layout = layout
        self.corrupt_frames = 0
        self.needs_new_buffers = False  # Only a restart gives them.
        self._pool = Pool(layout.buffer_size)
        self._handle = handle
        self._buffer_type = buffer_type
        self._router = router
        self._driver_sequence = -1
        self._extents: Extents = ()
        self._placement: Placement | None = None
        self._framer: Framer | None = None
        self._frame_type = Frame

    def check_frames_with(self, framer: Framer | None) -> None:
        self._framer = framer

    @abstractmethod
    def allocate(self) -> bool:
        """Give the driver its buffers. False if it does not offer this method."""

    @abstractmethod
    def start(self) -> None:
        """Turn the camera on."""

    @abstractmethod
    def forward(self) -> bool | None:
        """Pass on one frame. False if it was corrupt, None if there was none."""

    def close(self) -> None:
        """Turn the camera off, and release every buffer that the driver had."""
        self._pool.close()

    def _read_format_again(self) -> None:
        """Some drivers settle on their buffer sizes only when buffers are requested."""
        image = get_format(self._handle, self._buffer_type)
        if image and image != self.layout.image:
            self.layout = Layout(image, self.layout.compressed)
            self._pool = Pool(self.layout.buffer_size)

    def _accept(self, memory: mmap.mmap, driver_sequence: int, extents: Extents) -> Placement | None:
        """Number a frame and check it. What the driver skipped, or corrupted, counts as dropped."""
        skipped = driver_sequence - self._driver_sequence - 1
        self._driver_sequence = driver_sequence
        if skipped and 0 < skipped < _LONGEST_GAP:
            self._router.miss(skipped)
        if self._framer and extents:
            start, end = extents[0]
            extent = self._framer.trim(memory, start, end) if start < end <= len(memory) else None
            extents, self._frame_type = (extent,) if extent else (), DeltaFrame if self._framer.is_delta else Frame
        if extents != self._extents:
            self._extents, self._placement = extents, self.layout.place(extents)
        if self._placement is None:
            self.corrupt_frames += 1
            self._router.miss(1)
        else:
            self._router.sequence += 1
        return self._placement

    def _deliver(self, buffer: Buffer, placement: Placement, timestamp_ns: int) -> None:
        """The frame that `_accept` has just taken, in a buffer of the pool."""
        if self._framer and (mended := self._framer.mended) and (room := self.layout.place(((0, len(mended)),))):
            buffer.memory[: len(mended)], placement = mended, room
        self._router.deliver(self._frame_type(buffer, self.layout, placement, self._router.sequence, timestamp_ns))
