"""Crop limits and the crop rectangle."""

import errno
from dataclasses import dataclass
from typing import NamedTuple

from . import ioctls, structs
from .capabilities import Capabilities
from .constants import BufferType, Capability, SelectionTarget
from .handle import Handle

_M2M = Capability.VIDEO_M2M | Capability.VIDEO_M2M_MPLANE
# Before Linux 4.13 a multi-planar driver took only one of the two spellings of a type.
_CAPTURE_TYPES = (BufferType.VIDEO_CAPTURE, BufferType.VIDEO_CAPTURE_MPLANE)
_TYPES = {
    "capture": (Capability.VIDEO_CAPTURE | Capability.VIDEO_CAPTURE_MPLANE | _M2M, _CAPTURE_TYPES),
    "output": (
        Capability.VIDEO_OUTPUT | Capability.VIDEO_OUTPUT_MPLANE | _M2M,
        (BufferType.VIDEO_OUTPUT, BufferType.VIDEO_OUTPUT_MPLANE),
    ),
    "overlay": (Capability.VIDEO_OVERLAY, (BufferType.VIDEO_OVERLAY,)),
}


class Rect(NamedTuple):
    left: int = 0
    top: int = 0
    width: int = 0
    height: int = 0

    @classmethod
    def of(cls, rect: structs.v4l2_rect) -> "Rect":
        return cls(rect.left, rect.top, rect.width, rect.height)

    def overlaps(self, other: "Rect") -> bool:
        return (
            self.left < other.left + other.width
            and other.left < self.left + self.width
            and self.top < other.top + other.height
            and other.top < self.top + self.height
        )

    def __str__(self) -> str:
        return f"{self.width}x{self.height}{self.left:+}{self.top:+}"


@dataclass(frozen=True)
class CropLimits:
    bounds: Rect = Rect()  # noqa: RUF009
    default: Rect = Rect()  # noqa: RUF009
    pixel_aspect: tuple[int, int] = (0, 0)


def can_have_limits(capabilities: Capabilities) -> bool:
    return any(capabilities.has(flags) for flags, _ in _TYPES.values())


def query_limits(handle: Handle, capabilities: Capabilities) -> dict[str, CropLimits]:
    """CROPCAP's answer for each buffer type of the node that gives one."""
    limits = {}
    for name, (flags, spellings) in _TYPES.items():
        for spelling in spellings if capabilities.has(flags) else ():
            answer = structs.v4l2_cropcap(type=spelling)
            if handle.ask(ioctls.VIDIOC_CROPCAP, answer):
                aspect = (answer.pixelaspect.numerator, answer.pixelaspect.denominator)
                limits[name] = CropLimits(Rect.of(answer.bounds), Rect.of(answer.defrect), aspect)
                break
    return limits


def get_crop(handle: Handle) -> Rect | None:
    """The capture crop; None from drivers such as uvcvideo, which answer CROPCAP but cannot crop."""
    for spelling in _CAPTURE_TYPES:
        selection = structs.v4l2_selection(type=spelling, target=SelectionTarget.CROP)
        if handle.ask(ioctls.VIDIOC_G_SELECTION, selection):
            return Rect.of(selection.r)
        crop = structs.v4l2_crop(type=spelling)
        if handle.ask(ioctls.VIDIOC_G_CROP, crop):
            return Rect.of(crop.c)
    return None


def offers_cropping(handle: Handle) -> bool:
    """Whether the driver has a call that sets the crop. Type 0 is invalid, so asking changes nothing."""
    probes = (
        (ioctls.VIDIOC_S_SELECTION, structs.v4l2_selection(target=SelectionTarget.CROP_BOUNDS)),
        (ioctls.VIDIOC_S_CROP, structs.v4l2_crop()),
    )
    refusals = (errno.ENOTTY, errno.EINVAL, errno.ENODATA, errno.EBUSY)
    return any(handle.attempt(request, probe, *refusals) != errno.ENOTTY for request, probe in probes)


def set_crop(handle: Handle, wanted: Rect) -> Rect | None:
    """Return what the driver made of the rectangle, or None if it would not crop."""
    rect = structs.v4l2_rect(*wanted)
    for spelling in _CAPTURE_TYPES:
        selection = structs.v4l2_selection(type=spelling, target=SelectionTarget.CROP, r=rect)
        if handle.change(ioctls.VIDIOC_S_SELECTION, selection, "crop") or handle.change(
            ioctls.VIDIOC_S_CROP, structs.v4l2_crop(type=spelling, c=rect), "crop"
        ):
            return get_crop(handle)
    return None


def reset_compose(handle: Handle, width: int, height: int) -> None:
    """Undo a compose rectangle left behind, which would put the picture in a corner of the frame."""
    selection = structs.v4l2_selection(type=BufferType.VIDEO_CAPTURE, target=SelectionTarget.COMPOSE)
    whole = Rect(0, 0, width, height)
    if handle.ask(ioctls.VIDIOC_G_SELECTION, selection) and Rect.of(selection.r) != whole:
        selection.r = structs.v4l2_rect(*whole)
        handle.change(ioctls.VIDIOC_S_SELECTION, selection, "crop")
