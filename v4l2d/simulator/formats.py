"""The formats and frame rates of a simulated node."""

import errno
from typing import TYPE_CHECKING

from v4l2d.kernel import structs
from v4l2d.kernel.constants import CAP_TIMEPERFRAME, PIX_FMT_PRIV_MAGIC, Field, FormatFlag, RangeType
from v4l2d.kernel.formats import ImageFormat, MemoryPlane, Span, fourcc_code, fourcc_name, rate_of
from v4l2d.video import pixels

from .file import SimulatedFile
from .spec import S_VIDEO, TV, entry_at, refuse

if TYPE_CHECKING:
    from .node import SimulatedNode

_DESCRIPTIONS = {
    "YUYV": b"YUYV 4:2:2",
    "NV12": b"Y/UV 4:2:0",
    "NM12": b"Y/UV 4:2:0 (N-C)",
    "RGB3": b"24-bit RGB 8-8-8",
    "GREY": b"8-bit Greyscale",
    "MJPG": b"Motion-JPEG",
}
_SCALED_WIDTH, _SCALED_HEIGHT = Span(16, 1920, 2), Span(16, 1080, 2)


class Formats:
    def __init__(self, node: "SimulatedNode") -> None:
        self._node = node
        self._spec = node.spec
        self._rate = node.spec.rates[0]
        self.image = self._nearest("", *(node.inputs.raster or (640, 480))[:2])

    @property
    def interval(self) -> tuple[int, int]:
        raster = self._node.inputs.raster
        return raster.interval if raster else (1, self._rate)

    def follow_input(self) -> None:
        self.image = self._nearest(self.image.fourcc, *(self._node.inputs.raster or (640, 480))[:2])

    def _nearest(self, fourcc: str, width: int, height: int) -> ImageFormat:
        spec = self._spec
        fourcc = fourcc if fourcc in spec.formats else spec.formats[0]
        if self._node.inputs.raster:
            width, height = _SCALED_WIDTH.nearest(width), _SCALED_HEIGHT.nearest(height)
        else:
            width, height = min(spec.sizes, key=lambda size: abs(size[0] - width) + abs(size[1] - height))
        shapes = pixels.SHAPES.get(fourcc)
        if shapes is None:
            planes = [MemoryPlane(0, width * height * 2 + 1024)]
        else:
            stride = shapes[0].row_bytes(width) + spec.row_padding
            sizes = [stride * shape.rows(height) for shape in shapes]
            planes = [
                MemoryPlane(stride, size + spec.data_offset) for size in (sizes if fourcc == "NM12" else [sum(sizes)])
            ]
        field = Field.INTERLACED if self._node.inputs.kind in (TV, S_VIDEO) else Field.NONE
        return ImageFormat(fourcc, width, height, tuple(planes), field, spec.colorspace)

    def _encode(self, image: ImageFormat, answer: structs.v4l2_format) -> None:
        self._node.queue.check_type(answer.type)
        pix = answer.fmt.pix_mp if self._spec.is_multi_planar else answer.fmt.pix
        pix.pixelformat, pix.width, pix.height = fourcc_code(image.fourcc), image.width, image.height
        pix.field, pix.colorspace = image.field, image.colorspace
        if self._spec.is_multi_planar:
            pix.num_planes = len(image.planes)
            for entry, plane in zip(pix.plane_fmt, image.planes, strict=False):
                entry.bytesperline, entry.sizeimage = plane
        else:
            (pix.bytesperline, pix.sizeimage), pix.priv = image.planes[0], PIX_FMT_PRIV_MAGIC

    def _adjust(self, proposal: structs.v4l2_format) -> ImageFormat:
        pix = proposal.fmt.pix  # Both layouts begin alike.
        image = self._nearest(fourcc_name(pix.pixelformat), pix.width, pix.height)
        self._encode(image, proposal)
        return image

    def on_g_fmt(self, _: SimulatedFile, answer: structs.v4l2_format) -> None:
        self._encode(self.image, answer)

    def on_try_fmt(self, _: SimulatedFile, proposal: structs.v4l2_format) -> None:
        self._adjust(proposal)

    def on_s_fmt(self, _: SimulatedFile, proposal: structs.v4l2_format) -> None:
        self._node.queue.check_idle()
        self.image = self._adjust(proposal)

    def on_enum_fmt(self, _: SimulatedFile, entry: structs.v4l2_fmtdesc) -> None:
        self._node.queue.check_type(entry.type)
        fourcc = entry_at(self._spec.formats, entry.index)
        entry.pixelformat, entry.description = fourcc_code(fourcc), _DESCRIPTIONS[fourcc]
        entry.flags = FormatFlag.COMPRESSED if fourcc in pixels.JPEG else 0

    def on_enum_framesizes(self, _: SimulatedFile, entry: structs.v4l2_frmsizeenum) -> None:
        if fourcc_name(entry.pixel_format) not in self._spec.formats:
            raise refuse(errno.EINVAL)
        if self._node.inputs.raster:
            entry.type = entry_at([RangeType.STEPWISE], entry.index)
            entry.stepwise = structs.v4l2_frmsize_stepwise(*_SCALED_WIDTH, *_SCALED_HEIGHT)
        else:
            entry.type = RangeType.DISCRETE
            entry.discrete = structs.v4l2_frmsize_discrete(*entry_at(self._spec.sizes, entry.index))

    def on_enum_frameintervals(self, _: SimulatedFile, entry: structs.v4l2_frmivalenum) -> None:
        intervals = [self.interval] if self._node.inputs.raster else [(1, rate) for rate in self._spec.rates]
        entry.type, entry.discrete = RangeType.DISCRETE, structs.v4l2_fract(*entry_at(intervals, entry.index))

    def on_g_parm(self, _: SimulatedFile, answer: structs.v4l2_streamparm) -> None:
        answer.parm.capture.capability = CAP_TIMEPERFRAME
        answer.parm.capture.timeperframe = structs.v4l2_fract(*self.interval)

    def on_s_parm(self, file: SimulatedFile, wanted: structs.v4l2_streamparm) -> None:
        requested = rate_of(wanted.parm.capture.timeperframe)
        self._rate = min(self._spec.rates, key=lambda rate: abs(rate - requested))
        self.on_g_parm(file, wanted)
