"""A webcam's formats, sizes and rates, and its one input, as uvcvideo presents them."""

import errno
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from v4l2d.kernel import structs
from v4l2d.kernel.constants import (
    CAP_TIMEPERFRAME,
    PIX_FMT_PRIV_MAGIC,
    Colorspace,
    Field,
    FormatFlag,
    InputType,
    RangeType,
    SelectionTarget,
    YcbcrEncoding,
)
from v4l2d.kernel.formats import ImageFormat, MemoryPlane, fourcc_code, fourcc_name
from v4l2d.simulator.file import SimulatedFile
from v4l2d.simulator.spec import entry_at, refuse

from .profile import FormatProfile
from .tables import COMPRESSED, FORMATS, TICKS

if TYPE_CHECKING:
    from .node import WebcamNode


def _fraction(interval: int) -> tuple[int, int]:
    """As the kernel does: at most 8 terms of the continued fraction, up to the first of 333 or more."""
    terms: list[int] = []
    numerator, denominator = interval, TICKS
    while denominator and len(terms) < 8 and (numerator // denominator < 333 or len(terms) < 2):
        terms.append(numerator // denominator)
        numerator, denominator = denominator, numerator % denominator
    value = Fraction(terms.pop())
    for term in reversed(terms):
        value = term + 1 / value
    return value.numerator, value.denominator


class WebcamFormats:
    def __init__(self, node: "WebcamNode") -> None:
        self._node = node
        self._firmware = node.firmware
        self._formats = node.firmware.profile.formats

    @property
    def image(self) -> ImageFormat:
        return self._image(*self._firmware.indexes)

    @property
    def interval(self) -> tuple[int, int]:
        return _fraction(self._firmware.interval)

    def follow_input(self) -> None:
        """The one input never changes."""

    def _image(self, format_index: int, size_index: int) -> ImageFormat:
        listed = self._formats[format_index]
        size = listed.sizes[size_index]
        # The driver takes H.264's row length from the descriptor too, meaningless as it is.
        bits = {"MJPG": 0, "NV12": 8, "YU12": 8}.get(listed.fourcc, FORMATS[listed.fourcc].bits)
        plane = MemoryPlane(size.width * bits // 8, listed.frame_size(size))
        encoding = {"bt601": YcbcrEncoding._601, "bt709": YcbcrEncoding._709}.get(listed.matrix, YcbcrEncoding.DEFAULT)
        return ImageFormat(listed.fourcc, size.width, size.height, (plane,), Field.NONE, Colorspace.SRGB, encoding)

    def _encode(self, image: ImageFormat, answer: structs.v4l2_format) -> None:
        self._node.queue.check_type(answer.type)
        pix = answer.fmt.pix
        pix.pixelformat, pix.width, pix.height = fourcc_code(image.fourcc), image.width, image.height
        pix.field, pix.colorspace, pix.ycbcr_enc = image.field, image.colorspace, image.encoding
        (pix.bytesperline, pix.sizeimage), pix.priv = image.planes[0], PIX_FMT_PRIV_MAGIC

    def _adjust(self, proposal: structs.v4l2_format) -> tuple[int, int]:
        """Returns the indexes of the format and of the size that overlaps most with the proposed one."""
        pix = proposal.fmt.pix
        fourccs, fourcc = [listed.fourcc for listed in self._formats], fourcc_name(pix.pixelformat)
        format_index = fourccs.index(fourcc) if fourcc in fourccs else 0
        distances = [
            width * height - 2 * min(width, pix.width) * min(height, pix.height)
            for width, height, _ in self._formats[format_index].sizes
        ]
        indexes = format_index, distances.index(min(distances))
        self._encode(self._image(*indexes), proposal)
        return indexes

    def _find(self, code: int) -> FormatProfile:
        return entry_at([listed for listed in self._formats if listed.fourcc == fourcc_name(code)], 0)

    def on_g_fmt(self, _: SimulatedFile, answer: structs.v4l2_format) -> None:
        self._encode(self.image, answer)

    def on_try_fmt(self, _: SimulatedFile, proposal: structs.v4l2_format) -> None:
        self._adjust(proposal)

    def on_s_fmt(self, _: SimulatedFile, proposal: structs.v4l2_format) -> None:
        self._node.queue.check_idle()
        self._firmware.choose(*self._adjust(proposal), 0)

    def on_enum_fmt(self, _: SimulatedFile, entry: structs.v4l2_fmtdesc) -> None:
        self._node.queue.check_type(entry.type)
        fourcc = entry_at(self._formats, entry.index).fourcc
        entry.pixelformat, entry.description = fourcc_code(fourcc), FORMATS[fourcc].description
        entry.flags = FormatFlag.COMPRESSED if fourcc in COMPRESSED else 0

    def on_enum_framesizes(self, _: SimulatedFile, entry: structs.v4l2_frmsizeenum) -> None:
        size = entry_at(self._find(entry.pixel_format).sizes, entry.index)
        entry.type, entry.discrete = RangeType.DISCRETE, structs.v4l2_frmsize_discrete(size.width, size.height)

    def on_enum_frameintervals(self, _: SimulatedFile, entry: structs.v4l2_frmivalenum) -> None:
        sizes = [size for size in self._find(entry.pixel_format).sizes if size[:2] == (entry.width, entry.height)]
        interval = entry_at(entry_at(sizes, 0).intervals, entry.index)
        entry.type, entry.discrete = RangeType.DISCRETE, structs.v4l2_fract(*_fraction(interval))

    def on_g_parm(self, _: SimulatedFile, answer: structs.v4l2_streamparm) -> None:
        answer.parm.capture.capability = CAP_TIMEPERFRAME
        answer.parm.capture.timeperframe = structs.v4l2_fract(*self.interval)

    def on_s_parm(self, file: SimulatedFile, wanted: structs.v4l2_streamparm) -> None:
        if self._node.queue.is_streaming:
            raise refuse(errno.EBUSY)
        period = wanted.parm.capture.timeperframe
        self._firmware.choose(*self._firmware.indexes, period.numerator * TICKS // max(period.denominator, 1))
        self.on_g_parm(file, wanted)

    def on_enuminput(self, _: SimulatedFile, entry: structs.v4l2_input) -> None:
        terminal = 2 * self._node.spec.interface + 1  # Each function has two interfaces and four unit numbers.
        entry.name, entry.type = entry_at([b"Camera %d" % terminal], entry.index), InputType.CAMERA

    def on_g_input(self, _: SimulatedFile, index: Any) -> None:
        index.value = 0

    def on_s_input(self, _: SimulatedFile, index: Any) -> None:
        entry_at([0], index.value)

    def on_cropcap(self, _: SimulatedFile, answer: structs.v4l2_cropcap) -> None:
        self._node.queue.check_type(answer.type)
        answer.bounds = answer.defrect = structs.v4l2_rect(0, 0, *self._firmware.size[:2])
        answer.pixelaspect = structs.v4l2_fract(1, 1)

    def on_g_selection(self, _: SimulatedFile, selection: structs.v4l2_selection) -> None:
        self._node.queue.check_type(selection.type)
        if selection.target not in (SelectionTarget.CROP_DEFAULT, SelectionTarget.CROP_BOUNDS):
            raise refuse(errno.EINVAL)
        selection.r = structs.v4l2_rect(0, 0, *self._firmware.size[:2])
