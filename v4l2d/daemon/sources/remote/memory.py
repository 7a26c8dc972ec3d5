"""The memory that a producer shares with the daemon, and the one copy out of it."""

import ctypes
import fcntl
import mmap
import os
import struct
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from v4l2d.common.source.pages import buffer_address
from v4l2d.common.source.wire import ProtocolError
from v4l2d.daemon.sources.frames import FIXED_SIZE, address_of, sealed_memory
from v4l2d.kernel import memfd
from v4l2d.video.layout import ColourPlane, Layout

_DMA_BUF_IOCTL_SYNC = 0x40086200
_START_READING, _END_READING = struct.pack("=Q", 1), struct.pack("=Q", 1 | 4)


class ProducerBuffer:
    """Mappings that no producer can shrink, so that reading them cannot raise SIGBUS."""

    def __init__(self, planes: Sequence[ColourPlane]) -> None:
        self._planes = planes
        self._addresses: list[int] = []
        self._dma_bufs: list[int] = []
        self._cleanup = ExitStack()

    def allocate(self, size: int) -> int:
        """Returns a descriptor for the producer, which the caller closes."""
        descriptor, memory = sealed_memory("v4l2d-producer", size, FIXED_SIZE)
        self._cleanup.enter_context(memory)
        # Pages that our reads have made are charged to the daemon, for as long as the producer keeps the file.
        self._cleanup.callback(memory.madvise, mmap.MADV_REMOVE)
        self._addresses.append(address_of(memory))
        return descriptor

    def map(self, descriptors: Sequence[int]) -> None:
        """They stay the caller's."""
        for index, descriptor in enumerate(descriptors):
            is_dma_buf = _is_dma_buf(descriptor)
            if not (is_dma_buf or memfd.is_safe_to_map(descriptor)):
                raise ProtocolError("A buffer must be a dma-buf, or a memfd with F_SEAL_SHRINK and no huge pages.")
            size = os.lseek(descriptor, 0, os.SEEK_END) if is_dma_buf else os.fstat(descriptor).st_size
            needed = max(
                (plane.offset + plane.size for plane in self._planes if plane.memory_plane == index), default=1
            )
            if size < needed:
                raise ProtocolError(f"A buffer has {size} bytes, and its planes need {needed}.")
            memory = self._cleanup.enter_context(mmap.mmap(descriptor, needed, prot=mmap.PROT_READ))
            with memoryview(memory) as view:
                self._addresses.append(buffer_address(view))
            if is_dma_buf:
                self._dma_bufs.append(os.dup(descriptor))
                self._cleanup.callback(os.close, self._dma_bufs[-1])

    def copy_to(self, memory: mmap.mmap, layout: Layout) -> None:
        """`layout` is of the same format and size."""
        self._synchronise(_START_READING)
        copy_planes(self._addresses, self._planes, memory, layout)
        self._synchronise(_END_READING)

    def close(self) -> None:
        self._cleanup.close()

    def _synchronise(self, flags: bytes) -> None:
        """Without it, a CPU whose caches do not follow DMA reads parts of an older frame."""
        for descriptor in self._dma_bufs:
            while True:
                with suppress(InterruptedError, BlockingIOError):
                    fcntl.ioctl(descriptor, _DMA_BUF_IOCTL_SYNC, flags)
                    break


def copy_planes(addresses: Sequence[int], planes: Sequence[ColourPlane], memory: mmap.mmap, layout: Layout) -> None:
    """memmove lets other threads run, which matters since a device's memory can be slow to read."""
    start = address_of(memory)
    for plane, target in zip(planes, layout.planes, strict=True):
        source, destination = addresses[plane.memory_plane] + plane.offset, start + target.offset
        if plane.stride == target.stride:
            ctypes.memmove(destination, source, target.size)
        else:
            for row in range(target.rows):
                ctypes.memmove(destination + row * target.stride, source + row * plane.stride, target.row_bytes)


def _is_dma_buf(descriptor: int) -> bool:
    """Asks /proc, since a FUSE server would get to answer an ioctl or a stat, or not to."""
    return b"\nexp_name:" in Path(f"/proc/self/fdinfo/{descriptor}").read_bytes()
