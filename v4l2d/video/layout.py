"""Where the picture lies in a buffer, and whether a frame is whole."""

import itertools
import mmap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from v4l2d import errors
from v4l2d.common.protocol import Plane, pack_planes
from v4l2d.kernel.formats import Extents, FormatInfo, ImageFormat, MemoryPlane

from . import convertible, pixels

SLACK = 128  # Vector code reads and writes whole registers, also at the end of a picture.
PIXELS_AT_ONCE = 32  # A row whose width is a multiple of this fills whole vector registers.
_MOST_TELEMETRY_ROWS = 4


class ColourPlane(NamedTuple):
    memory_plane: int
    offset: int
    stride: int
    row_bytes: int
    rows: int

    @property
    def size(self) -> int:
        """The last row needs no padding."""
        return self.stride * (self.rows - 1) + self.row_bytes

    @property
    def is_padded(self) -> bool:
        return self.stride > self.row_bytes

    @property
    def tight_stride(self) -> int:
        return min(self.stride, self.row_bytes)


@dataclass(frozen=True)
class Placement:
    """The planes of a frame, also ready packed for a frame message."""

    planes: tuple[Plane, ...]
    size: int
    count: int
    packed: bytes

    @classmethod
    def of(cls, planes: Sequence[Plane]) -> "Placement":
        return cls(tuple(planes), sum(plane.size for plane in planes), len(planes), pack_planes(planes))


def packed_image(fourcc: str, width: int, height: int, padding: int = 0) -> ImageFormat:
    """A format all in one block of memory. The rows of its first plane have `padding`, and the others in proportion."""
    shapes = pixels.SHAPES.get(fourcc)
    if shapes is None:  # Compressed: room for the worst case.
        return ImageFormat(fourcc, width, height, (MemoryPlane(0, width * height * 3 + 4096),))
    stride = shapes[0].row_bytes(width) + padding
    size = sum(
        max(stride * shape.bits // shapes[0].bits, shape.row_bytes(width)) * shape.rows(height) for shape in shapes
    )
    return ImageFormat(fourcc, width, height, (MemoryPlane(stride, size),))


def check_raw_size(fourcc: str, width: int, height: int, largest_area: int) -> None:
    """For the frames that a producer says it will send."""
    if width * height > largest_area:
        raise errors.InvalidArgument(f"{width}x{height} is more than {largest_area:,} pixels. Send smaller frames.")
    halves_rows = any(shape.row_divisor > 1 for shape in pixels.SHAPES[fourcc])
    if convertible.is_yuv(fourcc) and (width % 2 or (halves_rows and height % 2)):
        raise errors.InvalidArgument(
            f"{fourcc} cannot be {width}x{height}: its pixels come in pairs. Use even sides, or rgb24."
        )


def data_rows(entry: FormatInfo, width: int, height: int) -> int:
    """Thermal cameras list a size again with rows of data below it: 160x122 beside 160x120, 256x384 beside 256x192.

    Those are a few rows of telemetry, or a second image of temperatures that makes a wide picture a tall frame.
    """
    shorter = [size.height.low for size in entry.sizes if size.width.low == width and size.is_discrete]
    extras = (
        height - rows
        for rows in shorter
        if 0 < height - rows <= _MOST_TELEMETRY_ROWS
        or (rows < width < height and 0 <= height - 2 * rows <= 4 * _MOST_TELEMETRY_ROWS)
    )
    return 0 if entry.compressed else max(extras, default=0)


class Layout:
    def __init__(self, image: ImageFormat, compressed: bool, data_rows: int = 0) -> None:
        self.image = image
        self.data_rows = data_rows  # The last rows, if they hold data and no picture.
        self.has_other_size = False  # Its JPEGs are not of the image's size. The source says so before the first.
        self.is_jpeg = image.fourcc in pixels.JPEG
        self.compressed = compressed or self.is_jpeg
        self.planes = () if self.compressed else _colour_planes(image)
        self.frame_size = sum(plane.row_bytes * plane.rows for plane in self.planes)
        # In a memfd, the memory planes follow each other on page boundaries.
        sizes = [-(-plane.size // mmap.PAGESIZE) * mmap.PAGESIZE for plane in image.planes]
        *self.bases, size = itertools.accumulate(sizes, initial=0)
        has_slack = not sizes or sizes[-1] - image.planes[-1].size >= SLACK
        self.buffer_size = size if has_slack else size + mmap.PAGESIZE

    def place(self, extents: Extents, in_one_block: bool = True) -> Placement | None:
        """None if the frame is corrupt, empty or short."""
        if len(extents) < len(self.image.planes):
            return None
        planes = []
        for plane in self.planes or (None,):
            index = plane.memory_plane if plane else 0
            start, end = extents[index]
            capacity = self.image.planes[index].size
            if plane is None:
                offset, size, stride = start, end - start, 0
                is_whole = start < end <= capacity
            else:
                offset, size, stride = start + plane.offset, plane.size, plane.stride
                # In a format that we do not know, only an empty frame is surely corrupt.
                filled = size if self.image.fourcc in pixels.SHAPES else 1
                is_whole = offset + filled <= end and offset + size <= capacity
            if not is_whole:
                return None
            where = (0, self.bases[index] + offset) if in_one_block else (index, offset)
            planes.append(Plane(*where, size, stride))
        return Placement.of(planes)

    def fill(self, memory: mmap.mmap, data: memoryview) -> Placement | None:
        """Write a frame that has no padding into a buffer of this layout. None if it does not fit."""
        if not any(plane.is_padded for plane in self.planes):
            if placement := self.place(((0, len(data)),)):
                memory[: len(data)] = data
            return placement
        for plane in self.planes:
            for start in range(plane.offset, plane.offset + plane.size, plane.stride):
                memory[start : start + plane.row_bytes], data = data[: plane.row_bytes], data[plane.row_bytes :]
        return self.place(((0, self.image.planes[0].size),))

    def without_padding(self, memory: mmap.mmap, placement: Placement) -> list[memoryview]:
        """Each plane of a frame as tight rows. Copies only where rows are padded."""
        view = memoryview(memory)
        parts = [view[plane.offset : plane.offset + plane.size] for plane in placement.planes]
        for index, plane in enumerate(self.planes):
            if plane.is_padded:
                part, starts = parts[index], range(0, plane.size, plane.stride)
                parts[index] = memoryview(b"".join([part[start : start + plane.row_bytes] for start in starts]))
        return parts


def _colour_planes(image: ImageFormat) -> tuple[ColourPlane, ...]:
    shapes = pixels.SHAPES.get(image.fourcc)
    if shapes is None:  # Each memory plane passes as it is, padding and all, as if it were one row.
        return tuple(ColourPlane(i, 0, p.bytes_per_line, p.size, 1) for i, p in enumerate(image.planes))
    planes, offset = [], 0
    first_stride = image.planes[0].bytes_per_line
    for index, shape in enumerate(shapes):
        row_bytes, rows = shape.row_bytes(image.width), shape.rows(image.height)
        if len(image.planes) == len(shapes):
            planes.append(ColourPlane(index, 0, max(image.planes[index].bytes_per_line, row_bytes), row_bytes, rows))
        else:
            stride = max(first_stride * shape.bits // shapes[0].bits, row_bytes)
            planes.append(ColourPlane(0, offset, stride, row_bytes, rows))
            offset += stride * rows
    return tuple(planes)
