"""The formats that an output file takes, and the ioctls that describe the file and choose one."""

import ctypes
import errno
from dataclasses import replace
from typing import NamedTuple

from v4l2d import client
from v4l2d.bridges.files.formats import clear_after, entry_at, kernel_version, write_format
from v4l2d.bridges.files.fuse import refusal
from v4l2d.common.protocol import LARGEST_SIDE
from v4l2d.common.source.wire import LARGEST_SCALED_AREA
from v4l2d.kernel import constants, structs
from v4l2d.kernel.constants import BufferType, Capability, Colorspace, Quantization, YcbcrEncoding
from v4l2d.kernel.formats import ImageFormat, fourcc_code, fourcc_name
from v4l2d.video import convertible, pixels
from v4l2d.video.layout import packed_image

_DRIVER = b"v4l2 loopback"  # pyvirtualcam accepts no other.
_DESCRIPTIONS = {
    **{fourcc: convertible.FFMPEG_NAMES[fourcc] for fourcc in convertible.FEEDABLE if fourcc[:2] not in ("NM", "YM")},
    "MJPG": "Motion-JPEG",
    "JPEG": "JFIF JPEG",
}
_SMALLEST_SIDE = 2
_ANALOG_OUTPUT = 2  # V4L2_OUTPUT_TYPE_ANALOG, which stands for any video output.


class OutputCamera(NamedTuple):
    """A virtual camera, as its output file describes it."""

    device: client.Device
    facts: client.VirtualInfo


class OutputIoctls:
    """Each `on_` method answers the ioctl of its name, by changing the struct."""

    def __init__(self, camera: OutputCamera) -> None:
        self._camera = camera
        width, height = camera.facts.width, camera.facts.height
        self._largest_area = max(width * height, LARGEST_SCALED_AREA)
        self.current = _nearest(structs.v4l2_pix_format(width, height, fourcc_code("YUYV")), self._largest_area)

    def on_querycap(self, answer: structs.v4l2_capability) -> None:
        device = self._camera.device
        answer.driver, answer.version = _DRIVER, kernel_version()
        answer.card = device.name.encode()[:31].decode(errors="ignore").encode()
        answer.bus_info = b"platform:v4l2d-output"
        answer.device_caps = Capability.VIDEO_OUTPUT | Capability.EXT_PIX_FORMAT | Capability.READWRITE
        answer.capabilities = answer.device_caps | Capability.DEVICE_CAPS

    def on_enumoutput(self, entry: structs.v4l2_output) -> None:
        clear_after(entry, "index")
        entry.name, entry.type = entry_at([b"Virtual camera"], entry.index), _ANALOG_OUTPUT

    def on_g_output(self, index: ctypes.c_int) -> None:
        index.value = 0

    def on_s_output(self, index: ctypes.c_int) -> None:
        entry_at([0], index.value)

    def on_enum_fmt(self, entry: structs.v4l2_fmtdesc) -> None:
        _check_type(entry.type)
        fourcc, description = entry_at(list(_DESCRIPTIONS.items()), entry.index)
        clear_after(entry, "type")
        entry.pixelformat, entry.description = fourcc_code(fourcc), description.encode()
        entry.flags = constants.FormatFlag.COMPRESSED * (fourcc in pixels.JPEG)

    def on_enum_framesizes(self, entry: structs.v4l2_frmsizeenum) -> None:
        if entry.index or (fourcc := fourcc_name(entry.pixel_format)) not in _DESCRIPTIONS:
            raise refusal(errno.EINVAL)
        clear_after(entry, "pixel_format")
        entry.type, sides = constants.RangeType.STEPWISE, (_SMALLEST_SIDE, LARGEST_SIDE)
        across, down = _steps(fourcc)
        entry.stepwise = structs.v4l2_frmsize_stepwise(*sides, across, *sides, down)

    def on_g_fmt(self, answer: structs.v4l2_format) -> None:
        _describe(self.current, answer)

    def on_try_fmt(self, proposal: structs.v4l2_format) -> None:
        _describe(_nearest(proposal.fmt.pix, self._largest_area), proposal)

    def on_s_fmt(self, proposal: structs.v4l2_format) -> ImageFormat:
        """Producers ignore the answer, so it refuses what a driver would adjust. The caller answers it."""
        pix, image = proposal.fmt.pix, _nearest(proposal.fmt.pix, self._largest_area)
        if (pix.pixelformat, pix.width, pix.height) != (fourcc_code(image.fourcc), image.width, image.height):
            raise refusal(errno.EINVAL)
        _check_type(proposal.type)
        return image

    def on_g_parm(self, answer: structs.v4l2_streamparm) -> None:
        _check_type(answer.type)
        clear_after(answer, "type")
        rate = pixels.exact_rate(self._camera.facts.fps)
        output = answer.parm.capture  # v4l2_outputparm has the same layout.
        output.capability, output.readbuffers = constants.CAP_TIMEPERFRAME, 1
        output.timeperframe = structs.v4l2_fract(rate.denominator, rate.numerator)

    def on_s_parm(self, wanted: structs.v4l2_streamparm) -> None:
        """The camera has one rate."""
        self.on_g_parm(wanted)

    def on_streamon(self, buffer_type: ctypes.c_int) -> None:
        """write() needs neither this nor STREAMOFF, but OBS gives up if it fails."""
        _check_type(buffer_type.value)

    def on_streamoff(self, buffer_type: ctypes.c_int) -> None:
        _check_type(buffer_type.value)


def with_known_colours(image: ImageFormat, program: str) -> ImageFormat:
    """OBS writes BT.709, and leaves the colour fields as G_FMT gave them."""
    is_undeclared = (image.colorspace, image.encoding) == (Colorspace.SRGB, YcbcrEncoding.DEFAULT)
    return replace(image, colorspace=Colorspace.REC709) if program == "obs" and is_undeclared else image


def _check_type(buffer_type: int) -> None:
    if buffer_type != BufferType.VIDEO_OUTPUT:
        raise refusal(errno.EINVAL)


def _steps(fourcc: str) -> tuple[int, int]:
    """Of the width and the height. Pixels that share their colour come in pairs."""
    return (2, pixels.SHAPES[fourcc][-1].row_divisor) if convertible.is_yuv(fourcc) else (1, 1)


def _nearest(pix: structs.v4l2_pix_format, largest_area: int) -> ImageFormat:
    """`bytesperline` and `sizeimage` are ignored, since producers leave those of an earlier format in them."""
    fourcc = name if (name := fourcc_name(pix.pixelformat)) in _DESCRIPTIONS else "YUYV"
    width, height = (min(max(side, _SMALLEST_SIDE), LARGEST_SIDE) for side in (pix.width, pix.height))
    height, (across, down) = min(height, largest_area // width), _steps(fourcc)
    width, height = width - width % across, height - height % down
    is_extended = pix.priv == constants.PIX_FMT_PRIV_MAGIC
    return ImageFormat(
        fourcc,
        width,
        height,
        packed_image(fourcc, width, height).planes,
        colorspace=_known(Colorspace, pix.colorspace) or Colorspace.SRGB,
        encoding=_known(YcbcrEncoding, pix.ycbcr_enc * is_extended),
        quantization=_known(Quantization, pix.quantization * is_extended),
    )


def _known(kind: type[Colorspace | YcbcrEncoding | Quantization], value: int) -> int:
    return value if value in set(kind) else 0


def _describe(image: ImageFormat, answer: structs.v4l2_format) -> None:
    _check_type(answer.type)
    write_format(image, answer)
