"""The ioctls that describe the camera, list its modes, and choose one opener's format and rate."""

import ctypes
import errno
import math
import os
import re
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple, TypeVar

from v4l2d.common import usual
from v4l2d.kernel import constants, structs
from v4l2d.kernel.constants import Capability, Colorspace, Priority, Quantization, YcbcrEncoding, name_of
from v4l2d.kernel.formats import ImageFormat, MemoryPlane, fourcc_code, fourcc_name
from v4l2d.video import convertible, h264, pixels
from v4l2d.video.layout import packed_image

from .fuse import refusal
from .offers import Colours, FileCamera, Offer, Size, is_in_place

READ_BUFFERS = 2
_SLOWEST_RATE = Fraction(1, 1000)
_ROOM_FOR_HEADERS = 4096
_COLORSPACES = {name_of(Colorspace, each): each for each in Colorspace}
_ENCODINGS = {"bt709": YcbcrEncoding._709, "bt2020": YcbcrEncoding.BT2020, "smpte240m": YcbcrEncoding.SMPTE240M}
_T = TypeVar("_T")


class FileFormat(NamedTuple):
    fourcc: str
    width: int
    height: int

    @property
    def plane(self) -> MemoryPlane:
        if self.fourcc in pixels.JPEG:
            return MemoryPlane(0, 2 * self.width * self.height + _ROOM_FOR_HEADERS)
        return packed_image(*self).planes[0]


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
        self.can_read = can_read
        self._lists_jpeg = lists_jpeg
        self._priority = int(Priority.INTERACTIVE)
        offers = self._offers()
        fourcc = next((fourcc for fourcc, offer in offers.items() if offer.default_size), next(iter(offers)))
        self.offer = offers[fourcc]
        self.current = FileFormat(fourcc, *_nearest_size(self.offer, self.offer.default_size or usual.SIZE))
        self.rate = self._default_rate()

    def on_querycap(self, answer: structs.v4l2_capability) -> None:
        """Browsers and OBS tell cameras apart by `card` and `bus_info`, and remember their choice by them."""
        device, node = self.camera.device, self.camera.device.capture_node
        card, bus_info = device.shared_name, f"platform:v4l2d-{self.camera.number}"
        if node and is_in_place(device):
            card, bus_info = node.card, node.bus_info
        answer.driver, answer.card, answer.bus_info = b"v4l2d", card.encode()[:31], bus_info.encode()[:31]
        answer.version = kernel_version()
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
        fourcc, offer = entry_at(list(self._offers().items()), entry.index)
        clear_after(entry, "type")
        entry.pixelformat, entry.description = fourcc_code(fourcc), offer.description.encode()[:31]
        entry.flags = constants.FormatFlag.COMPRESSED * offer.is_compressed

    def on_enum_framesizes(self, entry: structs.v4l2_frmsizeenum) -> None:
        size = entry_at(list(self._offer(entry.pixel_format).sizes), entry.index)
        clear_after(entry, "pixel_format")
        entry.type, entry.discrete = constants.RangeType.DISCRETE, structs.v4l2_frmsize_discrete(*size)

    def on_enum_frameintervals(self, entry: structs.v4l2_frmivalenum) -> None:
        offer, size = self._offer(entry.pixel_format), (entry.width, entry.height)
        rate = entry_at(_rates(offer, size) if _nearest_size(offer, size) == size else (), entry.index)
        clear_after(entry, "height")
        entry.type, entry.discrete = constants.RangeType.DISCRETE, structs.v4l2_fract(rate.denominator, rate.numerator)

    def on_g_fmt(self, answer: structs.v4l2_format) -> None:
        _describe(self.current, self.offer, answer)

    def on_try_fmt(self, proposal: structs.v4l2_format) -> FileFormat:
        pix, offers = proposal.fmt.pix, self._offers()
        if (fourcc := fourcc_name(pix.pixelformat)) not in offers:
            fourcc = next(iter(offers))
        nearest = FileFormat(fourcc, *_nearest_size(offers[fourcc], (pix.width, pix.height)))
        _describe(nearest, offers[fourcc], proposal)
        return nearest

    def on_s_fmt(self, proposal: structs.v4l2_format) -> None:
        self.current = self.on_try_fmt(proposal)
        self.offer = self._offer(proposal.fmt.pix.pixelformat)
        self.rate = self._default_rate()  # uvcvideo resets the rate at S_FMT too.

    def on_g_parm(self, answer: structs.v4l2_streamparm) -> None:
        check_type(answer.type)
        clear_after(answer, "type")
        capture = answer.parm.capture
        capture.capability, capture.readbuffers = constants.CAP_TIMEPERFRAME, READ_BUFFERS * self.can_read
        capture.timeperframe = structs.v4l2_fract(self.rate.denominator, self.rate.numerator)

    def on_s_parm(self, wanted: structs.v4l2_streamparm) -> None:
        check_type(wanted.type)
        seconds, frames = wanted.parm.capture.timeperframe.numerator, wanted.parm.capture.timeperframe.denominator
        rate = Fraction(frames, seconds) if seconds and frames else self._default_rate()
        self.rate = self._nearest_rate(rate)
        slowest = min(_rates(self.offer, self.current[1:]))
        if rate * 1.01 < slowest and self.current.fourcc not in h264.FORMATS:
            self.rate = max(rate, _SLOWEST_RATE)  # The daemon skips frames for it.
        self.on_g_parm(wanted)

    def _offers(self) -> dict[str, Offer]:
        offers = self.camera.offers.items()
        return {fourcc: offer for fourcc, offer in offers if offer.is_own or self._lists_jpeg or fourcc != "MJPG"}

    def _offer(self, code: int) -> Offer:
        if offer := self._offers().get(fourcc_name(code)):
            return offer
        raise refusal(errno.EINVAL)

    def _default_rate(self) -> Fraction:
        """A webcam's own default is its fastest."""
        is_webcams = self.offer.is_own and not self.offer.ranges
        return _rates(self.offer, self.current[1:])[0] if is_webcams else self._nearest_rate(Fraction(usual.FPS))

    def _nearest_rate(self, wanted: Fraction) -> Fraction:
        return min(_rates(self.offer, self.current[1:]), key=lambda rate: abs(math.log(rate / wanted)))


def _rates(offer: Offer, size: Size) -> tuple[Fraction, ...]:
    return offer.sizes.get(size) or next(iter(offer.sizes.values()))


def _nearest_size(offer: Offer, wanted: Size) -> Size:
    """For a camera's own format by uvcvideo's rule: the area that only one of the two sizes covers."""
    width, height = wanted
    if not offer.is_own:
        return min(offer.sizes, key=lambda size: abs(size[0] - width) + abs(size[1] - height))
    sizes = [(widths.nearest(width), heights.nearest(height)) for widths, heights in offer.ranges] or offer.sizes
    return min(sizes, key=lambda size: size[0] * size[1] - 2 * min(size[0], width) * min(size[1], height))


def kernel_version() -> int:
    """Every driver has the kernel's version, and programs take old paths below 3.0."""
    numbers = map(int, re.findall(r"\d+", os.uname().release))
    return sum(min(number, 255) << shift for number, shift in zip(numbers, (16, 8, 0), strict=False))


def _describe(image: FileFormat, offer: Offer, answer: structs.v4l2_format) -> None:
    check_type(answer.type)
    colours = offer.colours or Colours()
    is_limited = convertible.is_yuv(image.fourcc) and colours.range == "limited"
    described = ImageFormat(
        *image,
        planes=(image.plane,),
        colorspace=_COLORSPACES.get(colours.colorspace) or Colorspace.SRGB,
        encoding=_ENCODINGS.get(colours.encoding, YcbcrEncoding._601),
        quantization=Quantization.LIM_RANGE if is_limited else Quantization.FULL_RANGE,
    )
    write_format(described, answer)


def write_format(image: ImageFormat, answer: structs.v4l2_format) -> None:
    clear_after(answer, "type")
    answer.fmt.pix = structs.v4l2_pix_format(
        width=image.width,
        height=image.height,
        pixelformat=fourcc_code(image.fourcc),
        field=image.field,
        bytesperline=image.planes[0].bytes_per_line,
        sizeimage=image.planes[0].size,
        colorspace=image.colorspace,
        priv=constants.PIX_FMT_PRIV_MAGIC,
        ycbcr_enc=image.encoding,
        quantization=image.quantization,
    )


def clear_after(argument: ctypes.Structure, name: str) -> None:
    last = getattr(type(argument), name)
    end = last.offset + last.size
    ctypes.memset(ctypes.addressof(argument) + end, 0, ctypes.sizeof(argument) - end)
