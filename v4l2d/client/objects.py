"""Devices and nodes. Attributes hold what was true when the object was fetched; methods ask the daemon."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, BinaryIO, Generic, TypeVar, Unpack

from v4l2d import errors
from v4l2d.common import names

from .connection import Objects, connect
from .frames import Format
from .grant import CaptureCall, Grant
from .options import CaptureOptions, SnapshotOptions, capture_variants, fitting, variants, wait_for
from .records import Control, Crop, Rectangle, Value, VirtualInfo
from .stream import Stream

if TYPE_CHECKING:
    from .modes import OfferedMode

_T = TypeVar("_T")
_FEATURES = {
    names.VIDEO_CAPTURE: "captures no video",
    names.CROP: "has no picture to crop",
    names.CONTROLS: "has no controls",
    names.TUNER: "has no tuner",
}


class Property(Generic[_T]):
    """An attribute that holds the D-Bus property of the same name."""

    def __init__(self, interface: str, if_missing: Callable[[], _T] | None = None) -> None:
        """`if_missing` makes the value of a property that an older daemon lacks."""
        self._interface = interface
        self._if_missing = if_missing

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name.title().replace("_", "")

    def __get__(self, remote: "RemoteObject", _: type) -> _T:
        if remote is None:  # Looked up on the class, as by help().
            return self
        values = remote.interface(self._interface)
        value: _T = self._if_missing() if self._if_missing and self._name not in values else values[self._name]
        return value


class RemoteObject:
    def __init__(self, bus: str, object_path: str, objects: Objects) -> None:
        self.object_path = object_path
        self.interfaces = objects[object_path]  # All its properties, under their D-Bus names.
        self._bus = bus

    def __str__(self) -> str:
        return self.object_path

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self}>"

    def interface(self, name: str) -> dict[str, Any]:
        if name not in self.interfaces:
            raise errors.NotSupported(f"{self} {_FEATURES[name]}. `v4l2dctl info` shows what its nodes can do.")
        return self.interfaces[name]

    def _call(self, interface: str, member: str, signature: str = "", *values: Any) -> Any:
        self.interface(interface)
        with connect(self._bus) as connection:
            results = connection.call(self.object_path, interface, member, signature, *values)
        return results[0] if len(results) == 1 else results

    def _current(self, interface: str) -> dict[str, Any]:
        """The properties of an interface as they are now, and not as they were when this object was fetched."""
        with connect(self._bus) as connection:
            return connection.properties(self.object_path, interface)


class Features(RemoteObject):
    """What a node can do. A device does the same through its capture node."""

    inputs = Property[list[dict[str, Any]]](names.VIDEO_CAPTURE)
    input = Property[int](names.VIDEO_CAPTURE)
    audio_inputs = Property[list[dict[str, Any]]](names.VIDEO_CAPTURE)
    audio_input = Property[int](names.VIDEO_CAPTURE)
    standards = Property[list[str]](names.VIDEO_CAPTURE)
    standard = Property[str](names.VIDEO_CAPTURE)
    timings = Property[dict[str, Any]](names.VIDEO_CAPTURE)
    mode = Property[dict[str, Any]](names.VIDEO_CAPTURE, dict)
    default_format = Property[dict[str, Any]](names.VIDEO_CAPTURE, dict)
    presets = Property[list[str]](names.CONTROLS, list)
    has_privacy = Property[bool](names.CONTROLS, bool)

    @property
    def can_capture(self) -> bool:
        return names.VIDEO_CAPTURE in self.interfaces

    @property
    def crop(self) -> Crop:
        return Crop.from_bus(self.interface(names.CROP))

    def capture(self, **options: Unpack[CaptureOptions]) -> Stream:
        if options.get("transport") == "pipe":
            raise errors.InvalidArgument("A pipe gives bytes, not frames. Use `open_pipe` for it.")
        return Stream(request_capture(self, {**options, "transport": options.get("transport") or "shared"}))

    def open_pipe(self, **options: Unpack[CaptureOptions]) -> tuple[BinaryIO, Format]:
        """Capture into a pipe, which can be another program's standard input."""
        with request_capture(self, {**options, "transport": "pipe"}) as grant:
            return os.fdopen(grant.take_descriptor(), "rb"), grant.format

    def snapshot(self, type: str = "jpeg", **options: Unpack[SnapshotOptions]) -> bytes:
        return request_snapshot(self, {**options, "type": type})[0]

    def formats(self) -> list[dict[str, Any]]:
        return list(self._call(names.VIDEO_CAPTURE, "ListFormats"))

    def offered_modes(self, formats: Iterable[Mapping[str, Any]] | None = None) -> "list[OfferedMode]":
        """Sizes and rates for a menu. Given some or all of what `formats()` returned, it does not ask the daemon."""
        from .modes import offered_modes  # It loads `fractions`, which would slow every program's start.

        sensor = self.crop.default[2:] if names.CROP in self.interfaces and self.crop.available else None
        return offered_modes(self.formats() if formats is None else formats, sensor)

    def try_format(self, **options: Unpack[CaptureOptions]) -> Format:
        wanted = capture_variants({"transport": "shared", **options})
        return Format.from_bus(self._call(names.VIDEO_CAPTURE, "TryFormat", "a{sv}", wanted))

    def set_input(self, index: int) -> None:
        self._call(names.VIDEO_CAPTURE, "SetInput", "u", fitting("The input", index, 32))

    def set_audio_input(self, index: int) -> None:
        self._call(names.VIDEO_CAPTURE, "SetAudioInput", "u", fitting("The audio input", index, 32))

    def set_standard(self, name: str) -> None:
        self._call(names.VIDEO_CAPTURE, "SetStandard", "s", name)

    def list_timings(self) -> list[dict[str, Any]]:
        return list(self._call(names.VIDEO_CAPTURE, "ListTimings"))

    def set_timings(self, name: str) -> None:
        self._call(names.VIDEO_CAPTURE, "SetTimings", "s", name)

    def set_crop(self, left: int, top: int, width: int, height: int) -> Rectangle:
        corner = [fitting("The corner of a crop", number, 32, signed=True) for number in (left, top)]
        size = [fitting("The side of a crop", number, 32) for number in (width, height)]
        return Rectangle(*self._call(names.CROP, "SetCrop", "(iiuu)", corner + size))

    def reset_crop(self) -> None:
        self._call(names.CROP, "ResetCrop")

    def controls(self) -> list[Control]:
        return [Control.from_bus(entry) for entry in self._call(names.CONTROLS, "ListControls")]

    def get_controls(self, *control_names: str) -> dict[str, Value]:
        return dict(self._call(names.CONTROLS, "GetControls", "as", control_names))

    def set_controls(
        self, values: Mapping[str, Value] | None = None, /, *, remember: bool = True, **more: Value
    ) -> dict[str, Value]:
        """With `remember=False` the values are not stored, and last until the camera is unplugged."""
        member = "SetControls" if remember else "SetTemporary"
        return dict(self._call(names.CONTROLS, member, "a{sv}", variants({**(values or {}), **more})))

    def set_temporary(self, values: Mapping[str, Value] | None = None, /, **more: Value) -> dict[str, Value]:
        return self.set_controls({**(values or {}), **more}, remember=False)

    def adjust_controls(
        self,
        amounts: Mapping[str, int] | None = None,
        values: Mapping[str, Value] | None = None,
        /,
        *,
        remember: bool = True,
        **more: int,
    ) -> dict[str, Value]:
        """Add to controls, as in `adjust_controls(brightness=-5)`. `values` are set in the same call."""
        changes = variants({**(amounts or {}), **more}), variants(values or {})
        member = "AdjustControls" if remember else "AdjustTemporary"
        return dict(self._call(names.CONTROLS, member, "a{sv}a{sv}", *changes))

    def adjust_temporary(
        self, amounts: Mapping[str, int] | None = None, values: Mapping[str, Value] | None = None, /, **more: int
    ) -> dict[str, Value]:
        return self.adjust_controls({**(amounts or {}), **more}, values, remember=False)

    def forget_controls(self, *control_names: str) -> None:
        self._call(names.CONTROLS, "ForgetControls", "as", control_names)

    def save_preset(self, name: str, *control_names: str) -> None:
        """Keep the present values of the named controls, or of all settings, under a name."""
        if control_names:
            self._change_presets("SavePartialPreset", "sas", name, control_names)
        else:
            self._change_presets("SavePreset", "s", name)

    def apply_preset(self, name: str) -> None:
        self._call(names.CONTROLS, "ApplyPreset", "s", name)

    def delete_preset(self, name: str) -> None:
        self._change_presets("DeletePreset", "s", name)

    def _change_presets(self, member: str, signature: str, *values: Any) -> None:
        """`presets` follows the changes that are made through this object."""
        self._call(names.CONTROLS, member, signature, *values)
        self.interfaces[names.CONTROLS] = self._current(names.CONTROLS)

    def move(self, *directions: str, seconds: float | None = None, speed: float | None = None) -> None:
        """One step left, right, up, down, in, out, near or far. It returns with the motors at rest."""
        self._call(names.CONTROLS, "Move", "asa{sv}", directions, variants({"seconds": seconds, "speed": speed}))

    def reset_controls(self) -> None:
        self._call(names.CONTROLS, "ResetControls")

    def tuner(self) -> dict[str, Any]:
        return dict(self._call(names.TUNER, "GetTuner"))

    def set_frequency(self, hertz: int) -> int:
        return int(self._call(names.TUNER, "SetFrequency", "t", fitting("The frequency", hertz, 64)))


def request_capture(source: Features, options: Mapping[str, Any]) -> Grant:
    source.interface(names.VIDEO_CAPTURE)
    node = source.interfaces.get(names.DEVICE, {}).get("CaptureNode", source.object_path)
    request = CaptureCall(source._bus, node, options)
    return wait_for(lambda: Grant(request), options.get("wait"), bus=request.bus)


def request_snapshot(source: Features, options: Mapping[str, Any]) -> tuple[bytes, dict[str, Any]]:
    """The picture, and its `type`, `width` and `height`."""
    picture, described = source._call(names.VIDEO_CAPTURE, "Snapshot", "a{sv}", variants(options))
    return bytes(picture), described


class Node(Features):
    path = Property[str](names.NODE)
    kind = Property[str](names.NODE)
    driver = Property[str](names.NODE)
    card = Property[str](names.NODE)
    bus_info = Property[str](names.NODE)
    version = Property[str](names.NODE)
    capabilities = Property[list[str]](names.NODE)
    capability_flags = Property[int](names.NODE)
    infrared = Property[bool](names.NODE)
    error = Property[str](names.NODE)
    quirks = Property[list[str]](names.NODE, list)

    @property
    def name(self) -> str:
        """Such as `capture0`. Unlike `path`, it is the same at every plug."""
        return self.object_path.rpartition("/")[2]

    @property
    def real_path(self) -> str:
        """Where root finds the kernel's node. It equals `path` unless the camera is shared in place."""
        return str(self.interfaces[names.NODE].get("RealPath", self.path))

    def __str__(self) -> str:
        return self.path or self.card


class Device(Features):
    id = Property[str](names.DEVICE)
    kind = Property[str](names.DEVICE, lambda: "v4l2")
    key_source = Property[str](names.DEVICE)
    name = Property[str](names.DEVICE)
    alias = Property[str](names.DEVICE)
    driver = Property[str](names.DEVICE)
    model = Property[str](names.DEVICE)
    serial = Property[str](names.DEVICE)
    bus_info = Property[str](names.DEVICE)
    hardware_revision = Property[int](names.DEVICE)
    driver_version = Property[str](names.DEVICE)
    media_version = Property[str](names.DEVICE)
    vendor_id = Property[str](names.DEVICE)
    product_id = Property[str](names.DEVICE)
    capabilities = Property[list[str]](names.DEVICE)
    capability_flags = Property[int](names.DEVICE)
    libcamera_id = Property[str](names.DEVICE, str)
    problem = Property[str](names.DEVICE, str)
    in_use = Property[str](names.DEVICE)
    blocked = Property[bool](names.DEVICE, bool)
    sharing = Property[str](names.DEVICE, lambda: "off")
    shared_path = Property[str](names.DEVICE, str)
    shared_name = Property[str](names.DEVICE, str)
    loopback_path = Property[str](names.DEVICE, str)
    sharing_error = Property[str](names.DEVICE, str)
    output_path = Property[str](names.DEVICE, str)

    def __init__(self, bus: str, object_path: str, objects: Objects) -> None:
        super().__init__(bus, object_path, objects)
        own = self.interfaces[names.DEVICE]
        self.nodes = [Node(bus, path, objects) for path in own["Nodes"] if path in objects]
        self.capture_node = next((node for node in self.nodes if node.object_path == own["CaptureNode"]), None)
        self.is_default: bool = objects[names.ROOT][names.MANAGER]["DefaultDevice"] == object_path

    def __str__(self) -> str:
        return self.name

    @property
    def virtual(self) -> VirtualInfo | None:
        """None unless it is a virtual camera."""
        values = self.interfaces.get(names.VIRTUAL_CAMERA)
        return VirtualInfo.from_bus(values) if values else None

    def admits(self, uid: int) -> bool:
        """False for another user's private virtual camera, which this one may not watch."""
        return not (info := self.virtual) or info.everyone or uid in (0, info.owner)

    def set_alias(self, alias: str) -> None:
        self._call(names.DEVICE, "SetAlias", "s", alias)

    def set_blocked(self, blocked: bool) -> None:
        """The kill switch of this camera alone."""
        self._call(names.DEVICE, "SetBlocked", "b", blocked)

    def set_sharing(self, mode: str) -> None:
        """`off`, `on`, `exclusive` or `in-place`."""
        self._call(names.DEVICE, "SetSharing", "s", mode)

    def set_loopback(self, is_on: bool) -> None:
        """Give it a v4l2loopback device, or remove that."""
        self._call(names.DEVICE, "SetLoopback", "b", bool(is_on))

    def refresh(self) -> None:
        """Have the daemon query the hardware again."""
        self._call(names.DEVICE, "Refresh")
