"""Each write() is one frame, but FUSE cuts it into pieces and marks none as the last. This joins them again."""

import errno
import mmap
from collections import deque
from typing import NamedTuple

from v4l2d.bridges.files import fuse
from v4l2d.kernel.formats import ImageFormat
from v4l2d.video import jpeg, pixels

# A smaller piece ends its write(). A cut falls short of the largest write by up to two pages for each iovec.
_SMALLEST_CUT = fuse.LARGEST_WRITE - (1 << 16)
_LONGEST_JUNK = 512  # Before a JPEG.


class WrittenFrame(NamedTuple):
    image: ImageFormat
    memory: memoryview
    size: int
    spares: deque[memoryview]

    def release(self) -> None:
        """On any thread. New memory for each frame would cost more in page faults than the copy does."""
        self.spares.append(self.memory)


class FrameAssembler:
    def __init__(self, image: ImageFormat) -> None:
        self._image = image
        self._is_jpeg, self._frame_size = image.fourcc in pixels.JPEG, image.planes[0].size
        self._spares: deque[memoryview] = deque()  # The first is being filled.
        self._filled = 0
        self._next_offset = 0

    def add(self, offset: int, piece: memoryview) -> WrittenFrame | None:
        """Returns the frame once it is whole. A write() that is no frame raises EINVAL, and is dropped.

        The offset is 0 at the start of each write(), unless the file was opened with O_APPEND.
        """
        start, self._filled = self._filled, 0
        if start and offset != self._next_offset:  # The last write() looked like the start of a longer one.
            if not self._is_jpeg:
                raise fuse.refusal(errno.EINVAL)
            start = 0
        if self._is_jpeg and not start and jpeg.START not in bytes(piece[:_LONGEST_JUNK]):
            raise fuse.refusal(errno.EINVAL)
        end, is_last = start + len(piece), len(piece) < _SMALLEST_CUT
        is_whole = (is_last or piece[-2:] == jpeg.END) if self._is_jpeg else end == self._frame_size
        if end > self._frame_size or (is_last and not is_whole):
            raise fuse.refusal(errno.EINVAL)
        if not self._spares:
            self._spares.append(memoryview(mmap.mmap(-1, self._frame_size, mmap.MAP_PRIVATE)))
        self._spares[0][start:end] = piece
        if is_whole:
            return WrittenFrame(self._image, self._spares.popleft(), end, self._spares)
        self._filled, self._next_offset = end, offset + len(piece)
        return None
