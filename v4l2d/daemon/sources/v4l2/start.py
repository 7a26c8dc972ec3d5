"""Setting an open node up for a mode, believing only what the driver answers."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from fractions import Fraction

from v4l2d import errors
from v4l2d.common.protocol import LARGEST_SIDE
from v4l2d.daemon.settings.schema import NodeSettings
from v4l2d.daemon.sources.frames import FrameReceiver
from v4l2d.daemon.sources.source import CameraFormat, Mode, ModeList, Owner
from v4l2d.kernel import buffers, crop, formats
from v4l2d.kernel.constants import Capability, Field
from v4l2d.kernel.formats import ImageFormat
from v4l2d.kernel.handle import Handle
from v4l2d.video.geometry import BOTTOM_FIRST, PROGRESSIVE, TOP_FIRST, Geometry
from v4l2d.video.layout import Layout, data_rows

from . import inputs, probe
from .framing import NoteQuirk, framer_for, woven_field
from .mmap_queue import LendingQueue, MappedQueue
from .probe import NodeInfo
from .queue import FrameQueue, ReadQueue
from .userptr_queue import UserPointerQueue

_STD_525_60 = 0xF900
_QUEUES: dict[str, tuple[type[FrameQueue], ...]] = {
    "auto": (UserPointerQueue, MappedQueue, ReadQueue),
    "userptr": (UserPointerQueue,),
    "mmap": (MappedQueue,),
    "read": (ReadQueue,),
    "dmabuf": (LendingQueue,),
}


@dataclass(frozen=True)
class Configured:
    """A node that has its format and its buffers."""

    camera: CameraFormat
    queue: FrameQueue
    info: NodeInfo


def modes_of(info: NodeInfo, wanted_crop: crop.Rect | None) -> ModeList:
    """With no crop wanted, the default one counts: a start undoes a crop that another program has left."""
    limits, video = info.crop.settable_limits, info.video
    area = limits and (wanted_crop or limits.default)
    size = (area.width, area.height) if area else video.current_size
    return ModeList(video.formats, size, video.configuration.fps, "" if video.formats else info.error)


def prepare(handle: Handle, info: NodeInfo, stored: NodeSettings, device: Owner) -> NodeInfo:
    """Put back the input, the standard and the crop, and return what the node offers with them."""
    buffers.claim(handle, info.capabilities.capture_type)
    inputs.restore_input(handle, stored, device)
    inputs.follow_signal(handle)
    if probe.read_input_configuration(handle, info.video.standards) != info.video.configuration:
        info = probe.with_crop(handle, probe.with_video(handle, info))
    if not info.crop.settable and not stored.crop:
        return info
    inputs.restore_crop(handle, info.crop.settable_limits, stored.crop, device)
    return probe.with_crop(handle, info)


def geometry_of(image: ImageFormat, info: NodeInfo) -> Geometry:
    """A capture card scales its crop to the image, whatever the proportions. A webcam's pixels are square."""
    source, limits = info.video.configuration, info.crop.limits.get("capture")
    is_525_lines = bool(source.standard and source.standard.bits & _STD_525_60)
    orders = {
        Field.INTERLACED: BOTTOM_FIRST if is_525_lines else TOP_FIRST,
        **dict.fromkeys((Field.INTERLACED_TB, Field.SEQ_TB), TOP_FIRST),
        **dict.fromkeys((Field.INTERLACED_BT, Field.SEQ_BT), BOTTOM_FIRST),
    }
    order = next((name for field, name in orders.items() if field == image.field), PROGRESSIVE)
    if limits and (source.standard or source.timings) and all((*limits.pixel_aspect, *limits.default[2:])):
        area, (tall, wide) = info.crop.current or limits.default, limits.pixel_aspect
        shape = Fraction(wide * area.width, tall * max(area.height, 1))
    elif source.standard:  # Many USB grabbers report no limits. They give the whole 4:3 picture.
        shape = Fraction(4, 3)
    else:
        is_one_field = image.field in (Field.TOP, Field.BOTTOM, Field.ALTERNATE)  # It has every other row.
        return Geometry(Fraction(1, 2 if is_one_field else 1), order)
    aspect = (shape * image.height / max(image.width, 1)).limit_denominator(1000)
    return Geometry(aspect if 1 / 16 < aspect < 16 and abs(aspect - 1) > 0.005 else Fraction(1), order)


def _as_delivered(mode: Mode, stored: Layout, fps: float, info: NodeInfo) -> CameraFormat:
    """`stored` is the layout of the driver's buffers."""
    image = replace(stored.image, field=woven_field(stored) or stored.image.field)
    entries = (entry for entry in info.video.formats if entry.fourcc == image.fourcc)
    rows = max((data_rows(entry, image.width, image.height) for entry in entries), default=0)
    return CameraFormat(mode, Layout(image, stored.compressed, rows), fps, geometry_of(image, info))


def try_mode(handle: Handle, info: NodeInfo, mode: Mode) -> CameraFormat:
    """What `configure` would arrive at. Changes nothing."""
    image = formats.try_format(handle, info.capabilities.capture_type, mode.fourcc, *mode.size)
    if image is None:
        return CameraFormat.expected(mode)
    return _as_delivered(mode, Layout(image, mode.compressed), mode.fps, info)


def configure(
    handle: Handle,
    info: NodeInfo,
    mode: Mode,
    io: str,
    receiver: FrameReceiver,
    note_quirk: NoteQuirk,
    cleanup: ExitStack,
) -> Configured:
    """Everything but turning the camera on. `io` is a method, `auto` or `dmabuf`. `cleanup` closes the queue."""
    buffer_type = info.capabilities.capture_type
    image = formats.set_format(handle, buffer_type, mode.fourcc, *mode.size)
    crop.reset_compose(handle, image.width, image.height)
    fps = formats.set_rate(handle, buffer_type, mode.fps) or info.video.configuration.fps
    if max(image.width, image.height) > LARGEST_SIDE or not (image.planes and all(p.size for p in image.planes)):
        raise errors.NotSupported(
            f"The driver of {handle.name} chose an unusable size, {image.width}x{image.height}. Ask for another."
        )
    compressed = any(entry.compressed for entry in info.video.formats if entry.fourcc == image.fourcc)
    info = probe.with_crop(handle, info)  # A format can move the crop, and on USB cameras its limits.
    for kind in _QUEUES[io]:
        if info.capabilities.has(Capability.READWRITE if kind is ReadQueue else Capability.STREAMING):
            queue = kind(handle, buffer_type, Layout(image, compressed), fps, receiver)
            with ExitStack() as attempt:
                attempt.callback(queue.close)
                if queue.allocate():
                    cleanup.push(attempt.pop_all())
                    camera = _as_delivered(mode, queue.layout, fps, info)
                    queue.framer, queue.layout = framer_for(queue.layout, note_quirk), camera.layout
                    return Configured(camera, queue, info)
    way_out = "It may need libcamera." if io == "auto" else "Leave the method open, with another transport if need be."
    method = "mmap" if io == "dmabuf" else io
    raise errors.NotSupported(f"{handle.name} cannot capture {image.fourcc} with io={method}. {way_out}")
