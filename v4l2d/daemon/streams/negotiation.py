"""Setting an open node up for a request, believing only what the driver answers."""

from dataclasses import dataclass, replace

from v4l2d import errors
from v4l2d.daemon.devices import input_configuration, probe, restore
from v4l2d.daemon.devices.node import Node
from v4l2d.daemon.devices.probe import NodeInfo
from v4l2d.daemon.devices.store import NodeSettings
from v4l2d.kernel import buffers, crop, formats
from v4l2d.kernel.constants import Capability
from v4l2d.kernel.handle import Handle
from v4l2d.video.layout import Layout, packed_image

from .modes import Mode, plan_modes
from .queues.base import FrameQueue, Outlets
from .queues.mapped import MappedQueue
from .queues.read import ReadQueue
from .queues.userptr import UserPointerQueue
from .request import LARGEST_SIDE, Request

_METHODS = (
    (UserPointerQueue, Capability.STREAMING),
    (MappedQueue, Capability.STREAMING),
    (ReadQueue, Capability.READWRITE),
)


@dataclass(frozen=True)
class Running:
    """A camera that has been started."""

    queue: FrameQueue
    fps: float
    info: NodeInfo


def start_camera(handle: Handle, node: Node, settings: NodeSettings, request: Request, outlets: Outlets) -> Running:
    info = _prepare(handle, node, settings)
    *earlier, last = plan_modes(info, request, handle.name)
    for mode in earlier:
        try:
            return _start_in(mode, handle, info, request, outlets)
        except errors.NoBandwidth:
            buffers.claim(handle, info.capabilities.capture_type)  # Frees the buffers, which pin the format.
    return _start_in(last, handle, info, request, outlets)


def predict(handle: Handle, info: NodeInfo, settings: NodeSettings, request: Request) -> tuple[Layout, float]:
    """What `start_camera` would arrive at. Changes nothing."""
    mode = plan_modes(with_users_crop(info, settings), request, handle.name)[0]
    image = formats.try_format(handle, info.capabilities.capture_type, mode.fourcc, mode.width, mode.height)
    return Layout(image or packed_image(mode.fourcc, mode.width, mode.height), mode.compressed), mode.fps


def with_users_crop(info: NodeInfo, settings: NodeSettings) -> NodeInfo:
    """The node as it will be once a crop that another program left has been undone."""
    if not info.crop.settable:
        return info
    return replace(info, crop=replace(info.crop, current=settings.crop or info.crop.limits["capture"].default))


def _prepare(handle: Handle, node: Node, settings: NodeSettings) -> NodeInfo:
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


def _start_in(mode: Mode, handle: Handle, info: NodeInfo, request: Request, outlets: Outlets) -> Running:
    buffer_type = info.capabilities.capture_type
    image = formats.set_format(handle, buffer_type, mode.fourcc, mode.width, mode.height)
    crop.reset_compose(handle, image.width, image.height)
    fps = formats.set_rate(handle, buffer_type, mode.fps) or info.video.configuration.fps
    if max(image.width, image.height) > LARGEST_SIDE or not (image.planes and all(p.size for p in image.planes)):
        raise errors.NotSupported(
            f"The driver of {handle.name} chose an unusable size, {image.width}x{image.height}. Ask for another."
        )
    compressed = any(entry.compressed for entry in info.video.formats if entry.fourcc == image.fourcc)
    info = probe.with_crop(handle, info)  # A format can move the crop, and on USB cameras its limits.
    io = "mmap" if request.transport == "dmabuf" else request.io
    for kind, capability in _METHODS:
        if io in ("auto", kind.io) and info.capabilities.has(capability):
            queue = kind(handle, buffer_type, Layout(image, compressed), outlets)
            if _try(queue, request):
                return Running(queue, fps, info)
    way_out = "Use libcamera for it." if io == "auto" else "Leave the method open, with another transport if need be."
    raise errors.NotSupported(f"{handle.name} cannot capture {image.fourcc} with io={io}. {way_out}")


def _try(queue: FrameQueue, request: Request) -> bool:
    try:
        started = queue.start()
        if started and request.transport == "dmabuf" and isinstance(queue, MappedQueue):
            queue.export(0)  # So that a driver without EXPBUF fails the call, not the stream.
    except BaseException:
        queue.close()
        raise
    return started
