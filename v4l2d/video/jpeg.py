"""The framing of JPEG."""

import mmap

from v4l2d.kernel.buffers import Extents

_JPEG_START, _JPEG_SCAN, _JPEG_END = b"\xff\xd8", b"\xff\xda", b"\xff\xd9"


def whole_jpeg(memory: mmap.mmap, extents: Extents) -> Extents:
    """Trim the padding that cameras put after a JPEG. No extents if it is cut or is no JPEG."""
    if extents:
        start, end = extents[0]
        last = memory.rfind(_JPEG_END, start, end)
        # An end marker with a scan after it belongs to a thumbnail.
        if memory[start : start + 2] == _JPEG_START and last > start and memory.find(_JPEG_SCAN, last, end) < 0:
            return ((start, last + 2),)
    return ()
