"""A node's buffers: the memory that it gives them, and the metadata that PipeWire puts beside it."""

import ctypes
import mmap
import os

from v4l2d.kernel import memfd

from . import library, spa
from .library import CHUNK, META_HEADER

_MAPPABLE = 1 << 3  # SPA_DATA_FLAG_MAPPABLE. 1.x maps nothing without it, and 0.3.65 has no such flag.


class Buffer:
    """It must not be used after `remove_buffer`, which frees the metadata.

    The memory is a memfd of our own. pipewiresrc unmaps PipeWire's at a renegotiation while the pipeline still
    reads it, which crashes Cheese.
    """

    def __init__(self, address: int, size: int, stride: int) -> None:
        """Fills in the `pw_buffer` at `address`."""
        buffer = library.pw_buffer.from_address(address).buffer.contents
        self._descriptor = memfd.create("v4l2d-pipewire")
        try:
            os.ftruncate(self._descriptor, size)
            memfd.seal(self._descriptor, memfd.SEAL_SHRINK | memfd.SEAL_GROW | memfd.SEAL_SEAL)
            self._memory = mmap.mmap(self._descriptor, size)
        except OSError:
            os.close(self._descriptor)
            raise
        block = buffer.datas[0]
        block.type, block.flags = spa.SPA_DATA_MemFd, spa.SPA_DATA_FLAG_READWRITE | _MAPPABLE
        block.fd, block.mapoffset, block.maxsize = self._descriptor, 0, size
        self._stride = stride
        self._chunk = library.memory_at(block.chunk, CHUNK.size)
        header = _find_meta(buffer, spa.SPA_META_Header, META_HEADER.size)
        self._header = library.memory_at(header, META_HEADER.size) if header else None
        busy = _find_meta(buffer, spa.SPA_META_Busy, ctypes.sizeof(library.spa_meta_busy))
        # How many consumers hold it. They count it up and down themselves.
        self.readers = ctypes.c_int32.from_address(busy + library.spa_meta_busy.count.offset) if busy else None

    def fill(self, data: bytes | memoryview, pts: int, sequence: int, flags: int) -> None:
        size = len(data)
        self._memory[:size] = data
        CHUNK.pack_into(self._chunk, 0, 0, size, self._stride, 0)
        if self._header:
            META_HEADER.pack_into(self._header, 0, flags, 0, pts, 0, sequence)

    def close(self) -> None:
        self._memory.close()
        os.close(self._descriptor)


def _find_meta(buffer: library.spa_buffer, kind: int, size: int) -> int | None:
    return next((meta.data for meta in buffer.metas[: buffer.n_metas] if meta.type == kind and meta.size >= size), None)
