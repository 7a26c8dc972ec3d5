"""Setting an open node up for a mode, believing only what the driver answers."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from fractions import Fraction

from v4l2d import errors
from v4l2d.common.protocol import LARGEST_SIDE
from v4l2d.daemon.negotiation.demand import CameraFormat, Mode
from v4l2d.daemon.settings.schema import NodeSettings
from v4l2d.daemon.streams.router import Router
from v4l2d.kernel import buffers, crop, formats
from v4l2d.kernel.constants import Capability, Field
from v4l2d.kernel.formats import ImageFormat
from v4l2d.kernel.handle import Handle
from v4l2d.video.geometry import BOTTOM_FIRST, PROGRESSIVE, TOP_FIRST, Geometry
from v4l2d.video.layout import Layout

from . import inputs as input_configuration
from . import probe, restore
from .mmap_queue import LendingQueue, MappedQueue
from .node import Node
from .probe import NodeInfo
from .queue import FrameQueue
from .read_queue import ReadQueue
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
class Running:
    """A camera that has its format and its buffers."""

    camera: CameraFormat
    queue: FrameQueue
    info: NodeInfo


def prepare(handle: Handle, node: Node, settings: NodeSettings) -> NodeInfo:
    """Put back the input, the standard and the crop, and return the modes that the node has with them."""
    info = node.info
    buffers.claim(handle, info.capabilities.capture_type)
    restore.restore_input_configuration(handle, node, settings)
    input_configuration.follow_signal(handle)
    if probe.read_input_configuration(handle, info.video.standards) != info.video.configuration:
        info = probe.with_crop(handle, probe.with_video(handle, info))
    if not info.crop.settable and not settings.crop:
        return info
    restore.restore_crop(handle, node, info.crop, settings.crop)
    return probe.with_crop(handle, info)


def with_users_crop(info: NodeInfo, settings: NodeSettings) -> NodeInfo:
    """The node as `prepare` will leave it, once a crop that another program left has been undone."""
    if not info.crop.settable:
        return info
    return replace(info, crop=replace(info.crop, current=settings.crop or info.crop.limits["capture"].default))


def geometry_of(image: ImageFormat, info: NodeInfo) -> Geometry:
    """A capture card scales its crop to the image, whatever the proportions. A webcam's pixels are square."""
    source, limits = info.video.configuration, info.crop.limits.get("capture")
    is_525_lines = bool(source.standard and source.standard.bits & _STD_525_60)
    orders = {
        Field.INTERLACED: BOTTOM_FIRST if is_525_lines else TOP_FIRST,
        Field.INTERLACED_TB: TOP_FIRST,
        Field.INTERLACED_BT: BOTTOM_FIRST,
    }
    order = next((name for field, name in orders.items() if field == image.field), PROGRESSIVE)
    if limits and (source.standard or source.timings) and all((*limits.pixel_aspect, *limits.default[2:])):
        area, (tall, wide) = info.crop.current or limits.default, limits.pixel_aspect
        shape = Fraction(wide * area.width, tall * max(area.height, 1))
    elif source.standard:  # Many USB grabbers report no limits. They give the whole 4:3 picture.
        shape = Fraction(4, 3)
    else:
        return Geometry(field_order=order)
    aspect = (shape * image.height / max(image.width, 1)).limit_denominator(1000)
    return Geometry(aspect if 1 / 16 < aspect < 16 and abs(aspect - 1) > 0.005 else Fraction(1), order)


def try_mode(handle: Handle, info: NodeInfo, mode: Mode) -> CameraFormat:
    """What `configure` would arrive at. Changes nothing."""
    image = formats.try_format(handle, info.capabilities.capture_type, mode.fourcc, *mode.size)
    if image is None:
        return CameraFormat.expected(mode)
    return CameraFormat(mode, Layout(image, mode.compressed), mode.fps, geometry_of(image, info))


def configure(handle: Handle, info: NodeInfo, mode: Mode, io: str, router: Router, cleanup: ExitStack) -> Running:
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
            queue = kind(handle, buffer_type, Layout(image, compressed), router)
            with ExitStack() as attempt:
                attempt.callback(queue.close)
                if queue.allocate():
                    cleanup.push(attempt.pop_all())
                    return Running(
                        CameraFormat(mode, queue.layout, fps, geometry_of(queue.layout.image, info)), queue, info
                    )
    way_out = "Use libcamera for it." if io == "auto" else "Leave the method open, with another transport if need be."
    method = "mmap" if io == "dmabuf" else io
    raise errors.NotSupported(f"{handle.name} cannot capture {image.fourcc} with io={method}. {way_out}")
