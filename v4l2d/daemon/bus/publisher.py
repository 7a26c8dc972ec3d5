"""Keeping the objects on the bus in step with the devices and the streams."""

from v4l2d.common import names
from v4l2d.common.protocol import Reason
from v4l2d.daemon.devices.device import Device
from v4l2d.daemon.devices.node import Node
from v4l2d.daemon.devices.resolver import Directory
from v4l2d.daemon.devices.settings import Settings
from v4l2d.daemon.streams.manager import Hub
from v4l2d.daemon.streams.stream import Stream
from v4l2d.kernel.constants import Capability
from v4l2d.kernel.controls import Value
from v4l2d.kernel.crop import can_have_limits
from v4l2d.kernel.formats import FormatInfo

from .access import Access
from .interfaces.controls import ControlsFace, typed_values
from .interfaces.crop import CropFace
from .interfaces.device import DeviceFace
from .interfaces.manager import ManagerFace
from .interfaces.node import NodeFace
from .interfaces.stream import StreamFace
from .interfaces.tuner import TunerFace
from .interfaces.video_capture import VideoCaptureFace
from .paths import device_path, node_path, stream_path
from .tree import Face, Tree


class Publisher:
    def __init__(self, tree: Tree, hub: Hub, access: Access) -> None:
        self._tree = tree
        self._hub = hub
        self._access = access
        self._directory = Directory(hub.registry, hub.store)
        # The node objects of each published device, with the formats that they had.
        self._nodes: dict[Device, dict[str, tuple[FormatInfo, ...]]] = {}
        hub.registry.changed.connect(self._devices_changed)
        hub.registry.controls_changed.connect(self._controls_changed)
        hub.stream_changed.connect(self._publish_stream)
        hub.stream_ended.connect(self._stream_ended)
        hub.blocked_changed.connect(self._publish_manager)
        self._publish_manager()

    def _devices_changed(self, devices: list[Device]) -> None:
        # Removals go first, since a newcomer may take over an id.
        for device in sorted(devices, key=lambda device: device.present):
            if device.present:
                self._publish_device(device)
            elif device in self._nodes:
                for path in (device_path(device), *self._nodes.pop(device)):
                    self._tree.withdraw(path)
        for stream in self._hub.streams:
            if stream.node.device in devices and stream_path(stream) in self._tree.objects:
                self._publish_stream(stream)
        self._publish_manager()

    def _publish_manager(self) -> None:
        self._tree.publish(names.ROOT, {names.MANAGER: ManagerFace(self._hub, self._directory)})

    def _publish_device(self, device: Device) -> None:
        """Nodes come before their device and go after it, so that `Nodes` never names a missing object."""
        nodes = {node_path(node): node for node in device.nodes.values()}
        before = self._nodes.get(device, {})
        self._nodes[device] = {path: node.info.video.formats for path, node in nodes.items()}
        for path, node in nodes.items():
            self._tree.publish(path, {names.NODE: NodeFace(node), **self._features(node)})
        own = DeviceFace(device, self._directory, self._hub.store)
        features = self._features(device.capture_node) if device.capture_node else {}
        self._tree.publish(device_path(device), {names.DEVICE: own, **features})
        for path, formats in before.items():
            if path not in nodes:
                self._tree.withdraw(path)
            elif formats != nodes[path].info.video.formats:
                self._signal(nodes[path], names.VIDEO_CAPTURE, "FormatsChanged")

    def _features(self, node: Node) -> dict[str, Face]:
        info, settings = node.info, Settings(node, self._hub.store)
        captures = info.kind == "capture"
        offers: tuple[tuple[str, bool, Face], ...] = (
            (names.VIDEO_CAPTURE, captures, VideoCaptureFace(node, settings, self._hub)),
            (names.CROP, can_have_limits(info.capabilities), CropFace(node, settings)),
            (names.CONTROLS, captures or info.has_controls, ControlsFace(node, settings)),
            (names.TUNER, info.capabilities.has(Capability.TUNER), TunerFace(node, settings)),
        )
        return {interface: face for interface, applies, face in offers if applies}

    def _controls_changed(self, node: Node, values: dict[str, Value]) -> None:
        self._signal(node, names.CONTROLS, "ControlsChanged", typed_values(values))

    def _signal(self, node: Node, interface: str, member: str, *values: object) -> None:
        """From the node, and from its device if that stands in for it."""
        stands_in = node is node.device.capture_node
        for path in (node_path(node), *([device_path(node.device)] if stands_in else ())):
            if interface in self._tree.objects.get(path, ()):
                self._tree.signal(path, interface, member, *values)

    def _publish_stream(self, stream: Stream) -> None:
        self._tree.publish(stream_path(stream), {names.STREAM: StreamFace(stream, self._hub, self._access)})

    def _stream_ended(self, stream: Stream, reason: Reason) -> None:
        self._tree.signal(stream_path(stream), names.STREAM, "Ended", reason, to=stream.client.bus_name)
        self._tree.withdraw(stream_path(stream))
