"""The timings of digital inputs such as HDMI."""

import errno
from dataclasses import dataclass, field

from v4l2d import errors

from . import ioctls, structs
from .handle import Handle


@dataclass(frozen=True)
class Timings:
    width: int
    height: int
    interlaced: bool
    pixel_clock: int
    fps: float
    raw: bytes = field(compare=False, repr=False)

    @property
    def name(self) -> str:
        """Such as `1280x720p60`. Interlaced timings go by their field rate, as in `1920x1080i50`."""
        scan, rate = ("i", self.fps * 2) if self.interlaced else ("p", self.fps)
        return f"{self.width}x{self.height}{scan}{round(rate, 2):g}"

    def resembles(self, other: "Timings") -> bool:
        """Receivers measure the clock, so two readings of one signal differ a little."""
        same_picture = (self.width, self.height, self.interlaced) == (other.width, other.height, other.interlaced)
        return same_picture and abs(self.fps - other.fps) < 0.5


def _decode(answer: structs.v4l2_dv_timings) -> Timings:
    bt = answer.bt
    columns = bt.width + bt.hfrontporch + bt.hsync + bt.hbackporch
    rows = bt.height + bt.vfrontporch + bt.vsync + bt.vbackporch
    if bt.interlaced:
        rows += bt.il_vfrontporch + bt.il_vsync + bt.il_vbackporch
    fps = bt.pixelclock / (columns * rows) if columns * rows else 0.0
    return Timings(bt.width, bt.height, bool(bt.interlaced), bt.pixelclock, fps, bytes(answer))


def get_timings(handle: Handle) -> Timings | None:
    """None if the current input is not a digital one."""
    answer = structs.v4l2_dv_timings()
    return _decode(answer) if handle.ask(ioctls.VIDIOC_G_DV_TIMINGS, answer) else None


def list_timings(handle: Handle) -> list[Timings]:
    entries = handle.each(ioctls.VIDIOC_ENUM_DV_TIMINGS, structs.v4l2_enum_dv_timings)
    return [_decode(entry.timings) for entry in entries]


def detect_timings(handle: Handle) -> Timings | None:
    """What the source sends now; None if the driver cannot tell. Raises `NoSignal`."""
    answer = structs.v4l2_dv_timings()
    expected = (errno.ERANGE, errno.ENOTTY, errno.EINVAL, errno.ENODATA)
    failure = handle.attempt(ioctls.VIDIOC_QUERY_DV_TIMINGS, answer, *expected)
    if failure == errno.ERANGE:
        raise errors.NoSignal(
            f"The signal at {handle.name} is outside its range. Choose a lower resolution at the source."
        )
    return None if failure else _decode(answer)


def set_timings(handle: Handle, timings: Timings) -> bool:
    argument = structs.v4l2_dv_timings.from_buffer_copy(timings.raw)
    return handle.change(ioctls.VIDIOC_S_DV_TIMINGS, argument, "timings")
