"""What every way to capture shares: numbering frames, and checking that they are whole."""

import mmap
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

from v4l2d.daemon.streams.fanout import Fanout
from v4l2d.daemon.streams.memory import Pool
from v4l2d.kernel.buffers import Extents
from v4l2d.kernel.constants import BufferType
from v4l2d.kernel.formats import get_format
from v4l2d.kernel.handle import Handle
from v4l2d.video.layout import Layout, Placement, whole_jpeg

DEPTH = 4  # The buffers that the driver has at any time, whatever the clients hold.
_LONGEST_GAP = 1 << 16


@dataclass
class Outlets:
    """Where the frames of a node go. This outlives any one run of the camera."""

    frames: Fanout = field(default_factory=Fanout)
    dmabufs: Fanout = field(default_factory=Fanout)
    sequence: int = -1

    def miss(self, count: int) -> None:
        self.frames.miss(count)
        self.dmabufs.miss(count)


class FrameQueue(ABC):
    io: str

    def __init__(self, handle: Handle, buffer_type: BufferType, layout: Layout, outlets: Outlets) -> None:
        self.layout = layout
        self.pool = Pool(layout.buffer_size)
        self._handle = handle
        self._buffer_type = buffer_type
        self._outlets = outlets
        self._driver_sequence = -1
        self._extents: Extents = ()
        self._placement: Placement | None = None

    @abstractmethod
    def start(self) -> bool:
        """Start the camera. False if the driver does not offer this method."""

    @abstractmethod
    def forward(self) -> bool | None:
        """Pass on one frame. False if it was spoiled, None if there was none."""

    def close(self) -> None:  # noqa: B027
        """Stop the camera and give back the driver's memory."""

    def fills_retired_buffers(self) -> bool:
        return False

    def cruise(self, may_go_on: Callable[[], bool], patience: float) -> None:  # noqa: B027
        """Pass frames on in a cheaper way while that is possible. `may_go_on` is asked every second."""

    def _read_format_again(self) -> None:
        """Some drivers settle on their buffer sizes only when buffers are requested."""
        image = get_format(self._handle, self._buffer_type)
        if image and image != self.layout.image:
            self.layout = Layout(image, self.layout.compressed)
            self.pool = Pool(self.layout.buffer_size)

    def _accept(self, memory: mmap.mmap, driver_sequence: int, extents: Extents) -> Placement | None:
        """Number a frame and check it. What the driver skipped, or spoiled, counts as dropped."""
        step = driver_sequence - self._driver_sequence
        self._driver_sequence = driver_sequence
        if step != 1:
            if 1 < step < _LONGEST_GAP:
                self._outlets.miss(step - 1)
            else:
                step = 1
        self._outlets.sequence += step
        if self.layout.is_jpeg:
            extents = whole_jpeg(memory, extents)
        if extents != self._extents:
            self._extents, self._placement = extents, self.layout.place(extents)
        if self._placement is None:
            self._outlets.miss(1)
        return self._placement
