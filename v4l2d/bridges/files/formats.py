"""The camera behind a file, and the ioctls that list its modes and choose one opener's format and rate."""

import ctypes
import errno
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple, TypeVar

from v4l2d import __version__, client
from v4l2d.common import usual
from v4l2d.kernel import constants, structs
from v4l2d.kernel.constants import Capability, Priority
from v4l2d.kernel.formats import fourcc_code, fourcc_name

from .fuse import refusal

READ_BUFFERS = 2
_DESCRIPTIONS = {"YUYV": b"YUYV 4:2:2", "NV12": b"Y/UV 4:2:0", "MJPG": b"Motion-JPEG"}
_DEFAULT_RATE = Fraction(usual.FPS)
_ROOM_FOR_JPEG_HEADERS = 4096
_T = TypeVar("_T")
Size = tuple[int, int]


@dataclass(eq=False)
class FileCamera:
    """A shared camera. After an unplug it is kept for as long as its file is open."""

    device: client.Device
    modes: dict[Size, tuple[Fraction, ...]]  # The largest size first, and its fastest rate first.
    is_present: bool = True
    is_withdrawn: bool = False  # It is no longer shared under this file.
    openers: set[int] = field(default_factory=set)  # The FUSE node id of each open file.

    @property
    def file_name(self) -> str:
        return self.device.shared_path.rpartition("/")[2]

    @property
    def number(self) -> int:
        return int(self.file_name.removeprefix("video"))


class FileFormat(NamedTuple):
    fourcc: str
    width: int
    height: int

    @property
    def bytes_per_line(self) -> int:
        return {"YUYV": 2 * self.width, "NV12": self.width}.get(self.fourcc, 0)

    @property
    def size_image(self) -> int:
        area = self.width * self.height
        return {"YUYV": 2 * area, "NV12": area * 3 // 2}.get(self.fourcc, 2 * area + _ROOM_FOR_JPEG_HEADERS)


def check_type(buffer_type: int) -> None:
    if buffer_type != 1:  # V4L2_BUF_TYPE_VIDEO_CAPTURE
        raise refusal(errno.EINVAL)


def entry_at(entries: Sequence[_T], index: int) -> _T:
    if not 0 <= index < len(entries):
        raise refusal(errno.EINVAL)
    return entries[index]


class FormatIoctls:
    """Each `on_` method answers the ioctl of its name, by changing the struct."""

    def __init__(self, camera: FileCamera, can_read: bool, lists_jpeg: bool) -> None:
        self.camera = camera
        self._listed = [fourcc for fourcc in _DESCRIPTIONS if lists_jpeg or fourcc != "MJPG"]
        self.can_read = can_read
        self._priority = int(Priority.INTERACTIVE)
        self.current = FileFormat("YUYV", *self._nearest_size(usual.SIZE))
        self.rate = self._nearest_rate(_DEFAULT_RATE)

    def on_querycap(self, answer: structs.v4l2_capability) -> None:
        answer.driver, answer.card = b"v4l2d", self.camera.device.shared_name.encode()[:31]
        answer.bus_info = f"platform:v4l2d-{self.camera.number}".encode()  # Firefox tells cameras apart by it.
        answer.version = sum(
            int(part) << shift for part, shift in zip(__version__.split("."), (16, 8, 0), strict=False)
        )
        answer.device_caps = Capability.VIDEO_CAPTURE | Capability.EXT_PIX_FORMAT | Capability.STREAMING
        answer.device_caps |= Capability.READWRITE * self.can_read
        answer.capabilities = answer.device_caps | Capability.DEVICE_CAPS

    def on_enuminput(self, entry: structs.v4l2_input) -> None:
        clear_after(entry, "index")
        entry.name, entry.type = entry_at([b"Camera"], entry.index), constants.InputType.CAMERA

    def on_g_input(self, index: ctypes.c_int) -> None:
        index.value = 0

    def on_s_input(self, index: ctypes.c_int) -> None:
        entry_at([0], index.value)

    def on_g_priority(self, priority: ctypes.c_int) -> None:
        priority.value = self._priority

    def on_s_priority(self, priority: ctypes.c_int) -> None:
        self._priority = entry_at(range(1, 4), priority.value - 1)

    def on_enum_fmt(self, entry: structs.v4l2_fmtdesc) -> None:
        check_type(entry.type)
        fourcc = entry_at(self._listed, entry.index)
        clear_after(entry, "type")
        entry.pixelformat, entry.description = fourcc_code(fourcc), _DESCRIPTIONS[fourcc]
        entry.flags = constants.FormatFlag.COMPRESSED * (fourcc == "MJPG")

    def on_enum_framesizes(self, entry: structs.v4l2_frmsizeenum) -> None:
        size = entry_at(list(self._modes(entry.pixel_format)), entry.index)
        clear_after(entry, "pixel_format")
        entry.type, entry.discrete = constants.RangeType.DISCRETE, structs.v4l2_frmsize_discrete(*size)

    def on_enum_frameintervals(self, entry: structs.v4l2_frmivalenum) -> None:
        rate = entry_at(self._modes(entry.pixel_format).get((entry.width, entry.height), ()), entry.index)
        clear_after(entry, "height")
        entry.type, entry.discrete = constants.RangeType.DISCRETE, structs.v4l2_fract(rate.denominator, rate.numerator)

    def on_g_fmt(self, answer: structs.v4l2_format) -> None:
        _describe(self.current, answer)

    def on_try_fmt(self, proposal: structs.v4l2_format) -> FileFormat:
        pix = proposal.fmt.pix
        fourcc = fourcc_name(pix.pixelformat)
        nearest = FileFormat(fourcc if fourcc in self._listed else "YUYV", *self._nearest_size((pix.width, pix.height)))
        _describe(nearest, proposal)
        return nearest

    def on_s_fmt(self, proposal: structs.v4l2_format) -> None:
        self.current = self.on_try_fmt(proposal)
        self.rate = self._nearest_rate(_DEFAULT_RATE)  # uvcvideo resets the rate at S_FMT too.

    def on_g_parm(self, answer: structs.v4l2_streamparm) -> None:
        check_type(answer.type)
        clear_after(answer, "type")
        capture = answer.parm.capture
        capture.capability, capture.readbuffers = constants.CAP_TIMEPERFRAME, READ_BUFFERS * self.can_read
        capture.timeperframe = structs.v4l2_fract(self.rate.denominator, self.rate.numerator)

    def on_s_parm(self, wanted: structs.v4l2_streamparm) -> None:
        check_type(wanted.type)
        seconds, frames = wanted.parm.capture.timeperframe.numerator, wanted.parm.capture.timeperframe.denominator
        self.rate = self._nearest_rate(Fraction(frames, seconds) if seconds and frames else _DEFAULT_RATE)
        self.on_g_parm(wanted)

    def _modes(self, code: int) -> dict[Size, tuple[Fraction, ...]]:
        return self.camera.modes if fourcc_name(code) in self._listed else {}

    def _nearest_size(self, wanted: Size) -> Size:
        return min(self.camera.modes, key=lambda size: abs(size[0] - wanted[0]) + abs(size[1] - wanted[1]))

    def _nearest_rate(self, wanted: Fraction) -> Fraction:
        modes = self.camera.modes
        rates = modes.get(self.current[1:]) or next(iter(modes.values()))
        return min(rates, key=lambda rate: abs(math.log(rate / wanted)))


def _describe(image: FileFormat, answer: structs.v4l2_format) -> None:
    """Browsers take every camera for BT.601 in limited range, so that is what the raw formats are."""
    check_type(answer.type)
    is_jpeg = image.fourcc == "MJPG"
    clear_after(answer, "type")
    answer.fmt.pix = structs.v4l2_pix_format(
        width=image.width,
        height=image.height,
        pixelformat=fourcc_code(image.fourcc),
        field=constants.Field.NONE,
        bytesperline=image.bytes_per_line,
        sizeimage=image.size_image,
        colorspace=constants.Colorspace.SRGB,
        priv=constants.PIX_FMT_PRIV_MAGIC,
        ycbcr_enc=constants.YcbcrEncoding._601,
        quantization=constants.Quantization.FULL_RANGE if is_jpeg else constants.Quantization.LIM_RANGE,
    )


def clear_after(argument: ctypes.Structure, name: str) -> None:
    last = getattr(type(argument), name)
    end = last.offset + last.size
    ctypes.memset(ctypes.addressof(argument) + end, 0, ctypes.sizeof(argument) - end)
