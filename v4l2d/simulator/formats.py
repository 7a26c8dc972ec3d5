"""The format and frame rate ioctls that both simulated drivers answer alike."""

from abc import ABC, abstractmethod

from v4l2d.kernel import structs
from v4l2d.kernel.constants import CAP_TIMEPERFRAME, PIX_FMT_PRIV_MAGIC, FormatFlag
from v4l2d.kernel.formats import ImageFormat, fourcc_code, fourcc_name

from .queue import Queue
from .spec import NodeSpec, entry_at


class Formats(ABC):
    image: ImageFormat

    def __init__(self, spec: NodeSpec, queue: Queue) -> None:
        self._spec = spec
        self._queue = queue

    @property
    @abstractmethod
    def interval(self) -> tuple[int, int]:
        """The frame interval that the driver reports, as a fraction of a second."""

    @property
    def period(self) -> float:
        """The seconds that really pass from one frame to the next."""
        return self.interval[0] / self.interval[1]

    @abstractmethod
    def _nearest(self, fourcc: str, width: int, height: int) -> ImageFormat: ...

    @abstractmethod
    def _description(self, fourcc: str) -> bytes: ...

    def _encode(self, image: ImageFormat, answer: structs.v4l2_format) -> None:
        self._queue.check_type(answer.type)
        pix = answer.fmt.pix_mp if self._spec.is_multi_planar else answer.fmt.pix
        pix.pixelformat, pix.width, pix.height = fourcc_code(image.fourcc), image.width, image.height
        pix.field, pix.colorspace, pix.ycbcr_enc = image.field, image.colorspace, image.encoding
        pix.quantization = image.quantization
        if self._spec.is_multi_planar:
            pix.num_planes = len(image.planes)
            for entry, plane in zip(pix.plane_fmt, image.planes, strict=False):
                entry.bytesperline, entry.sizeimage = plane
        else:
            (pix.bytesperline, pix.sizeimage), pix.priv = image.planes[0], PIX_FMT_PRIV_MAGIC

    def on_g_fmt(self, _: object, answer: structs.v4l2_format) -> None:
        self._encode(self.image, answer)

    def on_try_fmt(self, _: object, proposal: structs.v4l2_format) -> ImageFormat:
        pix = proposal.fmt.pix  # The multi-planar layout begins with the same fields.
        image = self._nearest(fourcc_name(pix.pixelformat), pix.width, pix.height)
        self._encode(image, proposal)
        return image

    def on_s_fmt(self, file: object, proposal: structs.v4l2_format) -> None:
        self._queue.check_idle()
        self.image = self.on_try_fmt(file, proposal)

    def on_enum_fmt(self, _: object, entry: structs.v4l2_fmtdesc) -> None:
        self._queue.check_type(entry.type)
        fourcc = entry_at(self._spec.formats, entry.index)
        entry.pixelformat, entry.description = fourcc_code(fourcc), self._description(fourcc)
        entry.flags = FormatFlag.COMPRESSED if fourcc in ("MJPG", "H264", "HEVC") else 0

    def on_g_parm(self, _: object, answer: structs.v4l2_streamparm) -> None:
        answer.parm.capture.capability = CAP_TIMEPERFRAME
        answer.parm.capture.timeperframe = structs.v4l2_fract(*self.interval)
