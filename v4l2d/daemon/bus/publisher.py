"""Keeping the objects on the bus in step with the devices and the streams."""

from v4l2d.common import names
from v4l2d.daemon.devices.device import PluggedDevice
from v4l2d.daemon.devices.registry import Registry
from v4l2d.daemon.devices.resolver import Resolver
from v4l2d.daemon.devices.sharing import Sharing, covered_path
from v4l2d.daemon.devices.transfer import Transfer
from v4l2d.daemon.devices.virtual import VirtualDevice
from v4l2d.daemon.negotiation.request import Client
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.sources.settings import ControlSettings
from v4l2d.daemon.sources.source import Owner, Source
from v4l2d.daemon.sources.v4l2.settings import InputSettings
from v4l2d.daemon.streams.manager import StreamManager
from v4l2d.daemon.streams.stream import ClientStream
from v4l2d.kernel.constants import Capability
from v4l2d.kernel.controls import Value
from v4l2d.kernel.crop import can_have_limits

from .access import Access, Callers
from .bridge import BridgeProxy
from .interfaces.controls import ControlsInterface, typed_values
from .interfaces.device import DeviceInterface, NodeInterface, NodelessInterface
from .interfaces.manager import DelegationInterface, ManagerInterface
from .interfaces.video_capture import (
    CropInterface,
    FixedCropInterface,
    StreamInterface,
    TunerInterface,
    VideoCaptureInterface,
    describe_client,
)
from .interfaces.virtual import VirtualCameraCalls, VirtualCameraInterface
from .tree import Interface, Tree, device_path, node_path, stream_path


class Publisher:
    def __init__(
        self,
        tree: Tree,
        manager: StreamManager,
        registry: Registry,
        store: Store,
        access: Access,
        bridge: BridgeProxy,
        callers: Callers,
        virtual: VirtualCameraCalls,
    ) -> None:
        self._tree = tree
        self._manager = manager
        self._registry = registry
        self._store = store
        self._access = access
        self._bridge = bridge
        self._sharing = Sharing(registry, store)
        self._resolver = Resolver(registry, store)
        transfer = Transfer(registry, store, self._resolver, self._sharing)
        root = ManagerInterface(
            manager, registry, store, self._resolver, transfer, access, bridge, self._sharing, virtual, tree
        )
        self._root = {names.MANAGER: root, names.DELEGATION: DelegationInterface(bridge, callers, registry)}
        # The node objects of each published device, with the formats that they had.
        self._nodes: dict[PluggedDevice, dict[str, object]] = {}
        registry.changed.connect(self._devices_changed)
        registry.controls_changed.connect(self._controls_changed)
        manager.use_changed.connect(self._use_changed)
        manager.stream_changed.connect(self._publish_stream)
        manager.stream_ended.connect(self._stream_ended)
        manager.blocked_changed.connect(lambda device_id: self._devices_changed(registry.present([device_id])))
        manager.rules_changed.connect(lambda: tree.signal(names.ROOT, names.MANAGER, "RulesChanged"))
        manager.capture_denied.connect(self._capture_denied)
        self._publish_manager()

    def _devices_changed(self, devices: list[PluggedDevice]) -> None:
        # Removals go first, since a new device may take over an id.
        for device in sorted(devices, key=lambda device: device.present):
            if device.present:
                self._publish_device(device)
            elif device in self._nodes:
                for path in (device_path(device), *self._nodes.pop(device)):
                    self._tree.withdraw(path)
        for stream in self._manager.streams:
            if stream.source.device in devices and stream_path(stream) in self._tree.objects:
                self._publish_stream(stream)
        self._publish_manager()

    def _use_changed(self, owner: Owner) -> None:
        """A start waits for this, so only the interfaces that have `Mode` and `InUse` are read."""
        if (device := self._registry.devices.get(owner.id)) is owner:
            for source in device.sources.values():
                self._tree.update(node_path(source), names.VIDEO_CAPTURE)
            self._tree.update(device_path(device), names.DEVICE)
            self._tree.update(device_path(device), names.VIDEO_CAPTURE)

    def _publish_manager(self) -> None:
        self._tree.publish(names.ROOT, self._root)

    def _publish_device(self, device: PluggedDevice) -> None:
        """Nodes come before their device and go after it, so that `Nodes` never names a missing object."""
        sources = {node_path(source): source for source in device.sources.values()}
        before = self._nodes.get(device, {})
        self._nodes[device] = {path: source.listed_formats for path, source in sources.items()}
        covered = not self._bridge.error(device) and covered_path(device, self._store.share(device.id))
        for path, source in sources.items():
            node = device.nodes.get(source.name)
            facts = NodeInterface(node, node.record.path == covered) if node else NodelessInterface(device, source)
            self._tree.publish(path, {names.NODE: facts, **self._features(device, source)})
        own = DeviceInterface(device, self._resolver, self._store, self._sharing, self._bridge, self._manager)
        features = self._features(device, device.camera) if device.camera else {}
        if isinstance(device, VirtualDevice):
            features[names.VIRTUAL_CAMERA] = VirtualCameraInterface(device)
        self._tree.publish(device_path(device), {names.DEVICE: own, **features})
        for path, formats in before.items():
            if path not in sources:
                self._tree.withdraw(path)
            elif formats != sources[path].listed_formats:
                self._signal(sources[path], names.VIDEO_CAPTURE, "FormatsChanged")

    def _features(self, device: PluggedDevice, source: Source) -> dict[str, Interface]:
        controls = ControlsInterface(source, ControlSettings(source, self._store))
        if (node := device.nodes.get(source.name)) is None:
            capture = VideoCaptureInterface(source, self._manager, None)
            return {names.VIDEO_CAPTURE: capture, names.CROP: FixedCropInterface(device), names.CONTROLS: controls}
        info, inputs = node.info, InputSettings(node, self._store)
        features: dict[str, Interface] = {}
        # A node of libcamera's pipeline could show the sensor of another camera, past that one's rules.
        can_capture = info.kind == "capture" and not device.libcamera_id
        if can_capture:
            features[names.VIDEO_CAPTURE] = VideoCaptureInterface(node, self._manager, inputs)
        if can_have_limits(info.capabilities):
            features[names.CROP] = CropInterface(inputs)
        if can_capture or (info.has_controls and info.kind != "capture"):
            features[names.CONTROLS] = controls
        if info.capabilities.has(Capability.TUNER):
            features[names.TUNER] = TunerInterface(inputs)
        return features

    def _controls_changed(self, node: Source, values: dict[str, Value]) -> None:
        self._signal(node, names.CONTROLS, "ControlsChanged", typed_values(values))

    def _signal(self, node: Source, interface: str, member: str, *values: object) -> None:
        """Send a signal from the node, and from its device too if this is the device's capture node."""
        device = self._registry.devices.get(node.device.id)
        stands_in = device is not None and node is device.camera
        for path in (node_path(node), *([device_path(node.device)] if stands_in else ())):
            if interface in self._tree.objects.get(path, ()):
                self._tree.signal(path, interface, member, *values)

    def _capture_denied(self, source: Source, client: Client, reason: str) -> None:
        details = describe_client(client) | {"Reason": reason}
        self._tree.signal(names.ROOT, names.MANAGER, "CaptureDenied", device_path(source.device), details)

    def _publish_stream(self, stream: ClientStream) -> None:
        self._tree.publish(stream_path(stream), {names.STREAM: StreamInterface(stream, self._manager, self._access)})

    def _stream_ended(self, stream: ClientStream) -> None:
        if stream.cause:
            self._publish_stream(stream)
        self._tree.signal(stream_path(stream), names.STREAM, "Ended", stream.reason, to=stream.client.bus_name)
        self._tree.withdraw(stream_path(stream))
