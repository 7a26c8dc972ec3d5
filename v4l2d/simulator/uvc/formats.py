"""A webcam's formats, sizes and rates, and its one input, as uvcvideo presents them."""

import errno
from typing import Any

from v4l2d.kernel import structs
from v4l2d.kernel.constants import (
    Colorspace,
    InputType,
    RangeType,
    SelectionTarget,
    YcbcrEncoding,
)
from v4l2d.kernel.formats import ImageFormat, MemoryPlane, fourcc_name
from v4l2d.kernel.uvc.tables import FORMATS, TICKS, interval_fraction
from v4l2d.simulator.formats import Formats
from v4l2d.simulator.queue import Queue
from v4l2d.simulator.spec import NodeSpec, entry_at, refuse

from .firmware import Firmware
from .profile import FormatProfile


class WebcamFormats(Formats):
    def __init__(self, spec: NodeSpec, queue: Queue, firmware: Firmware) -> None:
        super().__init__(spec, queue)
        self._firmware = firmware
        self._formats = firmware.profile.formats
        self.image = self._image(*firmware.indexes)

    @property
    def interval(self) -> tuple[int, int]:
        return interval_fraction(self._firmware.interval)

    @property
    def period(self) -> float:
        return self._firmware.period

    def _image(self, format_index: int, size_index: int) -> ImageFormat:
        listed = self._formats[format_index]
        size = listed.sizes[size_index]
        # The driver takes H.264's row length from the descriptor too, meaningless as it is.
        bits = {"MJPG": 0, "NV12": 8, "NV21": 8, "YU12": 8, "YV12": 8}.get(listed.fourcc, FORMATS[listed.fourcc].bits)
        plane = MemoryPlane(size.width * bits // 8, listed.frame_size(size))
        encoding = {"bt601": YcbcrEncoding._601, "bt709": YcbcrEncoding._709}.get(listed.matrix, YcbcrEncoding.DEFAULT)
        colours = Colorspace.SRGB, encoding, listed.quantization
        return ImageFormat(listed.fourcc, size.width, size.height, (plane,), listed.field, *colours)

    def _nearest_indexes(self, fourcc: str, wanted_width: int, wanted_height: int) -> tuple[int, int]:
        """Returns the indexes of the format and of the size that overlaps most with the wanted one."""
        format_index = self._spec.formats.index(fourcc) if fourcc in self._spec.formats else 0
        distances = [
            width * height - 2 * min(width, wanted_width) * min(height, wanted_height)
            for width, height, _ in self._formats[format_index].sizes
        ]
        return format_index, distances.index(min(distances))

    def _nearest(self, fourcc: str, width: int, height: int) -> ImageFormat:
        return self._image(*self._nearest_indexes(fourcc, width, height))

    def _description(self, fourcc: str) -> bytes:
        return FORMATS[fourcc].description

    def _find(self, code: int) -> FormatProfile:
        return entry_at([listed for listed in self._formats if listed.fourcc == fourcc_name(code)], 0)

    def on_s_fmt(self, file: object, proposal: structs.v4l2_format) -> None:
        super().on_s_fmt(file, proposal)
        self._firmware.choose(*self._nearest_indexes(self.image.fourcc, self.image.width, self.image.height), 0)

    def on_enum_framesizes(self, _: object, entry: structs.v4l2_frmsizeenum) -> None:
        size = entry_at(self._find(entry.pixel_format).sizes, entry.index)
        entry.type, entry.discrete = RangeType.DISCRETE, structs.v4l2_frmsize_discrete(size.width, size.height)

    def on_enum_frameintervals(self, _: object, entry: structs.v4l2_frmivalenum) -> None:
        sizes = [size for size in self._find(entry.pixel_format).sizes if size[:2] == (entry.width, entry.height)]
        interval = entry_at(entry_at(sizes, 0).intervals, entry.index)
        entry.type, entry.discrete = RangeType.DISCRETE, structs.v4l2_fract(*interval_fraction(interval))

    def on_s_parm(self, file: object, wanted: structs.v4l2_streamparm) -> None:
        if self._queue.is_streaming:
            raise refuse(errno.EBUSY)
        period = wanted.parm.capture.timeperframe
        self._firmware.choose(*self._firmware.indexes, period.numerator * TICKS // max(period.denominator, 1))
        self.on_g_parm(file, wanted)

    def on_enuminput(self, _: object, entry: structs.v4l2_input) -> None:
        terminal = 2 * self._spec.interface + 1  # Each function has two interfaces and four unit numbers.
        entry.name, entry.type = entry_at([b"Camera %d" % terminal], entry.index), InputType.CAMERA

    def on_g_input(self, _: object, index: Any) -> None:
        index.value = 0

    def on_s_input(self, _: object, index: Any) -> None:
        entry_at([0], index.value)

    def on_cropcap(self, _: object, answer: structs.v4l2_cropcap) -> None:
        self._queue.check_type(answer.type)
        answer.bounds = answer.defrect = structs.v4l2_rect(0, 0, *self._firmware.size[:2])
        answer.pixelaspect = structs.v4l2_fract(1, 1)

    def on_g_selection(self, _: object, selection: structs.v4l2_selection) -> None:
        self._queue.check_type(selection.type)
        if selection.target not in (SelectionTarget.CROP_DEFAULT, SelectionTarget.CROP_BOUNDS):
            raise refuse(errno.EINVAL)
        selection.r = structs.v4l2_rect(0, 0, *self._firmware.size[:2])
