"""Checking each frame of one run, and mending what other programs would refuse."""

import mmap
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from v4l2d.daemon.tasks import start_thread
from v4l2d.kernel.constants import Field
from v4l2d.kernel.formats import ImageFormat
from v4l2d.video import h264, jpeg, pixels
from v4l2d.video.footprint import decodable_area
from v4l2d.video.layout import Layout

NoteQuirk = Callable[[str, str], None]  # A kind, and a sentence without its subject.
Extent = tuple[int, int]

_SEARCHED_AT_FIRST, _SEARCHED_ONE_IN = 30, 16
_UNMARKED_BEFORE_DECODING = 3  # Most cameras cut their first frame or two.
_SHORTEST_PADDING = 16
_MOST_STALE_FRAMES = 2  # After a change of mode, a camera may still send these in the old size.
_WOVEN: dict[int, Field] = {Field.SEQ_TB: Field.INTERLACED_TB, Field.SEQ_BT: Field.INTERLACED_BT}


class OtherSize(Exception):
    """The camera's JPEGs are not of its mode's size, so streams that take them as they are need a conversion."""


class Framer(ABC):
    reports_other_size = False
    is_delta = False  # The last frame needs those before it.
    mended: bytes | None = None  # What clients should get in place of the last frame.

    @abstractmethod
    def trim(self, memory: mmap.mmap, start: int, end: int) -> Extent | None:
        """Where the frame lies, without padding. None if it is not whole."""


def framer_for(layout: Layout, note_quirk: NoteQuirk) -> Framer | None:
    image = layout.image
    if woven_field(layout):
        return FieldWeaver(layout)
    if image.fourcc in pixels.JPEG:
        return JpegFramer(image, note_quirk)
    return InterFrameFramer(image.fourcc) if image.fourcc in h264.FORMATS else None


def woven_field(layout: Layout) -> Field | None:
    """The field order that clients get, if the driver stores one field after the other and v4l2d can weave them."""
    image = layout.image
    can_weave = image.fourcc in pixels.SHAPES and len(image.planes) == 1
    return _WOVEN.get(image.field) if can_weave else None


class FieldWeaver(Framer):
    """Interleaves the rows of two stored fields, which would otherwise show as two pictures of half the height."""

    def __init__(self, layout: Layout) -> None:
        self._size = layout.planes[-1].offset + layout.planes[-1].size
        self._rows: list[tuple[int, int]] = []  # Where each row of the woven frame lies, and its length.
        for plane in layout.planes:
            first = layout.image.field == Field.SEQ_BT  # The parity of the rows that are stored first.
            rows_in_first = (plane.rows + 1 - first) // 2
            for row in range(plane.rows):
                stored = row // 2 + (rows_in_first if row % 2 != first else 0)
                self._rows.append((plane.offset + stored * plane.stride, plane.stride))

    def trim(self, memory: mmap.mmap, start: int, end: int) -> Extent | None:
        if end - start < self._size:
            return None
        rows = (memory[start + at : start + at + length].ljust(length, b"\0") for at, length in self._rows)
        self.mended = b"".join(rows)[: self._size]
        return start, end


class JpegFramer(Framer):
    """A picture ends at the first end marker after its scan. Searching for that costs as much as all else that is done
    to a frame, so a camera whose frames have so far ended just there is searched only now and then."""

    def __init__(self, image: ImageFormat, note_quirk: NoteQuirk) -> None:
        self._image = image
        self._note_quirk = note_quirk
        self._sound_header = b""
        self._count = 0
        self._hides_markers = False
        self._unmarked = self._of_other_size = 0
        self._decoder: Any = None

    def trim(self, memory: mmap.mmap, start: int, end: int) -> Extent | None:
        self.mended, mended_header = None, b""
        self._count += 1
        scan = start + len(self._sound_header)
        if scan == start or scan > end or memory[start:scan] != self._sound_header:
            if not (header := jpeg.read_header(memory, start, end)):
                return None
            start, scan, mended_header, size = header
            if not self._takes_size(*size):
                return None
            self._sound_header = b"" if mended_header else memory[start:scan]
        else:
            self._of_other_size = 0
        tail = memory[max(end - 4, scan) : end]
        is_marked = tail.endswith(jpeg.END)
        is_trusted = self._count > _SEARCHED_AT_FIRST and self._count % _SEARCHED_ONE_IN and not self._hides_markers
        if is_marked and is_trusted and not (mended_header or tail.startswith(jpeg.END)):
            return start, end
        marker = memory.find(jpeg.END, scan, end)
        if marker < 0:
            return self._without_marker(memory, start, scan, end, mended_header)
        if is_marked and marker + 2 < end:
            self._hides_markers = True
            self._note_quirk("jpeg-tail", "sends data after the end of a JPEG. v4l2d cuts it off.")
        if mended_header:
            self._note_quirk("jpeg-header", "sends JPEGs with a flawed header. v4l2d mends it.")
            self.mended = mended_header + memory[scan : marker + 2]
        return start, marker + 2

    def _takes_size(self, width: int, height: int) -> bool:
        image = self._image
        # A height of 0 is given later in the picture, and some encoders round up to whole blocks.
        is_right = 0 <= width - image.width < 16 and (not height or 0 <= height - image.height < 16)
        if is_right or not self.reports_other_size:
            self._of_other_size = 0
            return True
        self._of_other_size += 1
        if self._of_other_size <= _MOST_STALE_FRAMES:
            return False
        facts = f"sends JPEGs of {width}x{height} in its {image.width}x{image.height} mode."
        if width * height > decodable_area(image):
            self._note_quirk("jpeg-too-large", f"{facts} They are too large for v4l2d to decode. Ask for another size.")
            self.reports_other_size = False
            return True
        self._note_quirk("jpeg-size", f"{facts} v4l2d scales them, except for `native` clients.")
        raise OtherSize

    def _without_marker(self, memory: mmap.mmap, start: int, scan: int, end: int, header: bytes) -> Extent | None:
        """Only a decoder can tell a picture that lacks its marker from one that is cut."""
        self._unmarked += 1
        if self._unmarked == _UNMARKED_BEFORE_DECODING:
            start_thread("load", self._load_decoder)
        if self._decoder is None:
            return None
        data = memory[scan:end]
        if data.endswith(bytes(_SHORTEST_PADDING)):  # Zeros would decode as blocks, and hide a cut.
            data = data.rstrip(b"\0") + b"\0"
        picture = (header or memory[start:scan]) + data.removesuffix(b"\xff") + jpeg.END
        if self._decoder.decode([picture]) is None:
            return None
        self._note_quirk("jpeg-end", "sends JPEGs with no end marker. v4l2d checks that each is whole, and adds it.")
        self.mended = picture
        return start, scan + len(data)

    def _load_decoder(self) -> None:
        from v4l2d.video.convert.decoders import decoder_for

        self._decoder = decoder_for(Layout(self._image, compressed=True))


class InterFrameFramer(Framer):
    """uvcvideo flags no keyframe, and a camera may send its parameter sets only once. Each keyframe gets them."""

    def __init__(self, fourcc: str) -> None:
        self._fourcc = fourcc
        self._sets = h264.ParameterSets(fourcc)

    def trim(self, memory: mmap.mmap, start: int, end: int) -> Extent | None:
        with memoryview(memory) as view, view[start:end] as data:
            own = h264.parameter_sets(data, self._fourcc)
            if own:
                self._sets.update(data)
            self.is_delta, self.mended = not h264.is_keyframe(data, self._fourcc), None
            if not self.is_delta and not set(own).issuperset(h264.nal_units(self._sets.prefix)):
                self.mended = self._with_parameter_sets(bytes(data))
        return start, end

    def _with_parameter_sets(self, frame: bytes) -> bytes:
        """An access unit delimiter has to stay first. So do stray bytes, which would become part of the last set."""
        first = next(h264.nal_units(frame))
        is_delimiter = first[0] & 0x1F == 9 if self._fourcc == "H264" else first[0] >> 1 == 35
        start_code = frame.index(b"\0\0\1" + first)
        split = start_code + 3 + len(first) if is_delimiter else len(frame[:start_code].rstrip(b"\0"))
        return frame[:split] + self._sets.prefix + frame[split:]
