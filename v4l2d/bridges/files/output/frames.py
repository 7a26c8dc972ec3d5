"""Each write() is one frame, but FUSE cuts it into pieces and marks none as the last. This joins them again."""

import errno

from v4l2d.bridges.files import fuse
from v4l2d.kernel.formats import ImageFormat
from v4l2d.video import jpeg, pixels

# A smaller piece ends its write(). A cut falls short of the largest write by up to two pages for each iovec.
_SMALLEST_CUT = fuse.LARGEST_WRITE - (1 << 16)
_LONGEST_JUNK = 512  # Before a JPEG.


class FrameAssembler:
    def __init__(self, image: ImageFormat) -> None:
        self.image = image
        self._is_jpeg, self._frame_size = image.fourcc in pixels.JPEG, image.planes[0].size
        self._pieces: list[memoryview] = []
        self._size = 0
        self._next_offset = 0

    def add(self, offset: int, piece: memoryview) -> list[memoryview] | None:
        """Returns the pieces of a frame that is now whole. A write() that is no frame raises EINVAL, and is dropped.

        The offset is 0 at the start of each write(), unless the file was opened with O_APPEND.
        """
        pieces, size = self._pieces, self._size
        self._pieces, self._size = [], 0
        if pieces and offset != self._next_offset:  # The last write() looked like the start of a longer one.
            if not self._is_jpeg:
                raise fuse.refusal(errno.EINVAL)
            pieces, size = [], 0
        if self._is_jpeg and not pieces and jpeg.START not in bytes(piece[:_LONGEST_JUNK]):
            raise fuse.refusal(errno.EINVAL)
        pieces.append(piece)
        size += len(piece)
        is_last = len(piece) < _SMALLEST_CUT
        is_whole = (is_last or piece[-2:] == jpeg.END) if self._is_jpeg else size == self._frame_size
        if size > self._frame_size or (is_last and not is_whole):
            raise fuse.refusal(errno.EINVAL)
        if is_whole:
            return pieces
        self._pieces, self._size, self._next_offset = pieces, size, offset + len(piece)
        return None
